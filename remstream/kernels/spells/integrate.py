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
from remstream.kernels.spells.keeping import (
    ORDINARY,
    Candidates,
    Keeper,
    keep_some,
)
from remstream.kernels.spells.lines import (
    PARTNERS,
    Piece,
    Visits,
    Walk,
    count_in,
    list_due,
    piece_of,
    read_piece,
)
from remstream.kernels.spells.poisson import set_expected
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

# The columns of Times.running. Those of the scales follow: a slope and an intercept for each.
ELAPSED, LOST, DRIFT, SCALES = range(4)
# Further rows of scratch.
EXPOSURE, SIZE, IMPORTANCE, LENGTH, PER_LENGTH, MOVED = range(SCRATCH_ROWS, SCRATCH_ROWS + 6)
N_SCRATCH_ROWS = SCRATCH_ROWS + 6

DRIFT_STEPS = 10  # the scales' drift over so many steps adds to a line's chance to be visited


class Times(NamedTuple):
    """How long spells last, and what 'std' scales do meanwhile."""

    masses: np.ndarray  # (K,)
    scales: np.ndarray  # (K, 2 S)
    at_cut: np.ndarray  # (K, 2 S): the scales at the latest cut
    # (K + 1, SCALES + 2 S), before each step: the sum of the masses, and what rounding has lost of
    # it; how far the scales have moved, in units that double a row's importance; and the integral
    # of each scale less its value at the latest cut.
    running: np.ndarray
    usual_length: float  # of the time between two visits to an actor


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
    at_until: np.ndarray  # (SCALES + 2 S, padded N): Times.running when each actor next changes


class Span(NamedTuple):
    """The steps of an actor's spell."""

    start: int
    end: int


@inlined
def _set_lengths(walk: Walk, times: Times, sums: Sums, piece: Piece, span: Span) -> None:
    """For each partner: how long the spell lasts, one over that, and how far the scales move."""
    until, theirs = walk.until[piece.begin :], sums.at_until
    elapsed, lost = theirs[ELAPSED][piece.begin :], theirs[LOST][piece.begin :]
    start, end = times.running[span.start], times.running[span.end]
    start_elapsed, start_lost = start[ELAPSED], start[LOST]
    whole_length = (end[ELAPSED] - start_elapsed) + (end[LOST] - start_lost)
    lengths = sums.scratch[LENGTH]
    for i in range(piece.size):
        shorter = (elapsed[i] - start_elapsed) + (lost[i] - start_lost)
        lengths[i] = shorter if until[i] < span.end else whole_length
    if times.scales.shape[1]:
        drift, per_length = theirs[DRIFT][piece.begin :], sums.scratch[PER_LENGTH]
        moved, most = sums.scratch[MOVED], end[DRIFT]
        least = times.running[min(span.start + 1, span.end), DRIFT]
        for i in range(piece.size):
            per_length[i] = 1.0 / lengths[i] if lengths[i] > 0 else 0.0
            moved[i] = min(drift[i], most) - least


@inlined
def _multiply(formula: Formula, block: np.ndarray, count: int) -> None:
    for step in range(len(formula.interactions)):
        _, target, a, b, _ = formula.interactions[step]
        combine(whole(codes.MULTIPLY), block[a], block[b], block[target][:count], 0.0)


@inlined
def _scale_by_step(formula: Formula, scales: np.ndarray, block: np.ndarray, count: int) -> None:
    for k in range(len(formula.standardised)):
        raw, out = block[formula.standardised[k, 0]], block[formula.standardised[k, 1]]
        slope, intercept = scales[2 * k], scales[2 * k + 1]
        for i in range(count):
            out[i] = slope * raw[i] + intercept
    _multiply(formula, block, count)


