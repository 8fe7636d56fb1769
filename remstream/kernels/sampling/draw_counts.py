"""The counts of past events that controls are drawn by, moved on from step to step.

They are whole numbers, so the same draws come out wherever the sequence is cut. A link is a pair
of actors with an event in either direction.
"""

from typing import NamedTuple

import numpy as np

from remstream.kernels.jit import inlined, kernel, whole
from remstream.kernels.state.network import DyadIndex

EVER, PREVIOUS, LATEST, RECENT = range(4)  # spans of the past
SENT, RECEIVED = range(2)  # roles
DYADS, UNDIRECTED_DYADS, SENDERS, RECEIVERS = range(4)  # what the risk set holds


class Frame(NamedTuple):
    """What controls are drawn from, in one batch."""

    holds: int
    loops: bool  # whether a sender can be its own receiver
    ends: np.ndarray  # (n, 2): the sender and receiver of each event in the log
    slots: np.ndarray  # (n,): its dyad's
    points: np.ndarray  # (n,)
    starts: np.ndarray  # (K, spans): each span's first event in the log; for EVER, the first unseen
    n_old: int  # events before the log
    actors: np.ndarray  # (2, N): those that can send, and those that can receive
    n_known: np.ndarray  # (K, 2): how many of each a step knows of
    choosers: np.ndarray  # (K,), or empty
    listed: np.ndarray  # (n, 2)
    tabled: np.ndarray  # (n, 2)
    is_tabled: np.ndarray  # by slot
    certain: np.ndarray  # (n, 2): the members that the time points mark for the next


class PastCounts(NamedTuple):
    """The past events at one step."""

    starts: np.ndarray  # (spans,): as in Frame
    of_links: np.ndarray  # (slots + 1, spans): in either direction
    of_actors: np.ndarray  # (N, pools before EVEN)
    link_tree: np.ndarray  # (slots,): for each actor, a Fenwick tree of its links' events ever
    actor_trees: np.ndarray  # (2, N): Fenwick trees of the events ever sent, and ever received
    busiest: np.ndarray  # (n, 2): links' lesser slot and its sender; the last slot fills it up
    latest: np.ndarray  # (N, roles): the time point and partner of each one's last event, packed


@kernel
def fill_trees(trees: np.ndarray, starts: np.ndarray) -> None:
    """Turns the counts between each two `starts` into a Fenwick tree."""
    for i in range(len(starts) - 1):
        for position in range(1, starts[i + 1] - starts[i] + 1):
            parent = position + (position & -position)
            if parent <= starts[i + 1] - starts[i]:
                trees[starts[i] + parent - 1] += trees[starts[i] + position - 1]


@inlined
def _tree_add(tree: np.ndarray, begin: int, end: int, item: int) -> None:
    position = item - begin + 1
    while position <= end - begin:
        tree[begin + position - 1] += 1
        position += position & -position


@inlined
def tree_find(tree: np.ndarray, begin: int, end: int, rank: int) -> int:
    """The item that holds the unit of this rank, counted from 0."""
    position, stride = 0, 1
    while 2 * stride <= end - begin:
        stride *= 2
    while stride:
        if position + stride <= end - begin and tree[begin + position + stride - 1] <= rank:
            position += stride
            rank -= whole(tree[begin + position - 1])
        stride >>= 1
    return begin + position


@inlined
def n_events_in(frame: Frame, counts: PastCounts, span: int) -> int:
    return whole(counts.starts[EVER] + (frame.n_old if span == EVER else -counts.starts[span]))


@inlined
def degree(counts: PastCounts, actor: int) -> int:
    return whole(counts.of_actors[actor, SENT]) + whole(counts.of_actors[actor, RECEIVED])


@inlined
def is_as_busy(counts: PastCounts, slot: int, place: int) -> bool:
    """Whether a link, by its lesser slot, has this place among the busiest or a better one."""
    other = counts.busiest[place, 0]
    own, others = counts.of_links[slot, EVER], counts.of_links[other, EVER]
    return bool(own > others or (own == others and own > 0 and slot <= other))


@inlined
def _rank(index: DyadIndex, counts: PastCounts, slot: int) -> None:
    """Moves a link up among the busiest, after an event."""
    slot, place = min(slot, whole(index.reverse[slot])), len(counts.busiest) - 1
    if place < 0 or not is_as_busy(counts, slot, place):
        return
    for earlier in range(place):
        if counts.busiest[earlier, 0] == slot:
            place = earlier
    while place and is_as_busy(counts, slot, place - 1):
        for column in range(2):
            counts.busiest[place, column] = counts.busiest[place - 1, column]
        place -= 1
    counts.busiest[place, 0], counts.busiest[place, 1] = slot, index.partner[index.reverse[slot]]


@inlined
def _count(
    index: DyadIndex, frame: Frame, counts: PastCounts, event: int, span: int, by: int
) -> None:
    counts.of_links[frame.slots[event], span] += by
    counts.of_links[index.reverse[frame.slots[event]], span] += by
    counts.of_actors[frame.ends[event, SENT], 2 * span + SENT] += by
    counts.of_actors[frame.ends[event, RECEIVED], 2 * span + RECEIVED] += by


@inlined
def move_to(index: DyadIndex, frame: Frame, counts: PastCounts, step: int) -> None:
    seen, stop = counts.starts[EVER], frame.starts[step, EVER]
    for event in range(seen, stop):
        _count(index, frame, counts, event, whole(EVER), whole(1))
        slot = frame.slots[event]
        _rank(index, counts, slot)
        for role in range(2):
            actor = frame.ends[event, role]
            _tree_add(counts.link_tree, index.start[actor], index.start[actor + 1], slot)
            _tree_add(counts.actor_trees[role], whole(0), len(counts.of_actors), actor)
            latest = frame.points[event] << 32 | frame.ends[event, 1 - role]
            counts.latest[actor, role] = max(counts.latest[actor, role], latest)
            slot = whole(index.reverse[slot])
    for span in range(PREVIOUS, RECENT + 1):
        start = frame.starts[step, span]
        for event in range(counts.starts[span], min(start, seen)):
            _count(index, frame, counts, event, span, whole(-1))
        for event in range(max(start, seen), stop):
            _count(index, frame, counts, event, span, whole(1))
        counts.starts[span] = start
    counts.starts[EVER] = stop


@inlined
def busy_link(index: DyadIndex, counts: PastCounts, place: int) -> tuple[int, int]:
    slot = counts.busiest[place, 0]
    if not counts.of_links[slot, EVER]:
        return -1, -1
    return whole(counts.busiest[place, 1]), whole(index.partner[slot])


@inlined
def latest_partner(counts: PastCounts, actor: int, role: int) -> int:
    if actor < 0 or not counts.latest[actor, role]:
        return -1
    return whole(counts.latest[actor, role] & 0xFFFFFFFF)
