"""Results as JSON documents, the one form that tables, charts and the service all read."""

import math
from collections.abc import Mapping
from statistics import NormalDist
from typing import Any

import numpy as np

from remstream.errors import InputError

Document = dict[str, Any]

TIE, START, END = "tie", "start", "end"
"""The one side of a tie-oriented model. An actor-oriented one has "sender" and "receiver"."""

GREAT_RATIO = 2.0  # to the model's standard errors, at the median
FEWEST_BLOCKS_COMPARED = 8  # with fewer, chance alone can give that ratio


def coefficient_rows(
    names: list[str],
    estimate: np.ndarray,
    se: np.ndarray,
    level: float = 0.95,
    df: int | None = None,
) -> list[Document]:
    """The tidy table behind every view of a result: Wald intervals and two-sided tests.

    They use Student's t with `df` degrees of freedom, or the normal distribution without.
    """
    if not 0 < level < 1:
        raise InputError(f"level is {level}; expected a number between 0 and 1, such as 0.95.")
    quantile = _upper_quantile((1 - level) / 2, df)
    return [
        {
            "name": name,
            "estimate": value,
            "se": error,
            "lower": value - quantile * error,
            "upper": value + quantile * error,
            "z": value / error,
            "p": _two_sided_p(value / error, df),
        }
        for name, value, error in zip(names, estimate.tolist(), se.tolist(), strict=True)
    ]


def curves_at(curves: list[Document], level: float, df: int | None) -> list[Document]:
    """Fitted curves with their bands at this level."""
    quantile, banded = _upper_quantile((1 - level) / 2, df), []
    for curve in curves:
        if "se" in curve:
            values, margin = np.array(curve["estimate"]), quantile * np.array(curve["se"])
            curve = curve | {
                "lower": (values - margin).tolist(),
                "upper": (values + margin).tolist(),
            }
        banded.append(curve)
    return banded


def with_test(curve: Document, edf: float | None, df: int | None) -> Document:
    """A curve with its effective degrees of freedom, and the p of its coefficients all being 0.

    Under no effect, the Wald statistic is about χ² on edf. The smoothness was chosen on the same
    events, so the penalised part of edf counts twice. With `df`, this is Hotelling's T².
    """
    from scipy.special import chdtrc, fdtrc  # slow to import

    count = len(curve["coefficients"])
    edf = count if edf is None else edf
    k = float(np.clip(2 * edf - (curve["n_unpenalised"] or 0), 1, count))
    if df is None:
        return curve | {"edf": edf, "p": float(chdtrc(k, curve["chi2"]))}
    rest = df - k + 1
    p = float(fdtrc(k, rest, curve["chi2"] * rest / (df * k))) if rest > 0 else None
    return curve | {"edf": edf, "p": p}


def _upper_quantile(tail: float, df: int | None) -> float:
    if df is None:
        return -NormalDist().inv_cdf(tail)
    from scipy.special import stdtrit  # slow to import, and most results never need it

    return -float(stdtrit(df, tail))


def _two_sided_p(z: float, df: int | None) -> float:
    if df is None:
        return math.erfc(abs(z) / math.sqrt(2))
    from scipy.special import stdtr

    return 2 * float(stdtr(df, -abs(z)))


def differing_errors(known: Document, se: str) -> list[str]:
    """Warnings for a result that shows the type `se` of its `standard_errors`."""
    ratios = {
        name: float(np.median(np.divide(each["se"], known["model"]["se"])))
        for name, each in known.items()
        if name == se or each["df"] is None or each["df"] + 1 >= FEWEST_BLOCKS_COMPARED
    }
    warnings = []
    if not 1 / GREAT_RATIO < ratios[se] < GREAT_RATIO:
        label = "Standard errors over blocks" if se == "blocks" else "Robust standard errors"
        warnings.append(
            f"{label} are {ratios[se]:.1f} times the model's at the median, so the model misses "
            "much of how the events vary. The intervals shown allow for that; the model's do not."
        )
    if ratios.get("blocks", 0) >= GREAT_RATIO * ratios[se]:
        warnings.append(
            f"Standard errors over blocks are {ratios['blocks'] / ratios[se]:.1f} times those "
            "shown at the median, as when events come in bursts or effects drift. These intervals "
            "are too narrow: use se='blocks' (--se blocks)."
        )
    return warnings


def restated(document: Document, level: float = 0.95, se_type: str | None = None) -> Document:
    """One side's estimates at another level, or with another of their types of standard error.

    With another type, only the diagonal is known. So the covariance is left out, and so are the
    curves, but for the names and sizes of the smooth ones.
    """
    rows, df = document["coefficients"], document.get("df")
    se = [row["se"] for row in rows]
    if rows and se_type not in (None, document.get("se_type", "model")):
        known = document.get("standard_errors", {})
        if se_type not in known:
            types = ", ".join(known) or document.get("se_type", "model")
            raise InputError(f"These estimates have no {se_type!r} standard errors. Use {types}.")
        se, df = known[se_type]["se"], known[se_type]["df"]
        smooth = [
            {key: curve[key] for key in ("name", "term", "coefficients", "n_unpenalised", "edf")}
            for curve in document.get("curves", [])
            if curve.get("n_unpenalised")
        ]
        document = {
            key: value for key, value in document.items() if key not in ("covariance", "curves")
        } | ({"curves": smooth} if smooth else {})
        outdated = differing_errors(known, document.get("se_type", "model"))
        warnings = [text for text in document["warnings"] if text not in outdated]
        warnings += differing_errors(known, str(se_type))
        document |= {"se_type": se_type, "df": df, "warnings": warnings}
    names, estimate = [row["name"] for row in rows], np.array([row["estimate"] for row in rows])
    rows = coefficient_rows(names, estimate, np.array(se), level, df)
    if "curves" in document:
        document = document | {"curves": curves_at(document["curves"], level, df)}
    return document | {"level": level, "coefficients": rows}


def by_side(documents: Mapping[str, Any]) -> Any:
    """A tie-oriented model's document stands alone; actor-oriented ones go under their sides."""
    return documents[TIE] if TIE in documents else dict(documents)
