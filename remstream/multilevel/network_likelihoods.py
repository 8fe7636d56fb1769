"""What each network knows about its coefficients, in information form.

A network's log-likelihood is h'θ − θ'Jθ / 2. Unlike an estimate and its covariance, (J, h) still
exists when the network says nothing about some coefficient.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from remstream.errors import EstimationError, InputError, chosen
from remstream.estimation.quadratic import NetworkLikelihood, Quadratic
from remstream.multilevel.algebra import square_roots, times
from remstream.results import Estimates, differing_definition


@dataclass(frozen=True, eq=False)
class StackedLikelihoods:
    """K networks with the same P coefficients."""

    names: list[str]
    networks: list[str]
    information: np.ndarray  # (K, P, P)
    shift: np.ndarray  # (K, P)
    inestimable: np.ndarray  # (K, P) bool
    sources: list[Any]  # each network's likelihood or result as it was given; None for a pair
    penalty: np.ndarray  # (P, P): λS, a prior precision that keeps the mean curves smooth

    def each(self, field: str) -> list[Any]:
        """A field of every source; None for those that lack it."""
        return [getattr(source, field, None) for source in self.sources]

    @cached_property
    def regressions(self) -> tuple[np.ndarray, np.ndarray]:
        """A (K, P, P) and y (K, P) such that y ~ N(Aθ, I) has each network's likelihood."""
        root, inverse_root, _ = square_roots(self.information)
        return root, times(inverse_root, self.shift)

    @cached_property
    def own(self) -> np.ndarray:
        """(K, 2, P): each network's estimates and standard errors, NaN where it has none."""
        _, inverse_root, _ = square_roots(self.information)
        estimate = times(inverse_root.mT, self.regressions[1])
        own = np.stack([estimate, np.linalg.norm(inverse_root, axis=1)], axis=1)
        return np.where(self.inestimable[:, None], np.nan, own)

    @property
    def informative(self) -> np.ndarray:
        """Which networks know anything at all."""
        return np.abs(self.information).sum(axis=(1, 2)) > 0

    @property
    def lacks_a_term(self) -> np.ndarray:
        """Which networks cannot estimate every coefficient."""
        return self.inestimable.sum(axis=1) > 0

    @property
    def support(self) -> np.ndarray:
        """(P,): how many networks can estimate each coefficient."""
        return (~self.inestimable).sum(axis=0)

    def varying(self, wanted: Sequence[str]) -> np.ndarray:
        """The positions of the random coefficients. One network alone cannot show a spread."""
        return np.flatnonzero([name in wanted for name in self.names] & (self.support > 1))

    def require_estimable(self) -> None:
        """Refuses networks that cannot give every mean, or any idea of their spread."""
        require_networks(int(self.informative.sum()))
        if terms := chosen(self.names, (self.support == 0) & (self.penalty.diagonal() == 0)):
            raise EstimationError(
                f"No network can estimate {', '.join(terms)}: the statistic is constant, repeats "
                "others or never occurs. Remove it from the formula, or add events.",
                terms,
            )


def require_networks(count: int) -> None:
    if count < 2:
        raise InputError(
            f"A multilevel fit needs at least 2 networks with events to model, and found {count}. "
            "Add networks, or fit a single one on its own."
        )


def stack(networks: Mapping[Any, Any], names: Sequence[str] | None = None) -> StackedLikelihoods:
    """Checks and stacks quadratics, results and (estimate, covariance) pairs."""
    if not isinstance(networks, Mapping):
        raise InputError(
            f"networks is a {type(networks).__name__}; expected a dict from each network's name "
            "to its estimates."
        )
    require_networks(len(networks))
    order = _coefficient_names(networks, names)
    parts = [_likelihood(str(label), network, order) for label, network in networks.items()]
    _require_same_terms(networks)
    information = np.array([part.quadratic.information for part in parts])
    shift = np.array([part.quadratic.shift for part in parts])
    lacking = np.array([np.isin(order, part.inestimable) for part in parts])
    _drop_residue(information, shift, lacking)
    return StackedLikelihoods(
        names=order,
        networks=[str(label) for label in networks],
        information=information,
        shift=shift,
        inestimable=lacking | square_roots(information)[2],
        sources=[
            each if isinstance(each, NetworkLikelihood | Estimates) else None
            for each in networks.values()
        ],
        penalty=np.zeros_like(information[0]),
    )


def _require_same_terms(networks: Mapping[Any, Any]) -> None:
    wanted: dict[str, str] = {}
    for label, network in networks.items():
        own = getattr(network, "definitions", {})  # a pair has none
        if difference := differing_definition(own, wanted):
            raise InputError(
                f"In network {str(label)!r}, {difference}, as in the networks before it. Fit the "
                "same model to every network."
            )
        wanted |= own


