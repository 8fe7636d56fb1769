"""Draws dyads at random, the same ones wherever the sequence is cut and whoever draws.

A draw is a hash of the seed and of what it is drawn for, so no generator's state is stored.
Draws come evenly from a box of senders × receivers; those not at risk are then dropped.
"""

from functools import cached_property

import numpy as np

from remstream.engine.replay.prepared_batch import PreparedBatch
from remstream.kernels.codes import RECEIVES, SENDS

MOST_EXTRA_DRAWS = 50.0  # per draw wanted, to make up for those that are dropped


def mix(state: np.ndarray, value: np.ndarray | int) -> np.ndarray:
    """Hashes a value into a state (SplitMix64's finaliser)."""
    z: np.ndarray = (
        state + (np.asarray(value).astype(np.uint64) + np.ones(1, np.uint64)) * 0x9E3779B97F4A7C15
    )
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9
    z = (z ^ (z >> 27)) * 0x94D049BB133111EB
    return z ^ (z >> 31)


def seeded(seed: int, values: np.ndarray) -> np.ndarray:
    return mix(mix(np.zeros(1, np.uint64), seed), values)


class Box:
    """The senders × receivers, or the listed dyads, among which each step's risk set lies."""

    def __init__(self, batch: PreparedBatch) -> None:
        self.batch, self.risk = batch, batch.risk
        risk = batch.risk
        self.listed = risk.listed if risk.of_dyads else None
        self.actors = [np.flatnonzero(risk.roles & role) for role in (SENDS, RECEIVES)]
        known = np.full(batch.n_steps, risk.n_actors)
        if risk.model.growing:  # the roster already holds actors that a step cannot know of
            earliest = np.minimum.accumulate(batch.history.debut[::-1])[::-1]
            known = np.searchsorted(earliest, batch.timeline.point)
        self.counts = [np.searchsorted(actors, known) for actors in self.actors]

    @cached_property
    def sizes(self) -> np.ndarray:
        """How many members the box holds at each step."""
        if self.listed is not None:
            return np.full(self.batch.n_steps, float(len(self.listed)))
        senders, receivers = self.counts
        # An undirected box is the triangle with its diagonal.
        both = senders * receivers if self.risk.model.directed else senders * (senders + 1) / 2
        if self.risk.of_dyads:
            return both
        return senders if self.risk.kind.senders_compete else receivers

    @property
    def draws_per_hit(self) -> np.ndarray:
        return np.minimum(self.sizes / np.maximum(self.batch.sizes, 1), MOST_EXTRA_DRAWS)

    def draw(self, steps: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        halves = (states >> 32).view(np.int64), (states & 0xFFFFFFFF).view(np.int64)
        if self.listed is not None:
            chosen = self.listed[halves[0] * len(self.listed) >> 32]
            return chosen[:, 0], chosen[:, 1]
        senders, receivers = (
            actors[half * count[steps] >> 32]
            for actors, half, count in zip(self.actors, halves, self.counts, strict=True)
        )
        if not self.risk.kind.senders_compete:
            senders = self.batch.timeline.choosers[steps]
        return senders, receivers
