"""The fitted curves of a design's splines and step functions."""

import numpy as np

from remstream.documents import Document, curves_at
from remstream.model.design import Design
from remstream.model.smooths import Curve
from remstream.terms import arithmetic
from remstream.terms.families.expressions import SplineColumn, natural_basis
from remstream.terms.families.levels import Level, Since
from remstream.terms.statistic import Of, Statistic

N_POINTS = 61
_LAST_DONE = {"out": "sent", "in": "received"}
_LAST_EVENT = {
    Of.DYAD: "the dyad's last event",
    Of.REVERSE: "the last event the other way",
    Of.BOTH: "either last took part",
}


def fitted_curves(design: Design, estimate: np.ndarray, covariance: np.ndarray) -> list[Document]:
    """Each curve's share of η, and the Wald statistic of its coefficients.

    A curve that varies the effect of another term, as in psABBA()*time(), includes that term's own
    coefficient. Otherwise it starts at 0, or for since() is 0 where the count never rose.
    """
    products, curves = [frozenset(factors) for factors in design.coefficients], []
    for curve in design.curves:
        own, (shape, columns) = curve.positions, _shape(curve)
        if columns.shape[1] != len(own):  # a part of a product of two curves
            continue
        weights = np.zeros((len(columns), len(estimate)))
        weights[:, own] = columns
        if curve.others and frozenset(curve.others) in products and shape["kind"] != "since":
            weights[:, products.index(frozenset(curve.others))] = 1
        variances = ((weights @ covariance) * weights).sum(axis=1)
        precision = np.linalg.pinv(covariance[np.ix_(own, own)], hermitian=True)
        fitted = {
            "name": curve.name,
            "coefficients": [design.names[position] for position in own],
            "varies": ":".join(each.label for each in curve.others) or None,
            "n_unpenalised": curve.basis.n_unpenalised if curve.basis.smooth else None,
            "estimate": (weights @ estimate).tolist(),
            "se": np.sqrt(np.maximum(variances, 0)).tolist(),
            "chi2": float(estimate[own] @ precision @ estimate[own]),
        }
        curves.append(shape | fitted)
    return curves_at(curves, 0.95, None)


def _shape(curve: Curve) -> tuple[Document, np.ndarray]:
    """What the curve is a function of, and its columns at each point or level."""
    basis = curve.basis
    if isinstance(basis, SplineColumn):
        knots, variable = basis.knots, Statistic("x")
        x = np.linspace(knots[0], knots[-1], N_POINTS)
        columns = np.column_stack(
            [arithmetic.evaluate(each, {variable: x}) for each in natural_basis(variable, knots)]
        )
        shape = {"term": arithmetic.text(basis.argument), "knots": list(knots), "x": x.tolist()}
        return {"kind": "spline"} | shape, columns - columns[0]
    shape = {
        "term": variable_of(basis),
        "breaks": list(basis.breaks),
        "written": list(basis.written),
    }
    return {"kind": basis.name} | shape, np.eye(len(basis.breaks) + 1)[:, basis.FIRST :]


def variable_of(level: Level) -> str:
    """What a step function is a function of, in words."""
    if not isinstance(level, Since):
        return "time since the start" if level.name == "age" else "time"
    counted = level.counted
    if counted.unique:
        rise = f"{counted.stem} last rose"
    elif counted.of in (Of.SENDER, Of.RECEIVER):
        rise = (
            f"the {counted.of.name.lower()} last {_LAST_DONE.get(counted.term.detail, 'took part')}"
        )
    else:
        rise = _LAST_EVENT[counted.of]
    return f"time since {rise}" + (f" ({level.type})" if level.type else "")
