"""Integrates the rates over time, visiting a dyad only when its statistics change.

A spell is a run of steps during which a dyad's raw statistics hold. All changes are known ahead, so
a visit knows when the spell will end: at the next change to either actor. The dyad then gives one
Poisson row, whose exposure is the spell's length. Nothing is ever taken out of a sum.

A dyad with shifts gives two rows: one for this step, and one without its shifts for the rest.

A 'std' scale moves during a spell. The row takes its mean, which leaves an error of second order.
"""

from typing import NamedTuple

import numpy as np

from remstream.kernels import codes
from remstream.kernels.jit import inlined, inner, kernel, whole
from remstream.kernels.spells import lines, spans
from remstream.kernels.spells.keeping import ORDINARY, Candidates, Keeper, keep_some
from remstream.kernels.spells.lines import PARTNERS, Piece, Visits, Walk
from remstream.kernels.spells.poisson import set_expected
from remstream.kernels.spells.spans import Ends, Span, Times
from remstream.kernels.state.replay import StateChanges, play
from remstream.kernels.state.statistics import combine, fill
from remstream.kernels.sums.moments import (
    EXCESS,
    PREDICTOR,
    RATE,
    SCRATCH_ROWS,
    WEIGHTED,
    Columns,
    add_products,
    predict,
)

EXPOSURE, SIZE, IMPORTANCE = range(SCRATCH_ROWS, SCRATCH_ROWS + 3)  # further rows of scratch
N_SCRATCH_ROWS = SCRATCH_ROWS + 3


class Formula(NamedTuple):
    """How a block's columns are made, and weighed."""

    instructions: np.ndarray
    steady_depth: int  # the instructions that compute the steady columns
    steady_width: int  # the columns before those of the shifts
    standardised: np.ndarray  # (S, 2): each 'std' statistic's raw row, and its row once scaled
    interactions: np.ndarray  # MULTIPLY instructions that follow the scaling
    slopes: np.ndarray  # (types, width)
    sizes: np.ndarray  # (width,): how much each squared column adds to a row's importance


class Sums(NamedTuple):
    order: int
    share: float  # of the lines to visit; below 1, the sums are estimates
    moments: np.ndarray  # (types, width + 2, width + 2), the lower triangles
    scratch: np.ndarray
    ends: Ends
    keeper: Keeper


class Spells(NamedTuple):
    """A block's rows: the spells of a piece of a line, for one type of event."""

    piece: Piece
    layer: int  # the type's position among those at risk
    span: Span
    width: int  # the later columns count as 0


@inlined
def _multiply(formula: Formula, block: np.ndarray, count: int) -> None:
    for step in range(len(formula.interactions)):
        _, target, a, b, _ = formula.interactions[step]
        combine(whole(codes.MULTIPLY), block[a], block[b], block[target][:count], 0.0)


@inner
def _predict_with_sizes(
    block: np.ndarray,
    slope: np.ndarray,
    weights: np.ndarray,
    columns: tuple[int, int],
    predictor: np.ndarray,
    size: np.ndarray,
) -> None:
    """Adds the columns to the predictor, and their weighted squares to `size`, in one reading."""
    begin, end = columns
    for row in range(begin, end, 3):
        second, third = min(row + 1, end - 1), min(row + 2, end - 1)
        x, y, z = block[row], block[second], block[third]
        a, b, c = slope[row], slope[second] * (row + 1 < end), slope[third] * (row + 2 < end)
        u, v, w = weights[row], weights[second] * (row + 1 < end), weights[third] * (row + 2 < end)
        for i in range(len(predictor)):
            one, two, three = x[i], y[i], z[i]
            predictor[i] = predictor[i] + a * one + b * two + c * three
            size[i] = size[i] + u * one * one + v * two * two + w * three * three


@inlined
def _expect(
    block: np.ndarray, formula: Formula, sums: Sums, rows: Spells, n_summed: int, out: np.ndarray
) -> None:
    """Fills `out` with the rows' expected events, and notes their importance if any are kept.

    The predictor holds the first `n_summed` columns already.
    """
    scratch, slope = sums.scratch, formula.slopes[rows.layer]
    predictor, size = scratch[PREDICTOR][: len(out)], scratch[SIZE][: len(out)]
    if n_summed == 0:
        fill(predictor, slope[0])
        fill(size, ORDINARY)
    columns, keeps = (max(n_summed, 1), rows.width), len(sums.keeper.rows) > 0
    if keeps:
        _predict_with_sizes(block, slope, formula.sizes, columns, predictor, size)
    else:
        predict(block, slope, columns[0], columns[1], predictor)
    set_expected(predictor, scratch[EXPOSURE], scratch[WEIGHTED], out)
    if keeps:
        combine(whole(codes.MULTIPLY), out, size, scratch[IMPORTANCE][: len(out)], 0.0)


@inlined
def _keep(walk: Walk, sums: Sums, rows: Spells) -> None:
    piece, layer, (start, end), width = rows
    count = piece.n_halves * piece.size
    exposure, importance = sums.scratch[EXPOSURE][:count], sums.scratch[IMPORTANCE][:count]
    offered = Candidates(piece, layer, start, end, walk.until, width, exposure, importance)
    keep_some(sums.keeper, walk.block, offered)