def _drop_residue(information: np.ndarray, shift: np.ndarray, lacking: np.ndarray) -> None:
    """A term without information is left with rounding error, which scaling would blow up."""
    diagonals = np.diagonal(information, axis1=1, axis2=2)
    least = np.where(lacking, np.inf, diagonals).min(axis=0)
    residue = lacking & (diagonals < 1e-6 * least) & ~lacking.all(axis=0)
    information[residue] = information.mT[residue] = shift[residue] = 0


def _coefficient_names(networks: Mapping[Any, Any], names: Sequence[str] | None) -> list[str]:
    if names is None:
        named = (
            each for each in networks.values() if isinstance(each, NetworkLikelihood | Estimates)
        )
        names = next((each.names for each in named if each.names), None)
    if names is None:
        raise InputError("The coefficients have no names. Give them in order, as names=[...].")
    if isinstance(names, str) or len(names) == 0 or len(set(names)) < len(names):
        raise InputError(f"names is {names!r}; expected a list of different coefficient names.")
    return [str(name) for name in names]


def _likelihood(label: str, network: Any, names: list[str]) -> NetworkLikelihood:
    """Whatever was given for a network, with its coefficients in the order of `names`."""
    if not isinstance(network, NetworkLikelihood | Estimates):
        return _inverted(label, names, *_pair(label, network, len(names)))
    if isinstance(network, Estimates) and not network.names:  # a stream before its first fit
        return _inverted(label, names, np.full(len(names), np.nan), np.eye(len(names)))
    if sorted(network.names) != sorted(names):
        raise InputError(
            f"Network {label!r} has the coefficients {', '.join(network.names)}; expected "
            f"{', '.join(names)}. Fit the same model to every network."
        )
    order = [network.names.index(name) for name in names]
    if isinstance(network, Estimates):
        return _inverted(
            label, names, network.estimate[order], network.covariance[np.ix_(order, order)]
        )
    information, shift = network.quadratic
    information, shift = information[np.ix_(order, order)], shift[order]
    if not (np.isfinite(information).all() and np.isfinite(shift).all()):
        raise InputError(f"Network {label!r} has information that is not finite. Fit it again.")
    return replace(network, names=names, quadratic=Quadratic(information, shift))


def _pair(label: str, network: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    try:
        estimate, covariance = (np.asarray(part, dtype=float) for part in network)
    except (TypeError, ValueError):
        raise InputError(
            f"Network {label!r} is a {type(network).__name__}; expected a pair (estimate, "
            "covariance) of numbers, or the result of a fit. Of an actor-oriented result, pass "
            "its .sender or its .receiver."
        ) from None
    if size == estimate.size == covariance.size == 1:
        return estimate.reshape(1), covariance.reshape(1, 1)
    if estimate.shape != (size,) or covariance.shape != (size, size):
        raise InputError(
            f"Network {label!r} has an estimate of shape {estimate.shape} and a covariance of "
            f"shape {covariance.shape}; expected {(size,)} and {(size, size)}, a row for each name."
        )
    return estimate, covariance


def _inverted(
    label: str, names: list[str], estimate: np.ndarray, covariance: np.ndarray
) -> NetworkLikelihood:
    """A missing estimate (NaN, as R's NA arrives) or an infinite variance gives no information."""
    known = ~np.isnan(estimate) & (np.diag(covariance) != np.inf)
    block = covariance[np.ix_(known, known)]
    if not (np.isfinite(estimate[known]).all() and _is_covariance(block)):
        raise InputError(
            f"Network {label!r} needs finite estimates and a symmetric, positive definite "
            "covariance. Give NaN as the estimate of a coefficient that it cannot estimate."
        )
    information = np.zeros_like(covariance)
    inverse_root = square_roots((block + block.T) / 2)[1]
    information[np.ix_(known, known)] = inverse_root.T @ inverse_root
    quadratic = Quadratic(information, information @ np.where(known, estimate, 0.0))
    return NetworkLikelihood(names, quadratic, 0, chosen(names, ~known))


def _is_covariance(matrix: np.ndarray) -> bool:
    if not (np.isfinite(matrix).all() and (np.diag(matrix) > 0).all()):
        return False
    sd = np.sqrt(np.diag(matrix))
    symmetric = (np.abs(matrix - matrix.T) <= 1e-6 * np.outer(sd, sd)).all()
    return bool(symmetric and not square_roots(matrix)[2].any())
