"""Integrates the rates over time, visiting a dyad only when its statistics change.

A spell is a run of steps during which a dyad's raw statistics x hold. All changes are known ahead,
so a visit knows when the spell will end: at the next change to either actor. The spell then adds
length × exp(β · x) × x x′ to the moments, as one row of a Poisson regression would.

A dyad with shifts gives two rows: one for this step, and one without its shifts for the rest.

A 'std' scale moves during a spell. The row takes its mean, which leaves an error of second order.
"""

from typing import NamedTuple

import numpy as np

from remstream.kernels import codes
from remstream.kernels.jit import inner, kernel, whole
from remstream.kernels.spells import lines, spans
from remstream.kernels.spells.lines import PARTNERS, Piece, Visits, Walk
from remstream.kernels.spells.spans import Ends, RunningSums, Span
from remstream.kernels.state.replay import StateChanges, play
from remstream.kernels.state.statistics import combine, fill
from remstream.kernels.sums.moments import (
    EXCESS,
    PREDICTOR,
    RATE,
    WEIGHTED,
    Columns,
    add_products,
    predict,
)
from remstream.kernels.vector_math import exponentiate


class SpellProgram(NamedTuple):
    """How a tile's columns are made, and weighed."""

    instructions: np.ndarray
    steady_depth: int  # the instructions that compute the steady columns
    steady_width: int  # the columns before those of the shifts
    standardised: np.ndarray  # (S, 2): each 'std' statistic's raw row, and its row once scaled
    interactions: np.ndarray  # MULTIPLY instructions that follow the scaling
    slopes: np.ndarray  # (types, width)


class Sums(NamedTuple):
    order: int
    moments: np.ndarray  # (types, width + 2, width + 2), the lower triangles
    scratch: np.ndarray
    exposure: np.ndarray  # (TILE,): each row's length, or 0 if it is not at risk
    ends: Ends


@inner
def _expect(
    tile: np.ndarray,
    interactions: np.ndarray,
    slope: np.ndarray,
    n_summed: int,
    sums: Sums,
    out: np.ndarray,
) -> None:
    """Fills `out` with exposure × exp(β · x). The predictor holds the first `n_summed` columns."""
    for step in range(len(interactions)):
        _, target, a, b = interactions[step]
        combine(whole(codes.MULTIPLY), tile[a], tile[b], tile[target][: len(out)])
    predictor, exposure = sums.scratch[PREDICTOR][: len(out)], sums.exposure
    if n_summed == 0:
        fill(predictor, slope[0])
    predict(tile, slope, max(n_summed, 1), len(slope), predictor)
    exponentiate(predictor, out, sums.scratch[WEIGHTED])
    for i in range(len(out)):
        expected = out[i] * exposure[i]
        out[i] = expected if exposure[i] != 0 else 0.0  # whatever the rate


@inner
def _add_rows(
    walk: Walk,
    formula: SpellProgram,
    running: RunningSums,
    sums: Sums,
    piece: Piece,
    span: Span,
    shifted: bool,
) -> None:
    """Adds the rows that last for the span. If `shifted`, the step before has rows of its own."""
    tile, scratch, exposure, order = walk.tile, sums.scratch, sums.exposure, sums.order
    count, steady, lasts = piece.n_halves * piece.size, formula.steady_width, span.start < span.end
    # add_products weighs the steady columns by the first, and those of the shifts by the second.
    expected, with_shifts = scratch[EXCESS][:count], scratch[RATE][:count]
    # Unless scales differ, a dyad's two rows share their steady columns, and are summed as one.
    as_one = lasts and shifted and len(formula.standardised) == 0
    for layer in range(len(formula.slopes)):
        slope, moments = formula.slopes[layer], sums.moments[layer]
        if lasts:
            spans.measure(walk, running, sums.ends, piece, span)
            for at in range(0, count, piece.size):
                out = exposure[at : at + piece.size]
                combine(whole(codes.MULTIPLY), sums.ends.length, walk.at_risk[at:], out)
            spans.scale_by_means(formula.standardised, walk, running, sums.ends, piece, span)
            _expect(tile, formula.interactions, slope[:steady], whole(0), sums, expected)
        if lasts and not as_one:
            fill(with_shifts, 0.0)
            add_products(tile, count, Columns(steady, steady, order), 1.0, scratch, moments)
        if shifted:
            step, n_summed = span.start - 1, steady if as_one else 0
            for i in range(count):
                exposure[i] = running.masses[step] * walk.at_risk[i]
            spans.scale_by_step(formula.standardised, running.scales[step], tile, count)
            _expect(tile, formula.interactions, slope, n_summed, sums, with_shifts)
            for i in range(count):
                expected[i] = with_shifts[i] + (expected[i] if as_one else 0.0)
            add_products(tile, count, Columns(steady, len(slope), order), 1.0, scratch, moments)


@kernel
def integrate(
    walk: Walk,
    updates: StateChanges,
    visits: Visits,
    formula: SpellProgram,
    running: RunningSums,
    sums: Sums,
    begin: int,
    end: int,
) -> None:
    """Sums the spells that start at the steps from `begin` to `end`, however long they last."""
    played, n_actors = 0, len(walk.roles)
    for actor in range(n_actors):
        spans.set_until(walk, running, sums.ends, actor, visits.first[actor])
    for step in range(end):
        for entry in range(visits.bounds[step], visits.bounds[step + 1]):
            actor = whole(visits.actors[entry])
            spans.set_until(walk, running, sums.ends, actor, visits.following[entry])
        if step < begin:
            continue
        play(walk.dyad_index, walk.state, updates, played, updates.stops[step])
        played = updates.stops[step]
        if step == begin:
            for actor in range(n_actors):
                lines.unmask(walk, actor)

        is_cut = step == 0 or visits.next_cut[step - 1] == step
        n_plain, n_due = lines.list_due(walk, visits, step, is_cut)
        for position in range(n_due):
            actor, shifted = whole(walk.due[position]), position >= n_plain
            span = Span(step + shifted, min(walk.until[actor], visits.next_cut[step]))
            depth = len(formula.instructions) if shifted else formula.steady_depth
            # At a cut, the actors after this one are still masked.
            stop = actor + 1 if is_cut and not shifted else n_actors
            for first in range(0, stop, PARTNERS):
                piece = lines.piece_of(walk, actor, first, stop)
                lines.read_piece(walk, formula.instructions[:depth], updates.clock[step], piece)
                _add_rows(walk, formula, running, sums, piece, span, shifted)
            lines.unmask(walk, actor)
