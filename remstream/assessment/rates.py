"""The fitted rates of a whole risk set, a block at a time, so that memory never grows with N².

In a large network most dyads are untracked: they have no history of their own, and their
statistics depend on their two actors alone. Actors that look alike are then grouped, and one dyad
stands for all the untracked dyads between two groups.
"""

import copy
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from remstream.covariates import name_of
from remstream.engine.compilation import Scales
from remstream.engine.likelihood.full_riskset import BatchLikelihood
from remstream.engine.replay.reader import Reader
from remstream.errors import TooLargeError
from remstream.kernels import codes
from remstream.model.model import Model
from remstream.results import Estimates

Prepared = TypeVar("Prepared")

ROUNDING = 1e-10  # two values of η that differ by less are equal
LARGEST_LOG_RATE = 230.0  # rates are reported up to about 1e100, so that JSON stays finite
BLOCK_ROWS = 1 << 13
KEPT_MEMBERS = 1 << 20  # a list of the risk set's members is made once if it is no longer
FEWEST_DYADS_TO_GROUP = 20_000
MOST_TRACKED_TO_GROUP = 1 / 3  # as a share of all dyads


class Members(NamedTuple):
    """Members of a risk set, as positions in the roster and in the model's types."""

    senders: np.ndarray
    receivers: np.ndarray
    types: np.ndarray

    def part(self, which: slice | np.ndarray) -> "Members":
        return Members(*(column[which] for column in self))


class Block(NamedTuple):
    """D members of the risk set at each of S steps."""

    steps: np.ndarray  # (S,)
    members: Members  # (S × D,)
    values: np.ndarray  # (P, S, D): their statistics
    log_rates: np.ndarray  # (S, D): η, or −∞ for one that is not at risk
    counts: np.ndarray | None = None  # (D,): how many dyads each stands for, if not itself alone


class Groups(NamedTuple):
    """Actors whose values agree in everything that the formula reads."""

    of_actor: np.ndarray  # (N,); −1 for one who is absent or lacks the role
    examples: np.ndarray  # one actor of each group
    sizes: np.ndarray


def with_whole_risk_set(model: Model, prepare: Callable[[Model], Prepared]) -> Prepared:
    """Prepares a sampled model as an exact one, unless its triads are too many to track."""
    if model.sample is None:
        return prepare(model)
    exact = copy.copy(model)
    exact.sample = None
    try:
        return prepare(exact)
    except TooLargeError:
        return prepare(model)


