"""The network as kernels see it: which dyads are tracked, and the numbers kept on them."""

from typing import NamedTuple

import numpy as np

from remstream.kernels.jit import inner, kernel, whole


class DyadIndex(NamedTuple):
    """The tracked dyads, each in a slot, sorted by sender and receiver.

    A dyad's reverse is tracked with it. One last slot, never written to, stands for all others.
    """

    start: np.ndarray  # (N + 1,): each sender's first slot
    partner: np.ndarray  # (S,): each slot's receiver
    reverse: np.ndarray  # (S + 1,): the slot of the reverse dyad
    plane: np.ndarray  # (N * N,) slots, a cache for small networks; else empty
    link_start: np.ndarray  # (N + 1,): each actor's first entry in `links`
    links: np.ndarray  # the slots with an event in either direction


class State(NamedTuple):
    """The network at one moment. terms/state_layout.py says what each row holds."""

    dyad_rows: np.ndarray  # (rows, S + 1)
    actor_rows: np.ndarray  # (rows, N + 1); the last column sums over everyone
    status: np.ndarray  # (S + 1,): EXCLUDED, or AT_RISK while both actors are present

    def copy(self) -> "State":
        return State(*(array.copy() for array in self))


@inner
def find(index: DyadIndex, sender: int, receiver: int) -> int:
    if len(index.plane):
        return whole(index.plane[sender * (len(index.start) - 1) + receiver])
    low, end = index.start[sender], index.start[sender + 1]
    high = end
    while low < high:
        middle = (low + high) >> 1
        if index.partner[middle] < receiver:
            low = middle + 1
        else:
            high = middle
    return low if low < end and index.partner[low] == receiver else len(index.partner)


@kernel
def walk_on(
    start: np.ndarray,
    reached: np.ndarray,
    link_start: np.ndarray,
    neighbours: np.ndarray,
    visitor: np.ndarray,
    out: np.ndarray,
) -> int:
    """Lists the dyads one link beyond those reached. Returns how many, or -1 if `out` is full."""
    count = 0
    for actor in range(len(start) - 1):
        for i in range(start[actor], start[actor + 1]):
            for j in range(link_start[reached[i]], link_start[reached[i] + 1]):
                if visitor[neighbours[j]] != actor:
                    if count == len(out):
                        return -1
                    visitor[neighbours[j]] = actor
                    out[count] = actor << 32 | neighbours[j]
                    count += 1
    return count