@inlined
def _scale_by_means(
    walk: Walk, formula: Formula, times: Times, sums: Sums, piece: Piece, span: Span
) -> None:
    until, per_length = walk.until[piece.begin :], sums.scratch[PER_LENGTH]
    at_cut = times.at_cut[min(span.start, span.end - 1)]
    start, end = times.running[span.start], times.running[span.end]
    for k in range(len(formula.standardised)):
        a, b = SCALES + 2 * k, SCALES + 2 * k + 1  # the columns of the slope and the intercept
        their_a, their_b = sums.at_until[a][piece.begin :], sums.at_until[b][piece.begin :]
        start_a, start_b, end_a, end_b = start[a], start[b], end[a], end[b]
        usual_a, usual_b = at_cut[2 * k], at_cut[2 * k + 1]
        for at in range(0, piece.n_halves * piece.size, piece.size):
            raw = walk.block[formula.standardised[k, 0]][at:]
            out = walk.block[formula.standardised[k, 1]][at:]
            for i in range(piece.size):
                reached_a, reached_b = their_a[i], their_b[i]
                if until[i] >= span.end:
                    reached_a, reached_b = end_a, end_b
                moved = (reached_a - start_a) * raw[i] + (reached_b - start_b)
                out[i] = usual_a * raw[i] + usual_b + moved * per_length[i]
    _multiply(formula, walk.block, piece.n_halves * piece.size)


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
    block: np.ndarray,
    formula: Formula,
    layer: int,
    columns: tuple[int, int],
    count: int,
    keeps: bool,
    scratch: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fills `out` with the rows' expected events. Columns before `columns` are summed already."""
    begin, end = columns
    predictor, size, slope = (
        scratch[PREDICTOR][:count],
        scratch[SIZE][:count],
        formula.slopes[layer],
    )
    if begin == 0:
        fill(predictor, slope[0])
        fill(size, ORDINARY)
    if keeps:
        _predict_with_sizes(block, slope, formula.sizes, (max(begin, 1), end), predictor, size)
    else:
        predict(block, slope, max(begin, 1), end, predictor)
    set_expected(predictor, scratch[EXPOSURE], scratch[WEIGHTED], out)
    if keeps:
        importance = scratch[IMPORTANCE]
        for i in range(count):
            importance[i] = out[i] * size[i]


@inlined
def _add_piece(
    walk: Walk,
    formula: Formula,
    times: Times,
    sums: Sums,
    keeper: Keeper,
    piece: Piece,
    span: Span,
    shifted: bool,
    layer: int,
) -> None:
    """`span` is that of the steady row. If `shifted`, a row for the step before it is added."""
    block, scratch, count = walk.block, sums.scratch, piece.n_halves * piece.size
    steady, width = formula.steady_width, formula.slopes.shape[1]
    scaled, keeps = len(formula.standardised) > 0, len(keeper.rows) > 0
    exposure, importance = scratch[EXPOSURE][:count], scratch[IMPORTANCE][:count]
    # add_products weighs the steady columns by the one, and those of the shifts by the other.
    expected, with_shifts = scratch[EXCESS][:count], scratch[RATE][:count]
    fill(with_shifts, 0.0)

    if span.start < span.end:
        for at in range(0, count, piece.size):
            lengths = scratch[LENGTH][: piece.size]
            out = exposure[at : at + piece.size]
            combine(whole(codes.MULTIPLY), lengths, walk.at_risk[at:], out, 0.0)
        if scaled:
            _scale_by_means(walk, formula, times, sums, piece, span)
        _expect(block, formula, layer, (0, steady), count, keeps, scratch, expected)
        if keeps:
            for at in range(0, count if scaled else 0, piece.size):
                moved, out = scratch[MOVED], importance[at:]
                for i in range(piece.size):
                    out[i] *= 1.0 + moved[i] * moved[i]
            start, end = span
            rows = Candidates(piece, layer, start, end, walk.until, steady, exposure, importance)
            keep_some(keeper, block, rows)
    # Unless scales differ, the two rows share their steady columns, and are summed as one.
    shared = shifted and not scaled and span.start < span.end
    if span.start < span.end and not shared:
        columns = Columns(steady, steady, sums.order)
        add_products(block, count, columns, 1.0, scratch, sums.moments[layer])
    if not shifted:
        return

    step, mass = span.start - 1, times.masses[span.start - 1]
    for i in range(count):
        exposure[i] = mass * walk.at_risk[i]
    _scale_by_step(formula, times.scales[step], block, count)
    _expect(block, formula, layer, (shared * steady, width), count, keeps, scratch, with_shifts)
    if keeps:
        rows = Candidates(piece, layer, step, step + 1, walk.until, width, exposure, importance)
        keep_some(keeper, block, rows)
    for i in range(count):
        expected[i] = with_shifts[i] + (expected[i] if shared else 0.0)
    add_products(
        block, count, Columns(steady, width, sums.order), 1.0, scratch, sums.moments[layer]
    )


