"""Where a model's controls are drawn: wherever its terms can make rates high.

Any shares give an unbiased sum, as long as one stratum reaches the whole risk set. Good ones give a
precise sum. They follow the terms alone, so that the draws stay the same for all coefficients.
"""

import numpy as np

from remstream.engine.replay.prepared_batch import PreparedBatch
from remstream.kernels.sampling.draw_counts import (
    LATEST,
    PREVIOUS,
    RECEIVED,
    RECEIVERS,
    RECENT,
    SENDERS,
    SENT,
    Frame,
)
from remstream.kernels.sampling.draw_strata import (
    EVEN,
    GIVEN,
    LISTED,
    PAIR,
    PAST_EVENT,
    TABLED,
    TO_LATEST,
    TO_PARTNER,
    TO_PARTNERS_PARTNER,
    Strata,
)
from remstream.terms.families.counts import OnWeights
from remstream.terms.families.levels import Since
from remstream.terms.families.paths import Paths
from remstream.terms.families.ranks import Rank
from remstream.terms.families.recency import Recency
from remstream.terms.families.shifts import Shift

# The pools of past senders and receivers, in the order of their numbers in the kernel.
(SENDER, RECEIVER, A, B, LATEST_SENDER, LATEST_RECEIVER, RECENT_SENDER, RECENT_RECEIVER) = range(8)

Shares = dict[tuple[int, int, int], float]
"""For each kind of stratum with its first and second pool, a relative share of the draws."""


def strata_of(batch: PreparedBatch, frame: Frame) -> Strata:
    if frame.holds == SENDERS:
        shares = {(PAIR, pool, GIVEN): share for pool, share in _pools(batch, SENDER).items()}
    elif frame.holds == RECEIVERS:
        shares = {(PAIR, GIVEN, pool): share for pool, share in _pools(batch, RECEIVER).items()}
        shares[TO_PARTNER, GIVEN, 0] = 4
        shares |= {(TO_LATEST, GIVEN, role): 1 for role in _ranked_roles(batch)}
        if _has(batch, Paths):
            shares[TO_PARTNERS_PARTNER, GIVEN, 0] = 2
    else:
        shares = _of_dyads(batch, frame)
    if batch.model.two_mode:
        shares = {stratum: share for stratum, share in shares.items() if _keeps_modes(*stratum)}
    kind, first, second = np.array(list(shares), np.int64).T.copy()
    return Strata(kind, first, second, np.array(list(shares.values())) / sum(shares.values()))


def favours_the_busiest(batch: PreparedBatch) -> bool:
    """Unless its log is taken, a count raises rates so steeply that a few links carry the sum."""
    counts = [each for each in batch.design.statistics if isinstance(each, OnWeights)]
    return batch.risk.of_dyads and any(each.scaling in ("none", "std") for each in counts)


def _has(batch: PreparedBatch, family: type) -> bool:
    return any(isinstance(statistic, family) for statistic in batch.design.statistics)


def _ranked_roles(batch: PreparedBatch) -> list[int]:
    """The sender's roles in the events by which terms rank its partners."""
    names = {each.name for each in batch.design.statistics if isinstance(each, Rank)}
    roles = {"rrankSend": SENT, "rrankReceive": RECEIVED}
    return [role for name, role in roles.items() if name in names]


def _fades(batch: PreparedBatch) -> bool:
    """Whether recent events count for more than old ones."""
    memories = [statistic.memory for statistic in batch.design.statistics]
    forgets = any(memory.ages or memory.decays for memory in memories)
    return forgets or _has(batch, Recency) or _has(batch, Since)


def _pools(batch: PreparedBatch, own: int) -> dict[int, float]:
    """For actors who compete as a SENDER or as a RECEIVER."""
    other = RECEIVER if own == SENDER else SENDER
    pools: dict[int, float] = {EVEN: 3, own: 3, other: 1}
    if not batch.design.temporal:  # where a large time point's actors are not all certain
        pools |= {A: 0.25, B: 0.25}
    if _fades(batch):
        pools |= dict.fromkeys([LATEST_SENDER, LATEST_RECEIVER, RECENT_SENDER, RECENT_RECEIVER], 1)
    return pools


def _of_dyads(batch: PreparedBatch, frame: Frame) -> Shares:
    shares: Shares = {
        (LISTED, 0, 0) if len(frame.listed) else (PAIR, EVEN, EVEN): 3,
        (PAIR, SENDER, EVEN): 1,
        (PAIR, EVEN, RECEIVER): 0.5,
        (PAIR, SENDER, RECEIVER): 3,
        (TO_PARTNER, SENDER, 0): 3,
        (TO_PARTNER, EVEN, 0): 0.5,
    }
    if not batch.design.temporal:  # where a large time point's dyads are not all certain
        shares[PAST_EVENT, PREVIOUS, 0] = 0.5
    if _has(batch, Rank):  # every actor has a first partner, however few their events
        shares[TO_PARTNER, EVEN, 0] = 2
    for role in _ranked_roles(batch):
        shares |= {(TO_LATEST, EVEN, role): 3, (TO_LATEST, SENDER, role): 3}
    if _has(batch, Paths):
        shares[TO_PARTNERS_PARTNER, SENDER, 0] = 2
    if len(frame.tabled):
        shares[TABLED, 0, 0] = 2
    if _fades(batch):
        shares |= {
            (PAST_EVENT, LATEST, 0): 1.5,
            (PAST_EVENT, RECENT, 0): 2,
            (PAIR, RECENT_SENDER, RECENT_RECEIVER): 1,
            (TO_PARTNER, LATEST_SENDER, 0): 0.5,
            (PAIR, LATEST_SENDER, EVEN): 0.5,
            (PAIR, EVEN, LATEST_RECEIVER): 0.5,
        }
    return shares | _of_wide_shifts(batch)


def _of_wide_shifts(batch: PreparedBatch) -> Shares:
    """A shift to or from a third party raises the rates of a whole row or column of dyads."""
    letters = {each.letters for each in batch.design.statistics if isinstance(each, Shift)}
    if "XY" in letters:  # it sets apart all that the other four cover
        letters |= {"AY", "BY", "XA", "XB"}
    if "AY" in letters and not batch.model.directed:
        letters.add("BY")
    shares: Shares = {}
    for shift, pool in (("AY", A), ("BY", B)):
        if shift in letters:
            shares |= {(PAIR, pool, EVEN): 0.5, (PAIR, pool, RECEIVER): 0.5}
            shares[TO_PARTNER, pool, 0] = 1
            shares |= {(TO_LATEST, pool, role): 1 for role in _ranked_roles(batch)}
    for shift, pool in (("XA", A), ("XB", B)):
        if shift in letters:
            shares |= {(PAIR, EVEN, pool): 0.5, (PAIR, SENDER, pool): 0.5}
    return shares


def _keeps_modes(kind: int, first: int, second: int) -> bool:
    """Whether a stratum draws its senders from senders, and its receivers from receivers."""
    senders = (EVEN, GIVEN, SENDER, A, LATEST_SENDER, RECENT_SENDER)
    receivers = (EVEN, GIVEN, RECEIVER, B, LATEST_RECEIVER, RECENT_RECEIVER)
    if kind == PAIR:
        return first in senders and second in receivers
    if kind in (TO_PARTNER, TO_LATEST):
        return first in senders
    return kind != TO_PARTNERS_PARTNER
