"""The fitted curves of a design's splines."""

import numpy as np

from remstream.documents import Document, curves_at
from remstream.model.design import Design
from remstream.terms import arithmetic
from remstream.terms.families.expressions import SplineColumn, natural_basis
from remstream.terms.statistic import Statistic

N_POINTS = 61


def spline_curves(design: Design, estimate: np.ndarray, covariance: np.ndarray) -> list[Document]:
    """Each spline's share of η between its outer knots, less its share at the first of them."""
    splines: dict[tuple[arithmetic.Node, tuple[float, ...]], list[int]] = {}
    for position, factors in enumerate(design.coefficients):
        if len(factors) == 1 and isinstance(factors[0], SplineColumn):
            splines.setdefault((factors[0].argument, factors[0].knots), []).append(position)
    curves, variable = [], Statistic("x")
    for (argument, knots), positions in splines.items():
        x = np.linspace(knots[0], knots[-1], N_POINTS)
        columns = natural_basis(variable, knots)
        basis = np.column_stack([arithmetic.evaluate(each, {variable: x}) for each in columns])
        basis -= basis[0]
        curve = basis @ estimate[positions]
        se = np.sqrt(((basis @ covariance[np.ix_(positions, positions)]) * basis).sum(axis=1))
        curves.append(
            {
                "term": arithmetic.text(argument),
                "knots": list(knots),
                "x": x.tolist(),
                "estimate": curve.tolist(),
                "se": se.tolist(),
            }
        )
    return curves_at(curves, 0.95, None)
