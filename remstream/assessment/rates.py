"""The fitted log rate η of every member of a risk set, in pieces, so that memory is not N².

The engine sums over waits and gives mean statistics. Ranks and lists of the likeliest events need
the rates one by one, and get them here as `RateTable`s. In a large network most dyads are
untracked: they have no history of their own, so η(s, r) = a(s) + b(r) within a class of receivers.
A `RateGrid` holds those dyads as the two vectors a and b.
"""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, TypeVar

import numpy as np

from remstream.arrays import group_positions
from remstream.covariates import name_of
from remstream.engine.likelihood.full_riskset import BatchLikelihood
from remstream.engine.program import Program
from remstream.errors import TooLargeError
from remstream.history import pack, unpack
from remstream.kernels import codes
from remstream.model.design import Design
from remstream.model.model import Model
from remstream.results import Estimates
from remstream.terms.statistic import ANY, Of, Statistic, Term, Writer

Part = TypeVar("Part", bound=BatchLikelihood | None)

ROUNDING = 1e-10  # two values of η that differ by less are equal
LARGEST_LOG_RATE = 230.0  # rates are reported up to about 1e100, so that JSON stays finite
ROWS_AT_ONCE = 1 << 13


def rate_of(log_rates: np.ndarray | float) -> np.ndarray:
    return np.asarray(np.exp(np.fmin(log_rates, LARGEST_LOG_RATE)))


class Members(NamedTuple):
    """Members of a risk set, as positions in the roster and in the model's types."""

    senders: np.ndarray
    receivers: np.ndarray
    types: np.ndarray

    def part(self, which: slice | np.ndarray) -> "Members":
        return Members(*(column[which] for column in self))


NOBODY = Members(*np.zeros((3, 0), np.int64))


class RateTable(NamedTuple):
    """D members of the risk set at each of S steps."""

    steps: np.ndarray  # (S,)
    members: Members  # (S × D,)
    log_rates: np.ndarray  # (S, D): η, or −∞ for one that is not at risk

    @property
    @np.errstate(divide="ignore")
    def log_totals(self) -> np.ndarray:
        """(S,): log Σ exp(η), without overflow."""
        peaks = np.nan_to_num(self.log_rates.max(axis=1, initial=-np.inf), neginf=0.0)
        return np.asarray(peaks + np.log(np.exp(self.log_rates - peaks[:, None]).sum(axis=1)))

    def n_above(self, row: int, bar: float) -> float:
        """How many members have an η above the bar, at the step in this row."""
        return int(np.count_nonzero(self.log_rates[row] > bar))

    def best(self, count: int, bar: float) -> tuple[Members, np.ndarray]:
        """Members above the bar, among which are the best `count` of those, and their η."""
        above = np.flatnonzero(self.log_rates > bar)
        return self.members.part(above), self.log_rates.ravel()[above]