@inlined
def _expect_lasting(
    walk: Walk, formula: Formula, times: Times, sums: Sums, rows: Spells, out: np.ndarray
) -> None:
    """Of rows that hold until either actor changes."""
    piece, ends, is_scaled = rows.piece, sums.ends, len(formula.standardised) > 0
    spans.measure(walk, times, ends, piece, rows.span)
    for at in range(0, len(out), piece.size):
        exposure = sums.scratch[EXPOSURE][at : at + piece.size]
        combine(whole(codes.MULTIPLY), ends.length, walk.at_risk[at:], exposure, 0.0)
    if is_scaled:
        spans.scale_by_means(formula.standardised, walk, times, ends, piece, rows.span)
        _multiply(formula, walk.block, len(out))
    _expect(walk.block, formula, sums, rows, whole(0), out)
    if len(sums.keeper.rows):
        if is_scaled:  # the correction needs the rows whose scales move most
            for at in range(0, len(out), piece.size):
                importance = sums.scratch[IMPORTANCE][at:]
                for i in range(piece.size):
                    importance[i] *= 1.0 + ends.drift[i] * ends.drift[i]
        _keep(walk, sums, rows)


@inlined
def _expect_shifted(
    walk: Walk,
    formula: Formula,
    times: Times,
    sums: Sums,
    rows: Spells,
    n_summed: int,
    out: np.ndarray,
) -> None:
    """Of rows that hold for one step."""
    exposure, mass = sums.scratch[EXPOSURE], times.masses[rows.span.start]
    for i in range(len(out)):
        exposure[i] = mass * walk.at_risk[i]
    spans.scale_by_step(formula.standardised, times.scales[rows.span.start], walk.block, len(out))
    _multiply(formula, walk.block, len(out))
    _expect(walk.block, formula, sums, rows, n_summed, out)
    if len(sums.keeper.rows):
        _keep(walk, sums, rows)


@inlined
def _add_rows(
    walk: Walk, formula: Formula, times: Times, sums: Sums, lasting: Spells, shifted: bool
) -> None:
    """If `shifted`, the step before the `lasting` rows has rows of its own."""
    piece, layer, span, steady = lasting
    block, scratch, moments = walk.block, sums.scratch, sums.moments[layer]
    count, width, lasts = piece.n_halves * piece.size, len(formula.sizes), span.start < span.end
    # add_products weighs the steady columns by the first, and those of the shifts by the second.
    expected, with_shifts = scratch[EXCESS][:count], scratch[RATE][:count]
    # Unless scales differ, a dyad's two rows share their steady columns, and are summed as one.
    as_one = lasts and shifted and len(formula.standardised) == 0
    if lasts:
        _expect_lasting(walk, formula, times, sums, lasting, expected)
    if lasts and not as_one:
        fill(with_shifts, 0.0)
        add_products(block, count, Columns(steady, steady, sums.order), 1.0, scratch, moments)
    if shifted:
        first = Spells(piece, layer, Span(span.start - 1, span.start), width)
        _expect_shifted(walk, formula, times, sums, first, steady if as_one else 0, with_shifts)
        for i in range(count):
            expected[i] = with_shifts[i] + (expected[i] if as_one else 0.0)
        add_products(block, count, Columns(steady, width, sums.order), 1.0, scratch, moments)


@kernel
def integrate(
    walk: Walk,
    updates: StateChanges,
    visits: Visits,
    formula: Formula,
    times: Times,
    sums: Sums,
    begin: int,
    end: int,
) -> None:
    """Sums the spells that start at the steps from `begin` to `end`, however long they last."""
    played, n_actors = 0, len(walk.roles)
    for actor in range(n_actors):
        spans.set_until(walk, times, sums.ends, actor, visits.first[actor])
    for step in range(end):
        for entry in range(visits.bounds[step], visits.bounds[step + 1]):
            actor = whole(visits.actors[entry])
            spans.set_until(walk, times, sums.ends, actor, visits.following[entry])
        if step < begin:
            continue
        play(walk.dyad_index, walk.state, updates, played, updates.stops[step])
        played = updates.stops[step]
        if step == begin:
            for actor in range(n_actors):
                lines.count_in(walk, actor)

        is_cut = step == 0 or visits.next_cut[step - 1] == step
        n_plain, n_due = lines.list_due(walk, visits, step, is_cut)
        for position in range(n_due):
            actor, shifted = whole(walk.due[position]), position >= n_plain
            span = Span(step + shifted, min(walk.until[actor], visits.next_cut[step]))
            depth = len(formula.instructions) if shifted else formula.steady_depth
            weight = spans.weight_of_line(visits, times, sums.share, actor, step, span.end)
            # At a cut, only the actors before this one are counted in so far.
            stop = 0 if weight == 0 else actor if is_cut and not shifted else n_actors
            for first in range(0, stop, PARTNERS):
                piece = lines.piece_of(walk, actor, first, stop)
                instructions = formula.instructions[:depth]
                lines.read_piece(walk, instructions, updates.clock[step], piece, weight)
                for layer in range(len(formula.slopes)):
                    lasting = Spells(piece, layer, span, formula.steady_width)
                    _add_rows(walk, formula, times, sums, lasting, shifted)
            lines.count_in(walk, actor)
