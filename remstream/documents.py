"""Results as JSON documents, the one form that tables, charts and the service all read."""

import math
from collections.abc import Mapping
from statistics import NormalDist
from typing import Any

import numpy as np

from remstream.errors import InputError

Document = dict[str, Any]

TIE = "tie"
"""The one side of a tie-oriented model. An actor-oriented one has "sender" and "receiver"."""


def coefficient_rows(
    names: list[str], estimate: np.ndarray, se: np.ndarray, level: float = 0.95
) -> list[Document]:
    """The tidy table behind every view of a result: Wald intervals and two-sided tests."""
    if not 0 < level < 1:
        raise InputError(f"level is {level}; expected a number between 0 and 1, such as 0.95.")
    quantile = -NormalDist().inv_cdf((1 - level) / 2)
    return [
        {
            "name": name,
            "estimate": value,
            "se": error,
            "lower": value - quantile * error,
            "upper": value + quantile * error,
            "z": value / error,
            "p": math.erfc(abs(value / error) / math.sqrt(2)),
        }
        for name, value, error in zip(names, estimate.tolist(), se.tolist(), strict=True)
    ]


def by_side(documents: Mapping[str, Any]) -> Any:
    """A tie-oriented model's document stands alone; actor-oriented ones go under their sides."""
    return documents[TIE] if TIE in documents else dict(documents)
