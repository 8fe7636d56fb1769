"""What a multilevel fit reports."""

from dataclasses import dataclass, field
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import stdtrit

from remstream.documents import TIE, Document, coefficient_rows
from remstream.errors import InputError
from remstream.multilevel.posterior import Posterior
from remstream.results import Presentable, TwoSided

if TYPE_CHECKING:
    import polars as pl


@dataclass(eq=False)
class NetworkEstimates:
    """One network, alone and after borrowing from the others."""

    name: str
    n_events: int | None  # None if it was fitted elsewhere
    inestimable: list[str]
    own: np.ndarray  # (2, P): estimates and standard errors; NaN for the inestimable
    shrunken: np.ndarray  # (2, P)


@dataclass(eq=False, repr=False)
class MultilevelEstimates(Presentable):
    """The mean coefficients over networks, their spread Σ, and each network's coefficients."""

    names: list[str]
    random: list[str]  # the rows of `sigma`, in formula order
    method: str
    estimate: np.ndarray  # (P,)
    covariance: np.ndarray  # (P, P), of `estimate`
    sigma: np.ndarray  # (R, R), between networks
    networks: list[NetworkEstimates]
    warnings: list[str] = field(default_factory=list)
    meanings: list[str] = field(default_factory=list)  # a plain sentence on each coefficient
    loglik: float | None = None  # "ml" and "reml", if every network estimates every coefficient
    posterior: Posterior | None = None  # "bayes"

    @property
    def se(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance))

    @property
    def sd(self) -> np.ndarray:
        """The standard deviations of the random coefficients between networks."""
        return np.sqrt(np.diag(self.sigma))

    @property
    def correlation(self) -> np.ndarray:
        """Their correlations; NaN where a standard deviation is 0."""
        with np.errstate(invalid="ignore"):
            return (self.sigma / np.outer(self.sd, self.sd)).clip(-1, 1)

    @property
    def sides(self) -> dict[str, "MultilevelEstimates"]:
        return {TIE: self}

    def coefficients(self, level: float = 0.95) -> list[Document]:
        """The means, with Wald intervals or for "bayes" equal-tailed credible intervals."""
        rows = coefficient_rows(self.names, self.estimate, self.se, level)
        return _credible(rows, self.posterior.mean, level) if self.posterior else rows

    def prediction(self, level: float = 0.95) -> list[Document]:
        """Where the coefficients of a new network are expected to lie."""
        rows = [
            {key: row[key] for key in ("name", "estimate", "lower", "upper")}
            for row in self.coefficients(level)
        ]
        if self.posterior:
            return _credible(rows, self.posterior.new_network, level)
        for name, sd in zip(self.random, self.sd, strict=True):
            i = self.names.index(name)
            # Student's t allows for Σ being estimated from these few networks.
            freedom = max(sum(name not in each.inestimable for each in self.networks) - 1, 1)
            reach = stdtrit(freedom, (1 + level) / 2) * np.hypot(sd, self.se[i])
            rows[i]["lower"], rows[i]["upper"] = (self.estimate[i] + [-reach, reach]).tolist()
        return rows

    def draws(self, *, networks: bool = False) -> "pl.DataFrame":
        """The posterior, one row a draw; with `networks`, each network's coefficients too."""
        import polars as pl

        if self.posterior is None:
            raise InputError(f"A fit by {self.method!r} has no draws. Use the method 'bayes'.")
        chain, draw = np.indices(self.posterior.mean.shape[:2]) + 1
        columns = {"chain": chain, "draw": draw} | self.posterior.columns()
        correlation = self.posterior.correlation
        for (i, first), (j, second) in combinations(enumerate(self.random), 2):
            columns[f"cor[{first},{second}]"] = correlation[..., i, j]
        for k, network in enumerate(self.networks if networks else []):
            for i, name in enumerate(self.names):
                columns[f"network[{network.name},{name}]"] = self.posterior.networks[..., k, i]
        return pl.DataFrame({label: values.ravel() for label, values in columns.items()})

    def to_dict(self, level: float = 0.95) -> Document:
        counts = [each.n_events for each in self.networks if each.n_events is not None]
        document = {
            "method": self.method,
            "n_networks": len(self.networks),
            "n_events": sum(counts) if len(counts) == len(self.networks) else None,
            "level": level,
            "coefficients": self.coefficients(level),
            "covariance": self.covariance.tolist(),
            "random": list(self.random),
            "sigma": self.sigma.tolist(),
            "between": self._between(level),
            "correlation": [[_nullable(x) for x in row] for row in self.correlation.tolist()],
            "prediction": self.prediction(level),
            "networks": [self._network(k, level) for k in range(len(self.networks))],
            "warnings": list(self.warnings),
        }
        if self.loglik is not None:
            document["loglik"] = self.loglik
        if self.posterior:
            document["sampler"] = self.posterior.to_dict()
        return document

    def _between(self, level: float) -> list[Document]:
        rows = [
            {"name": name, "sd": sd, "lower": None, "upper": None}
            for name, sd in zip(self.random, self.sd.tolist(), strict=True)
        ]
        return _credible(rows, self.posterior.sd, level) if self.posterior else rows

    def _network(self, k: int, level: float) -> Document:
        network = self.networks[k]
        own, shrunken = (
            coefficient_rows(self.names, values[0], values[1], level)
            for values in (network.own, network.shrunken)
        )
        if self.posterior:
            shrunken = _credible(shrunken, self.posterior.networks[:, :, k], level)
        return {
            "name": network.name,
            "n_events": network.n_events,
            "inestimable": list(network.inestimable),
            "own": {"coefficients": [{key: _nullable(row[key]) for key in row} for row in own]},
            "shrunken": {"coefficients": shrunken},
        }


class ActorMultilevelEstimates(TwoSided[MultilevelEstimates]):
    """The two sides of an actor-oriented model, each pooled alone."""


def _credible(rows: list[Document], draws: np.ndarray, level: float) -> list[Document]:
    """The rows with the equal-tailed intervals of (C, D, len(rows)) draws."""
    if not rows:
        return rows
    limits = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=(0, 1)).T.tolist()
    return [
        row | {"lower": lower, "upper": upper}
        for row, (lower, upper) in zip(rows, limits, strict=True)
    ]


def _nullable(value: Any) -> Any:
    """JSON has no NaN."""
    return None if isinstance(value, float) and np.isnan(value) else value
