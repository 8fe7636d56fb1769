"""Normal priors, as users state them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from remstream.documents import Document
from remstream.errors import InputError, suggest
from remstream.estimation.quadratic import Quadratic, covariance_of


@dataclass(frozen=True)
class Prior:
    """A normal prior on the coefficients. Give `sd` or `covariance`.

    Parameters
    ----------
    mean, sd : float, list or mapping
        One number for all coefficients, the baseline too; a list in formula order; or a mapping
        from names. A coefficient that the mapping leaves out has mean 0 and a flat prior.
    covariance : array of shape (P, P), optional
        The whole covariance, in formula order, in place of `sd`.

    Examples
    --------
    >>> from remstream import Prior
    >>> Prior(sd={"inertia": 0.5})
    Prior(mean=0.0, sd={'inertia': 0.5}, covariance=None)
    """

    mean: Any = 0.0
    sd: Any = None
    covariance: Any = None

    def to_dict(self) -> Document:
        """The prior as plain JSON values.

        Returns
        -------
        dict

        Examples
        --------
        >>> from remstream import Prior
        >>> Prior(0, 2).to_dict()
        {'mean': 0.0, 'sd': 2.0, 'covariance': None}
        """
        return {key: _plain(value) for key, value in vars(self).items()}

    @classmethod
    def from_dict(cls, document: Mapping[str, Any]) -> "Prior":
        """The prior that `to_dict` gave.

        Parameters
        ----------
        document : mapping
            Any of "mean", "sd" and "covariance".

        Returns
        -------
        Prior

        Examples
        --------
        >>> from remstream import Prior
        >>> Prior.from_dict({"sd": 2}).sd
        2
        """
        if not isinstance(document, Mapping) or not set(document) <= {"mean", "sd", "covariance"}:
            raise InputError(f"The prior is {document!r}; expected a mean, and sd or covariance.")
        return cls(**document)

    def quadratic(self, names: list[str], all_names: list[str]) -> Quadratic:
        """The log-prior of one side's `names`, among the model's `all_names`."""
        if (self.sd is None) == (self.covariance is None):
            raise InputError("A prior needs either sd or covariance, as in mean 0 and sd 1.")
        mean = per_coefficient(
            "prior mean", 0 if self.mean is None else self.mean, names, all_names, 0.0
        )
        if not (np.abs(mean) < 1e100).all():
            raise InputError(f"The prior mean is {self.mean!r}; expected finite numbers.")
        if self.covariance is None:
            sd = per_coefficient("prior sd", self.sd, names, all_names, np.inf)
            if not (sd > 1e-100).all():
                raise InputError(f"The prior sd is {self.sd!r}; expected positive numbers.")
            precision = np.diag((1 / sd) ** 2)
        else:
            precision = covariance_of(_checked_covariance(self.covariance, names))
        return Quadratic(precision, precision @ mean)


def as_prior(given: Prior | Mapping[str, Any] | None) -> Prior | None:
    return given if given is None or isinstance(given, Prior) else Prior.from_dict(given)


def priors_by_side(prior: Prior | None, names: dict[str, list[str]]) -> dict[str, Quadratic]:
    """The log-prior of each side's coefficients; flat without a prior."""
    if prior is None:
        return {side: Quadratic.zero(len(own)) for side, own in names.items()}
    all_names = [name for own in names.values() for name in own]
    return {side: prior.quadratic(own, all_names) for side, own in names.items()}


def per_coefficient(
    what: str, given: Any, names: list[str], all_names: list[str], default: float
) -> np.ndarray:
    """One number for each of `names`, from a number, a list or a mapping."""
    if isinstance(given, Mapping):
        for name in given:
            if name not in all_names:
                hint = suggest(str(name), all_names) or f"They are {', '.join(all_names)}."
                raise InputError(
                    f"The {what} names an unknown coefficient {name!r}. {hint}".strip()
                )
        given = [given.get(name, default) for name in names]
    try:
        return np.broadcast_to(np.array(given, float), len(names))
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"The {what} is {given!r}; expected one number, or one for each of {', '.join(names)}."
        ) from None


def _checked_covariance(given: Any, names: list[str]) -> np.ndarray:
    try:
        covariance = np.array(given, float).reshape(len(names), len(names))
        sound = (np.abs(covariance) < 1e200).all() and np.allclose(covariance, covariance.T)
        if sound and (np.diag(np.linalg.cholesky(covariance)) > 1e-100).all():
            return covariance
    except (TypeError, ValueError, OverflowError):  # LinAlgError is a ValueError
        pass
    raise InputError(
        f"The prior covariance must be a symmetric, positive definite {len(names)} × {len(names)} "
        f"matrix, in the order {', '.join(names)}."
    )


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: _plain(each) for name, each in value.items()}
    return None if value is None else np.array(value, float).tolist()