class Rates:
    """Reads fitted rates at steps that never go back. Each thread needs its own."""

    def __init__(self, part: BatchLikelihood, estimates: Estimates) -> None:
        self.part, self.batch, self.risk = part, part.batch, part.batch.risk
        self.estimates = estimates
        self.reader = part.batch.reader()

    def of(self, steps: np.ndarray, members: Members) -> tuple[np.ndarray, np.ndarray]:
        """The statistics (P, n) and η (n,) of members, each at its own step."""
        values, log_rates, at_risk = self._read(self.reader, steps, members)
        at_risk &= self.risk.can_hold(members.senders, members.receivers)
        return values, np.where(at_risk, log_rates, -np.inf)

    def if_untracked(self, step: int, members: Members) -> tuple[np.ndarray, np.ndarray]:
        """What `of` would give if these dyads had no history of their own, and were at risk."""
        self._go_to(step)
        reader, index = copy.copy(self.reader), self.batch.index
        reader.index = index._replace(start=self._no_slots, plane=index.plane[:0])
        return self._read(reader, np.full(len(members.senders), step), members)[:2]

    def block(self, steps: np.ndarray, members: Members) -> Block:
        """The same members at each of the steps. Where receivers are chosen, the sender varies."""
        shape = len(steps), len(members.senders)
        if len(steps) > 1:
            members = Members(*(np.tile(column, len(steps)) for column in members))
        each_step = np.repeat(steps, shape[1])
        if not self.risk.kind.senders_compete:
            members = members._replace(senders=self.batch.timeline.choosers[each_step])
        values, log_rates = self.of(each_step, members)
        return Block(steps, members, values.reshape(len(values), *shape), log_rates.reshape(shape))

    def blocks(self, steps: np.ndarray) -> Iterator[Block]:
        """The whole risk set of each of these sorted steps. A choice stays in one block."""
        if self.grouped:
            for step in steps:
                yield from self.in_blocks(step, self.tracked)
                yield from self._untracked(step)
        elif not self.risk.of_dyads or self.n_members <= BLOCK_ROWS:
            at_once = max(1, BLOCK_ROWS // max(self.n_members, 1))
            for begin in range(0, len(steps), at_once):
                yield self.block(steps[begin : begin + at_once], self._everyone)
        else:
            senders, receivers = self.risk.having(codes.SENDS), self.risk.having(codes.RECEIVES)
            is_kept = self.n_members <= KEPT_MEMBERS or self.risk.listed is not None
            for step in steps:
                for members in [self._everyone] if is_kept else self.between(senders, receivers):
                    yield from self.in_blocks(step, members)

    def in_blocks(self, step: int, members: Members) -> Iterator[Block]:
        for begin in range(0, len(members.senders), BLOCK_ROWS):
            yield self.block(np.array([step]), members.part(slice(begin, begin + BLOCK_ROWS)))

    def between(self, senders: np.ndarray, receivers: np.ndarray) -> Iterator[Members]:
        """The dyads from these senders to these receivers, some senders at a time.

        An undirected dyad counts only from its earlier actor in the roster.
        """
        at_once = max(1, BLOCK_ROWS // max(len(receivers), 1))
        for begin in range(0, len(senders), at_once):
            some = senders[begin : begin + at_once]
            yield self.dyads(np.repeat(some, len(receivers)), np.tile(receivers, len(some)))

    def dyads(self, senders: np.ndarray, receivers: np.ndarray) -> Members:
        """The members among these pairs of actors, once for each type at risk."""
        kept = senders != receivers if self.batch.model.directed else senders < receivers
        return self.of_each_type(senders[kept], receivers[kept])

    def of_each_type(self, senders: np.ndarray, receivers: np.ndarray) -> Members:
        types = self.risk.types
        repeated = np.repeat(senders, len(types)), np.repeat(receivers, len(types))
        return Members(*repeated, np.tile(types, len(senders)))

    def present(self, step: int, role: int) -> np.ndarray:
        """The actors who can send, or receive, at a step."""
        self._go_to(step)
        absent = self.reader.state.actor_rows[codes.ABSENT, :-1] > 0
        return np.flatnonzero((self.risk.roles & role > 0) & ~absent)

    def groups(self, step: int, role: int) -> Groups:
        """The senders, or the receivers, of a step, grouped by the values that they bring."""
        actors, instructions = self.present(step, role), self.batch.compiled.single.instructions
        reading = codes.SENDER if role == codes.SENDS else codes.RECEIVER
        rows = np.unique(instructions[instructions[:, 0] == reading, 2])
        effects = self._effects[role][actors] if self._effects else np.zeros(len(actors))
        values = np.vstack([self.reader.state.actor_rows[rows][:, actors], effects])
        order = np.lexsort(values)
        actors, values = actors[order], values[:, order]
        opens = np.ones(len(actors), bool)
        opens[1:] = (values[:, 1:] != values[:, :-1]).any(axis=0)
        of_actor = np.full(self.risk.n_actors, -1)
        of_actor[actors] = np.cumsum(opens) - 1
        return Groups(of_actor, actors[opens], np.bincount(of_actor[actors]))

    @cached_property
    def n_members(self) -> int:
        """How many members a step's risk set has at most."""
        risk = self.risk
        n_senders, n_receivers = len(risk.having(codes.SENDS)), len(risk.having(codes.RECEIVES))
        if not risk.of_dyads:
            return n_senders if risk.kind.senders_compete else n_receivers
        if risk.listed is not None:
            return len(risk.listed) * len(risk.types)
        return n_senders * n_receivers * len(risk.types) // (1 if risk.model.directed else 2)

    @cached_property
    def has_background(self) -> bool:
        """Whether many dyads are untracked, and their actors' values give their statistics."""
        counts_paths = codes.PATHS in self.batch.compiled.single.instructions[:, 0]
        if not self.risk.of_dyads or self.risk.listed is not None or counts_paths:
            return False
        return self.n_members >= FEWEST_DYADS_TO_GROUP

    @cached_property
    def grouped(self) -> bool:
        """Whether `blocks` lets one dyad stand for many."""
        return self.has_background and (
            len(self.tracked.senders) <= MOST_TRACKED_TO_GROUP * self.n_members
        )

    @cached_property
    def slots(self) -> tuple[np.ndarray, np.ndarray]:
        """The sender and receiver of every tracked pair, each actor's pair with itself included."""
        index = self.batch.index
        senders = np.repeat(np.arange(self.risk.n_actors), np.diff(index.start))
        return senders, index.partner.astype(np.int64)

    @cached_property
    def tracked(self) -> Members:
        """The dyads that may have a history of their own."""
        senders, receivers = self.slots
        possible = self.risk.can_hold(senders, receivers)
        return self.dyads(senders[possible], receivers[possible])

    def _untracked(self, step: int) -> Iterator[Block]:
        """One dyad for each pair of groups that has untracked dyads."""
        sending, receiving = self.groups(step, codes.SENDS), self.groups(step, codes.RECEIVES)
        width = len(receiving.sizes)
        rows, columns = sending.of_actor[self.slots[0]], receiving.of_actor[self.slots[1]]
        taken = np.sort((rows * width + columns)[(rows >= 0) & (columns >= 0)])
        at_once = max(1, BLOCK_ROWS // max(width, 1))
        for first in range(0, len(sending.sizes), at_once):
            counts = np.outer(sending.sizes[first : first + at_once], receiving.sizes).ravel()
            begin, end = np.searchsorted(taken, [first * width, first * width + len(counts)])
            counts -= np.bincount(taken[begin:end] - first * width, minlength=len(counts))
            cells = np.flatnonzero(counts)
            if not len(cells):
                continue
            members = self.of_each_type(
                sending.examples[first + cells // width], receiving.examples[cells % width]
            )
            values, log_rates = self.if_untracked(step, members)
            # An undirected dyad is met once from each end.
            each = counts[cells] * (1.0 if self.batch.model.directed else 0.5)
            yield Block(
                np.array([step]),
                members,
                values[:, None],
                log_rates[None],
                np.repeat(each, len(self.risk.types)),
            )

    @cached_property
    def _everyone(self) -> Members:
        if self.risk.kind.senders_compete:
            return self.of_each_type(*self.risk.members())
        receivers = self.risk.having(codes.RECEIVES)
        return self.of_each_type(receivers, receivers)  # `block` puts the chooser in

    @cached_property
    def _no_slots(self) -> np.ndarray:
        return np.zeros_like(self.batch.index.start)

    @cached_property
    def _effects(self) -> dict[int, np.ndarray]:
        """Each actor's random effect as sender and as receiver; empty if the model has none."""
        random = self.estimates.random_effects
        if not random:
            return {}
        names = [name_of(key, self.batch.model.two_mode) for key in self.risk.roster]
        effects = {}
        for role, who in ((codes.SENDS, "sender"), (codes.RECEIVES, "receiver")):
            by_name = (random.get(who) or random.get("actor") or {}).get("effects", {})
            effects[role] = np.array([by_name.get(name, 0.0) for name in names])
        return effects

    def _go_to(self, step: int) -> None:
        """Brings the reader's state up to a step, by asking about any dyad there."""
        if self.reader.played < self.batch.updates.stops[step]:
            anyone = np.zeros(1, np.int64)
            self.reader.raw(np.array([step]), anyone, anyone)

    def _read(
        self, reader: Reader, steps: np.ndarray, members: Members
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        raw, at_risk = reader.raw(steps, members.senders, members.receivers)
        # Gathering a scale for every row would take longer than all the rest.
        scaled_at = steps[:1] if len(steps) and steps[0] == steps[-1] else steps
        scales = Scales(*(each[:, scaled_at] for each in self.part.scales))
        rows = reader.scaled(raw, at_risk, scales, members.types)
        log_rates = rows.predictor(self.estimates.estimate)
        if self._effects:
            log_rates += self._effects[codes.SENDS][members.senders]
            log_rates += self._effects[codes.RECEIVES][members.receivers]
        return rows.values, log_rates, at_risk


class RateSums:
    """Adds blocks up to each step's total rate and mean statistics, without overflow."""

    def __init__(self, n_steps: int, n_coefficients: int) -> None:
        self._peak = np.full(n_steps, np.finfo(float).min)  # rates are summed relative to this
        self._total = np.zeros(n_steps)
        self._weighted = np.zeros((n_steps, n_coefficients))

    @np.errstate(over="ignore")
    def add(self, block: Block) -> None:
        steps = block.steps
        peak = np.maximum(self._peak[steps], block.log_rates.max(axis=1, initial=-np.inf))
        rates = np.exp(block.log_rates - peak[:, None])
        if block.counts is not None:
            rates *= block.counts
        earlier = np.exp(self._peak[steps] - peak)
        weighted = np.einsum("psd,sd->sp", block.values, rates)
        self._peak[steps] = peak
        self._total[steps] = earlier * self._total[steps] + rates.sum(axis=1)
        self._weighted[steps] = earlier[:, None] * self._weighted[steps] + weighted

    @property
    def log_total(self) -> np.ndarray:
        """(K,): log Z, which is −∞ where nothing is at risk."""
        with np.errstate(divide="ignore"):
            return self._peak + np.log(self._total)

    @property
    def mean(self) -> np.ndarray:
        """(K, P): the statistics' mean, each member weighted by its rate."""
        return self._weighted / np.where(self._total > 0, self._total, 1.0)[:, None]
