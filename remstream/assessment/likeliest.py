"""Finds the members of one risk set that have the highest rates, and the sum of all rates."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from remstream.assessment.rates import ROUNDING, Block, Members, Rates, RateSums
from remstream.history import pack
from remstream.kernels import codes
from remstream.terms.statistic import DependsOn

STEP = 0  # a snapshot of dyads or of senders has just one
FIRST_LEADERS = 8


class Ranking(NamedTuple):
    """Members from the likeliest down."""

    members: Members
    log_rates: np.ndarray
    log_total: float  # of all that competed, whether listed or not

    def first(self, count: int) -> "Ranking":
        return Ranking(self.members.part(slice(count)), self.log_rates[:count], self.log_total)


class Shortlist:
    """Keeps the best `size` members of those that it is shown, each once."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.members, self.log_rates = Members(*np.zeros((3, 0), np.int64)), np.zeros(0)

    @property
    def bar(self) -> float:
        """The η that a member must beat to get on the list."""
        return self.log_rates[-1] + ROUNDING if len(self.log_rates) == self.size else -np.inf

    def consider(self, members: Members, log_rates: np.ndarray) -> None:
        better = np.flatnonzero(log_rates > self.bar)
        if not len(better):
            return
        if len(better) > self.size:
            better = better[np.argpartition(-log_rates[better], self.size - 1)[: self.size]]
        joined = np.hstack([self.members, members.part(better)])
        joined, distinct = np.unique(joined, axis=1, return_index=True)
        log_rates = np.concatenate([self.log_rates, log_rates[better]])[distinct]
        order = np.argsort(-np.round(log_rates / ROUNDING), kind="stable")[: self.size]
        self.members, self.log_rates = Members(*joined[:, order]), log_rates[order]

    def consider_all(self, blocks: Iterable[Block]) -> None:
        for block in blocks:
            self.consider(block.members, block.log_rates.ravel())

    def ranking(self, log_total: float) -> Ranking:
        return Ranking(self.members, self.log_rates, float(log_total))


def likeliest(rates: Rates, top: int) -> Ranking:
    """The best of a whole risk set of dyads or of senders, by the quickest way that is exact."""
    if _is_additive(rates):
        return _among_leaders(rates, top)
    return likeliest_in(rates, rates.blocks(np.array([STEP])), top)


def likeliest_in(rates: Rates, blocks: Iterable[Block], top: int) -> Ranking:
    """The best of these blocks, and the sum over them."""
    sums, shortlist = RateSums(1, len(rates.estimates.names)), Shortlist(top)
    # An example stands for many untracked dyads. Undirected ones have two, one from each end.
    examples = Shortlist(2 * top)
    for block in blocks:
        sums.add(block)
        (shortlist if block.counts is None else examples).consider_all([block])
    if len(examples.log_rates):
        _expand_examples(rates, examples, shortlist)
    return shortlist.ranking(sums.log_total[STEP])


def _expand_examples(rates: Rates, examples: Shortlist, shortlist: Shortlist) -> None:
    """Shows the shortlist the untracked dyads behind each example, while they can enter."""
    sending, receiving = rates.groups(STEP, codes.SENDS), rates.groups(STEP, codes.RECEIVES)
    tracked = pack(*rates.slots)
    for sender, receiver, event_type, log_rate in zip(
        *examples.members, examples.log_rates, strict=True
    ):
        if log_rate <= shortlist.bar:
            return
        senders = np.flatnonzero(sending.of_actor == sending.of_actor[sender])
        receivers = np.flatnonzero(receiving.of_actor == receiving.of_actor[receiver])
        for members in rates.between(senders, receivers):
            dyads = pack(members.senders, members.receivers)
            found = tracked[np.minimum(np.searchsorted(tracked, dyads), len(tracked) - 1)]
            alike = members.part((found != dyads) & (members.types == event_type))
            shortlist.consider(alike, np.full(len(alike.senders), log_rate))
            if log_rate <= shortlist.bar:
                break


def _is_additive(rates: Rates) -> bool:
    """Whether an untracked dyad's η is a sum of parts for sender, receiver and their classes."""
    batch = rates.batch
    return (
        rates.has_background
        and batch.classes is not None
        and DependsOn.ANYTHING not in batch.compiled.likelihood.kinds
        and not rates.estimates.random_effects  # the engine's total would leave them out
    )


def _among_leaders(rates: Rates, top: int) -> Ranking:
    """Looks only at tracked dyads, at those that shifts touch, and between the leading actors.

    Within a class, senders have the same order whoever receives, and receivers likewise. So the
    best untracked dyads lie between the leaders of the classes.
    """
    shortlist = Shortlist(top)
    shortlist.consider_all(rates.in_blocks(STEP, rates.tracked))

    def consider_between(senders: np.ndarray, receivers: np.ndarray) -> None:
        for members in rates.between(senders, receivers):
            shortlist.consider_all(rates.in_blocks(STEP, members))

    senders, receivers = rates.present(STEP, codes.SENDS), rates.present(STEP, codes.RECEIVES)
    log, in_shifts = rates.batch.log, np.zeros(rates.risk.n_actors, bool)
    if DependsOn.SHIFT in rates.batch.compiled.likelihood.kinds:
        previous = log.part(log.point == log.point[-1])
        in_shifts[previous.sender] = in_shifts[previous.receiver] = True
    consider_between(senders[in_shifts[senders]], receivers)
    consider_between(senders, receivers[in_shifts[receivers]])
    senders, receivers = senders[~in_shifts[senders]], receivers[~in_shifts[receivers]]
    if len(senders) and len(receivers):
        sending = _places(rates, senders, np.full_like(senders, receivers[0]), senders)
        receiving = _places(rates, np.full_like(receivers, senders[0]), receivers, receivers)
        n_leaders = FIRST_LEADERS
        while True:
            consider_between(senders[sending < n_leaders], receivers[receiving < n_leaders])
            best_left_out = max(
                _best_untracked(rates, senders[sending >= n_leaders], receivers[receiving == 0]),
                _best_untracked(rates, senders[sending == 0], receivers[receiving >= n_leaders]),
            )
            if best_left_out <= shortlist.bar:
                break
            n_leaders *= 2
    return shortlist.ranking(rates.part.step_rates(rates.estimates.estimate).log_total[STEP])


def _places(
    rates: Rates, senders: np.ndarray, receivers: np.ndarray, actors: np.ndarray
) -> np.ndarray:
    """Each actor's place within its class, from 0, by its dyad's η; the best over the types."""
    assert rates.batch.classes is not None
    log_rates = rates.if_untracked(STEP, rates.of_each_type(senders, receivers))[1]
    classes = rates.batch.classes.of_actor[actors]
    places = np.full(len(actors), len(actors))
    for of_type in log_rates.reshape(len(actors), -1).T:
        order = np.lexsort((-of_type, classes))
        own = np.arange(len(actors)) - np.searchsorted(classes[order], classes[order])
        places[order] = np.minimum(places[order], own)
    return places


def _best_untracked(rates: Rates, senders: np.ndarray, receivers: np.ndarray) -> float:
    pairs = np.repeat(senders, len(receivers)), np.tile(receivers, len(senders))
    return rates.if_untracked(STEP, rates.of_each_type(*pairs))[1].max(initial=-np.inf)
