"""Quadratic approximations to log-likelihoods and log-priors, which pool by adding up."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from remstream.documents import Document


def covariance_of(precision: np.ndarray) -> np.ndarray:
    """Inverts in units of each coefficient's own scale, which may differ by many powers of ten."""
    scale = np.outer(*[np.sqrt(np.diag(precision))] * 2)
    inverse = np.linalg.inv(precision / scale) / scale
    return (inverse + inverse.T) / 2


class Quadratic(NamedTuple):
    """The function shift · β − β′ information β / 2, up to a constant.

    A log-likelihood taken at a point b has its information J there, and the shift J b + score.
    A normal prior has its precision, and the shift precision × mean. A flat prior is all zeros.
    """

    information: np.ndarray  # (P, P)
    shift: np.ndarray  # (P,)

    @classmethod
    def zero(cls, count: int) -> "Quadratic":
        return cls(np.zeros((count, count)), np.zeros(count))

    @classmethod
    def taken_at(cls, beta: np.ndarray, score: np.ndarray, information: np.ndarray) -> "Quadratic":
        return cls(information, information @ beta + score)

    def __add__(self, other: "Quadratic") -> "Quadratic":  # type: ignore[override]
        return Quadratic(self.information + other.information, self.shift + other.shift)

    def __sub__(self, other: "Quadratic") -> "Quadratic":
        return Quadratic(self.information - other.information, self.shift - other.shift)

    def value_at(self, beta: np.ndarray) -> float:
        return float(beta @ (self.shift - self.information @ beta / 2))

    def times(self, factor: float) -> "Quadratic":
        return Quadratic(factor * self.information, factor * self.shift)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The point of its maximum, and the covariance of that estimate."""
        covariance = covariance_of(self.information)
        return covariance @ self.shift, covariance


@dataclass(frozen=True, eq=False)
class NetworkLikelihood:
    """What one network's events say of one side's coefficients."""

    names: list[str]
    quadratic: Quadratic  # singular if some terms are inestimable
    n_events: int
    inestimable: list[str] = field(default_factory=list)
    se_type: str = "model"  # whose covariance the quadratic has
    se_ratio: float = 1.0  # of those standard errors to the model's, at the median
    n_modelled: int | None = None
    definitions: dict[str, str] = field(default_factory=dict)  # as a result has them; never stored

    @classmethod
    def empty(cls, names: list[str], n_events: int = 0) -> "NetworkLikelihood":
        return cls(names, Quadratic.zero(len(names)), n_events, names, n_modelled=0)

    def to_dict(self) -> Document:
        return {
            "names": self.names,
            "information": self.quadratic.information.tolist(),
            "shift": self.quadratic.shift.tolist(),
            "n_events": self.n_events,
            "n_modelled": self.n_modelled,
            "inestimable": self.inestimable,
            "se_type": self.se_type,
            "se_ratio": self.se_ratio,
        }

    @classmethod
    def from_dict(cls, document: Document) -> "NetworkLikelihood":
        quadratic = Quadratic(*(np.array(document[key], float) for key in Quadratic._fields))
        later = {k: document[k] for k in ("se_type", "se_ratio", "n_modelled") if k in document}
        return cls(
            document["names"], quadratic, document["n_events"], document["inestimable"], **later
        )


class Guess(NamedTuple):
    """Asks for a quadratic near a posterior mode."""

    prior: Quadratic
    mode: np.ndarray  # where the mode is thought to be
    within: float  # how near is near enough, in standard errors