class RateGrid(NamedTuple):
    """The untracked dyads of one type, from all senders to one class of receivers, at one step."""

    steps: np.ndarray  # (1,)
    senders: np.ndarray
    receivers: np.ndarray
    type: int
    a: np.ndarray  # for each sender
    b: np.ndarray  # for each receiver, falling
    holes: tuple[np.ndarray, np.ndarray]  # the positions in a and b of the tracked pairs
    copies: int  # how often the grids hold each dyad: twice if it is undirected

    @property
    @np.errstate(divide="ignore")
    def log_totals(self) -> np.ndarray:
        """(1,): the log of Σ exp(a) × Σ exp(b), less the holes."""
        a, b = np.exp(self.a - self.a.max()), np.exp(self.b - self.b[0])
        total = max(a.sum() * b.sum() - a[self.holes[0]] @ b[self.holes[1]], 0) / self.copies
        return np.array([np.log(total) + self.a.max() + self.b[0]])

    def n_above(self, row: int, bar: float) -> float:
        margins = self.a - bar
        in_holes = np.count_nonzero(-self.b[self.holes[1]] < margins[self.holes[0]])
        return float(np.searchsorted(-self.b, margins).sum() - in_holes) / self.copies

    def best(self, count: int, bar: float) -> tuple[Members, np.ndarray]:
        if self.a.max() + self.b[0] <= bar:
            return NOBODY, np.zeros(0)
        # The dyad from the i-th best sender to the j-th best receiver has i × j cells at or above
        # it, so it can be among the best k cells only if i × j ≤ k.
        order = np.argsort(-self.a)
        n_cells = self.copies * count + len(self.holes[0])
        widths = np.searchsorted(-self.b, self.a[order] - bar)
        rows, j = group_positions(np.minimum(widths, n_cells // np.arange(1, len(order) + 1)))
        untracked = ~np.isin(pack(order[rows], j), pack(*self.holes))
        i, j = order[rows[untracked]], j[untracked]
        ends = np.array([self.senders[i], self.receivers[j]])
        dyads, first = np.unique(
            pack(*(ends if self.copies == 1 else np.sort(ends, axis=0))), return_index=True
        )
        members = Members(*unpack(dyads), np.full(len(dyads), self.type))
        return members, (self.a[i] + self.b[j])[first]


@dataclass(frozen=True)
class FittedEffect(Statistic):
    """An actor's estimated random effect as an offset, so that the engine's sums include it."""

    TERMS: ClassVar = {
        "sender": Term(Of.SENDER, ANY, ""),
        "receiver": Term(Of.RECEIVER, ANY, ""),
        "actor": Term(Of.BOTH, ANY, ""),
    }

    def emit(self, out: Writer, target: int) -> None:
        row = out.layout.actors(self)
        out.emit(codes.RECEIVER if self.of is Of.RECEIVER else codes.SENDER, target, row)
        if self.of is Of.BOTH:
            out.combine(codes.ADD, target, codes.RECEIVER, row)


def as_fitted(
    model: Model, side: str, estimates: Estimates, prepare: Callable[[Model, Design], Part]
) -> Part:
    """Prepares one side with its random effects, over the whole risk set even if it was sampled.

    A sampled model stays sampled only if it is too large for that.
    """
    design, random = model.designs[side], estimates.random_effects or {}
    effects = {FittedEffect(who): each["effects"] for who, each in random.items()}
    design = replace(design, offsets=(*design.offsets, *effects))
    exact = copy.copy(model)
    exact.sample = None
    try:
        part = prepare(exact, design)
    except TooLargeError:
        if model.sample is None:
            raise
        part = prepare(model, design)
    if part is not None:
        batch = part.batch
        for effect, by_name in effects.items():
            values = [by_name.get(name_of(key, model.two_mode), 0.0) for key in batch.risk.roster]
            batch.start.actor_rows[batch.compiled.layout.actors(effect), :-1] = values
    return part


class Rates:
    """Reads fitted rates at steps that never go back. Each thread needs its own."""

    def __init__(self, part: BatchLikelihood, beta: np.ndarray) -> None:
        self.batch, self.risk, self.beta = part.batch, part.batch.risk, beta
        self.replay = part.replay()
        # A sampled model counts triads for the dyads asked about, in place of tracking them.
        self.counts_paths = codes.PATHS in self.batch.compiled.single.instructions[:, 0]

    def of(self, steps: np.ndarray, members: Members) -> np.ndarray:
        """The η of members, each at its own step; −∞ for those not at risk."""
        rows = self.replay.statistics(steps, *members)
        return np.where(rows.at_risk, rows.predictor(self.beta), -np.inf)

    def table(self, steps: np.ndarray, members: Members) -> RateTable:
        """The same members at each of the steps. Where receivers are chosen, the sender varies."""
        shape = len(steps), len(members.senders)
        members = Members(*(np.tile(column, len(steps)) for column in members))
        each_step = np.repeat(steps, shape[1])
        if not self.risk.kind.senders_compete:
            members = members._replace(senders=self.batch.timeline.choosers[each_step])
        return RateTable(steps, members, self.of(each_step, members).reshape(shape))

    def pieces(self, steps: np.ndarray) -> Iterator[RateTable | RateGrid]:
        """The whole risk set of each of these rising steps. A choice stays in one table."""
        risk = self.risk
        if not risk.of_dyads or self.n_members <= ROWS_AT_ONCE:
            choices = risk.having(codes.RECEIVES)  # `table` puts the chooser in
            ends = risk.members() if risk.kind.senders_compete else (choices, choices)
            everyone, at_once = self.of_each_type(*ends), 1 + ROWS_AT_ONCE // max(self.n_members, 1)
            for begin in range(0, len(steps), at_once):
                yield self.table(steps[begin : begin + at_once], everyone)
            return
        for step in steps[:, None]:
            classes = self._classes(step)
            for members in [self._tracked] if classes else self._all_dyads():
                for begin in range(0, len(members.senders), ROWS_AT_ONCE):
                    yield self.table(step, members.part(slice(begin, begin + ROWS_AT_ONCE)))
            for receivers in classes:
                yield from (self._grid(step, receivers, each) for each in risk.types)

    def n_read(self, step: np.ndarray) -> int:
        """About how many members `pieces` reads for one step."""
        classes = self._classes(step)
        in_grids = len(classes) * self.risk.n_actors * len(self.risk.types)
        return len(self._tracked.senders) + in_grids if classes else self.n_members

    def sent_by(self, actor: int) -> Members:
        """One actor's dyads. An undirected dyad belongs to both its actors."""
        partners = self.risk.having(codes.RECEIVES)
        ends = np.array([np.full_like(partners, actor), partners])
        return self.of_each_type(*(ends if self.batch.model.directed else np.sort(ends, axis=0)))

    def of_each_type(self, senders: np.ndarray, receivers: np.ndarray) -> Members:
        types = self.risk.types
        repeated = np.repeat(senders, len(types)), np.repeat(receivers, len(types))
        return Members(*repeated, np.tile(types, len(senders)))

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

    def _all_dyads(self) -> Iterator[Members]:
        """A few senders' dyads at a time; or all that are listed, since those are tracked."""
        if self.risk.listed is not None:
            yield self._tracked
            return
        senders, receivers = self.risk.having(codes.SENDS), self.risk.having(codes.RECEIVES)
        at_once = max(1, ROWS_AT_ONCE // len(receivers))
        for begin in range(0, len(senders), at_once):
            some = senders[begin : begin + at_once]
            yield self._dyads(np.repeat(some, len(receivers)), np.tile(receivers, len(some)))

    def _dyads(self, senders: np.ndarray, receivers: np.ndarray) -> Members:
        kept = self.risk.can_hold(senders, receivers)
        kept &= self.batch.model.directed | (senders <= receivers)
        return self.of_each_type(senders[kept], receivers[kept])

    @cached_property
    def _tracked(self) -> Members:
        index = self.batch.index
        senders = np.repeat(np.arange(self.risk.n_actors), np.diff(index.start))
        return self._dyads(senders, index.partner.astype(np.int64))

    @cached_property
    def _mixed_rows(self) -> list[int]:
        """The receivers' values that some term combines with a value of the sender."""
        compiled, rows = self.batch.compiled, set()
        design = compiled.design
        for factors in [*design.coefficients, *((offset,) for offset in design.offsets)]:
            own = tuple(each for each in factors if (each,) in compiled.single.columns)
            program = Program([own], compiled.layout, self.batch.model.directed)
            operations, read = program.instructions[:, 0], program.instructions[:, 2]
            if codes.SENDER in operations:
                rows |= set(read[operations == codes.RECEIVER].tolist())
        return sorted(rows)

    def _classes(self, step: np.ndarray) -> list[np.ndarray]:
        """The receivers, grouped by their `_mixed_rows`; none if grids would be wrong or slower."""
        is_whole = self.risk.of_dyads and self.risk.listed is None
        if not is_whole or self.counts_paths or not self.batch.sizes[step[0]]:
            return []
        anyone = np.zeros(1, np.int64)
        self.replay.reader.raw(step, anyone, anyone)  # brings the state up to this step
        receivers = self._present(codes.RECEIVES)
        values = self.replay.reader.state.actor_rows[[codes.ABSENT, *self._mixed_rows]]
        receivers = receivers[np.lexsort(values[:, receivers])]
        cuts = 1 + np.flatnonzero((values[:, receivers[1:]] != values[:, receivers[:-1]]).any(0))
        pays = (len(cuts) + 1) * ROWS_AT_ONCE < self.n_members
        return np.split(receivers, cuts) if pays else []

    def _present(self, role: int) -> np.ndarray:
        absent = self.replay.reader.state.actor_rows[codes.ABSENT, :-1] > 0
        return np.flatnonzero((self.risk.roles & role > 0) & ~absent)

    def _grid(self, step: np.ndarray, receivers: np.ndarray, event_type: int) -> RateGrid:
        """With s₀ and r₀ any sender and receiver, a(s) = η(s, r₀), b(r) = η(s₀, r) − η(s₀, r₀)."""
        senders, index = self._present(codes.SENDS), self.batch.index
        blank = copy.copy(self.replay)  # reads every dyad as if it were untracked
        blank.reader = copy.copy(blank.reader)
        blank.reader.index = index._replace(start=0 * index.start, plane=index.plane[:0])
        count = len(senders) + len(receivers)
        log_rates = blank.statistics(
            np.repeat(step, count),
            np.append(senders, np.full_like(receivers, senders[0])),
            np.append(np.full_like(senders, receivers[0]), receivers),
            np.full(count, event_type),
        ).predictor(self.beta)
        a, b = log_rates[: len(senders)], np.nan_to_num(log_rates[len(senders) :] - log_rates[0])
        order = np.argsort(-b)
        receivers = receivers[order]

        # A dyad is tracked with its reverse, so a receiver's partners are its tracked senders.
        j, place = group_positions(np.diff(index.start)[receivers])
        position = np.full(self.risk.n_actors, -1)
        position[senders] = np.arange(len(senders))
        i = position[index.partner[index.start[receivers][j] + place]]
        copies = 1 if self.batch.model.directed else 2
        return RateGrid(
            step, senders, receivers, event_type, a, b[order], (i[i >= 0], j[i >= 0]), copies
        )