@inlined
def _weight_of_line(
    visits: Visits, times: Times, share: float, actor: int, start: int, end: int
) -> float:
    """One over the line's chance to be visited if it is drawn, and else 0."""
    if share == 1:
        return 1.0
    before, after = times.running[start], times.running[end]
    chance = share * (1 + (after[ELAPSED] - before[ELAPSED]) / times.usual_length) / 2
    # Scales move fast while few events have come, and those few actors' values are then extreme.
    if visits.first[actor] <= start:
        soon = min(start + DRIFT_STEPS, len(times.masses))
        chance += times.running[soon, DRIFT] - before[DRIFT]
    turns = 0.7548776662 * actor + 0.5698402910 * start  # irrational steps spread the draws evenly
    return 1 / min(chance, 1.0) if turns - np.floor(turns) < chance else 0.0


@inlined
def _set_until(walk: Walk, times: Times, sums: Sums, actor: int, until: int) -> None:
    walk.until[actor] = until
    for column in range(len(sums.at_until)):
        sums.at_until[column, actor] = times.running[until, column]


@kernel
def integrate(
    walk: Walk,
    updates: StateChanges,
    visits: Visits,
    formula: Formula,
    times: Times,
    sums: Sums,
    keeper: Keeper,
    begin: int,
    end: int,
) -> None:
    """Sums the spells that start at the steps from `begin` to `end`, however long they last."""
    played, n_actors = 0, len(walk.roles)
    for actor in range(n_actors):
        _set_until(walk, times, sums, actor, visits.first[actor])
    for step in range(end):
        for entry in range(visits.bounds[step], visits.bounds[step + 1]):
            _set_until(walk, times, sums, whole(visits.actors[entry]), visits.following[entry])
        if step < begin:
            continue
        play(walk.dyad_index, walk.state, updates, played, updates.stops[step])
        played = updates.stops[step]
        for actor in range(n_actors if step == begin else 0):
            count_in(walk, actor)

        is_cut = step == 0 or visits.next_cut[step - 1] == step
        n_plain, n_due = list_due(walk, visits, step, is_cut)
        for position in range(n_due):
            actor, shifted = whole(walk.due[position]), position >= n_plain
            span = Span(step + shifted, min(walk.until[actor], visits.next_cut[step]))
            depth = len(formula.instructions) if shifted else formula.steady_depth
            # At a cut, only the actors before this one are counted in so far.
            stop = actor if is_cut and not shifted else n_actors
            weight = _weight_of_line(visits, times, sums.share, actor, step, span.end)
            for first in range(0, stop if weight else 0, PARTNERS):
                piece = piece_of(walk, actor, first, stop)
                read_piece(walk, formula.instructions[:depth], updates.clock[step], piece)
                for i in range(piece.n_halves * piece.size if weight != 1 else 0):
                    walk.at_risk[i] *= weight
                _set_lengths(walk, times, sums, piece, span)
                for layer in range(len(formula.slopes)):
                    _add_piece(walk, formula, times, sums, keeper, piece, span, shifted, layer)
            count_in(walk, actor)
