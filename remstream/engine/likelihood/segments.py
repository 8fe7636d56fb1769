"""Sorts the risk set into the segments of kernels/sums/segments.py."""

import numpy as np

from remstream.engine.program import Program, Tracking, settled_by_classes
from remstream.engine.replay.prepared_batch import Classes, PreparedBatch
from remstream.kernels.codes import AT_RISK, RECEIVES, SENDS
from remstream.kernels.state.statistics import Dyads
from remstream.kernels.sums.segments import Segments
from remstream.terms.statistic import DependsOn

MOST_DYADS = 500_000  # beyond this the list costs too much memory, and lines are summed instead
SMALLEST_SEGMENT = 100  # on average; smaller ones cost more than their constants save

_NOBODY = np.zeros(0, np.uint32)
NO_SEGMENTS = Segments(
    Dyads(_NOBODY, _NOBODY, _NOBODY),
    np.zeros(0, np.uint8),
    np.zeros((0, 5), np.int64),
    np.zeros((0, 6), np.int64),
    np.zeros((0, 0), np.int64),
    np.zeros((0, 0)),
)


def build_segments(batch: PreparedBatch, program: Program, factorised: bool) -> Segments:
    index, risk, classes = batch.index, batch.risk, batch.classes
    if not risk.of_dyads or len(risk.dyad_absence.times):
        return NO_SEGMENTS
    n_actors, n_slots = risk.n_actors, len(index.partner)
    senders, receivers = np.repeat(np.arange(n_actors), np.diff(index.start)), index.partner
    slots = np.arange(n_slots)
    everyone = not factorised and risk.listed is None
    if (n_actors**2 if everyone else n_slots) > MOST_DYADS:
        return NO_SEGMENTS
    if everyone:
        tracked = senders * n_actors + receivers
        senders, receivers = np.divmod(np.arange(n_actors**2), n_actors)
        slots = np.full(n_actors**2, n_slots)
        slots[tracked] = np.arange(n_slots)
    status = batch.start.status[slots]
    wanted = (risk.roles[senders] & SENDS > 0) & (risk.roles[receivers] & RECEIVES > 0)
    wanted &= (status == AT_RISK) | factorised
    if not risk.model.directed:
        wanted &= senders < receivers
    senders, receivers, slots, status = (
        each[wanted] for each in (senders, receivers, slots, status)
    )

    tracking = np.full(n_slots + 1, Tracking.TRACKED)
    tracking[index.links], tracking[n_slots] = Tracking.LINKED, Tracking.UNTRACKED
    tracking = tracking[slots]
    if len(slots) <= 3 * SMALLEST_SEGMENT:
        tracking[:] = Tracking.LINKED
    constants, pattern = np.ones((1, program.width)), np.zeros(len(slots), np.int64)
    if classes is not None and len(classes.examples) > 1:
        distinct, of_pair = np.unique(
            _class_columns(batch, program, classes), axis=0, return_inverse=True
        )
        if len(slots) > 3 * SMALLEST_SEGMENT * len(distinct):
            pairs = classes.of_actor[senders] * len(classes.examples) + classes.of_actor[receivers]
            constants, pattern = distinct, of_pair.ravel()[pairs]
    keys = pattern * len(Tracking) + tracking
    order = np.argsort(keys, kind="stable")
    kinds, starts = np.unique(keys[order], return_index=True)

    instructions, bounds, sources, factors = [NO_SEGMENTS.instructions], [], [], []
    for kind, begin, end in zip(kinds, starts, [*starts[1:], len(keys)], strict=False):
        class_pair, tracked = divmod(int(kind), len(Tracking))
        narrow = program.narrowed(Tracking(tracked), by_class=len(constants) > 1)
        own, done = narrow.program, sum(map(len, instructions))
        shared = own.end_of(DependsOn.RECEIVER) if factorised else 0
        bounds.append((begin, end, done, done + len(own.instructions), shared, own.width))
        instructions.append(own.instructions)
        sources.append(narrow.sources)
        factors.append(narrow.present * constants[class_pair, : len(narrow.sources)])
    if not bounds:
        return NO_SEGMENTS
    dyads = Dyads(*(each[order].astype(np.uint32) for each in (senders, receivers, slots)))
    return Segments(
        dyads,
        status[order],
        np.concatenate(instructions),
        *map(np.array, (bounds, sources, factors)),
    )


def _class_columns(batch: PreparedBatch, program: Program, classes: Classes) -> np.ndarray:
    """For each pair of classes, the columns that they settle, and 1 for the others."""
    n_classes = len(classes.examples)
    senders, receivers = (
        np.repeat(classes.examples, n_classes),
        np.tile(classes.examples, n_classes),
    )
    columns = batch.raw_columns(program, np.zeros_like(senders), senders, receivers)
    return np.where([settled_by_classes(factors) for factors in program.columns], columns, 1.0)
