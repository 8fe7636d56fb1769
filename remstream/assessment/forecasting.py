"""The likeliest next events after a history."""

import threading
from typing import Any

import numpy as np

from remstream.assessment.likeliest import STEP, Ranking, Shortlist, likeliest, likeliest_in
from remstream.assessment.rates import LARGEST_LOG_RATE, Members, Rates, with_whole_risk_set
from remstream.assessment.results import Prediction
from remstream.covariates import key_of, name_of
from remstream.documents import TIE, Document
from remstream.engine.likelihood.warmup import warm_up
from remstream.engine.snapshot import Snapshot
from remstream.engine.threads import alone
from remstream.errors import EstimationError, InputError, suggest
from remstream.events import Moment
from remstream.history import History
from remstream.kernels.codes import RECEIVES
from remstream.model.model import Model, whole_number
from remstream.reading import parse_time
from remstream.results import Estimates, Result

MOST_PREDICTED = 10_000
KEPT_AT_LEAST = 100  # of the overall ranking, so that most later questions need no search
MOST_CHOOSERS_AT_ONCE = 2_000  # standardising every sender's choice takes N² time
FIRST_SENDERS = 8


class Forecaster:
    """Predicts from one history and one fit, neither of which it changes.

    It keeps what it has prepared, so that later questions are quick. Threads may share it.
    """

    def __init__(self, model: Model, history: History, result: Result) -> None:
        self.model, self.history = model, history.with_declared_actors(model)
        self.sides: dict[str, Estimates] = result.sides
        self._outlooks: dict[Moment, _Outlook] = {}
        self._lock = threading.Lock()

    def predict(self, top: int = 10, sender: Any = None, at: Any = None) -> Prediction:
        """The `top` likeliest next events, of anyone or of one sender."""
        for estimates in self.sides.values():
            if estimates.reason:
                raise EstimationError(f"There are no estimates to predict with. {estimates.reason}")
        top, actor, moment = checked_question(self.model, self.history, top, sender, at)
        warm_up()
        with alone():  # a question must not queue behind a fit
            outlook = self._outlook(moment)
            ranking = outlook.overall(top) if actor is None else outlook.of_sender(actor, top)
        if ranking.log_total == -np.inf:
            who = "Nothing is" if actor is None else f"No event of {sender!r} is"
            raise InputError(
                f"{who} at risk at time {moment.plain()}. Check entries, exits and dyads."
            )
        has_rates = any(design.temporal for design in self.model.designs.values())
        warnings = [text for estimates in self.sides.values() for text in estimates.warnings]
        return Prediction(
            events=self._rows(ranking, has_rates),
            total_rate=_rate(ranking.log_total) if has_rates else None,
            at=moment.plain(),
            n_events=self.history.n_events,
            for_sender=None if sender is None else str(sender),
            time_unit=self.model.to_dict()["time_unit"] if moment.dated else None,
            warnings=list(dict.fromkeys(warnings)),
        )

    def _outlook(self, at: Moment) -> "_Outlook":
        """Keeps the outlook at the last event's time, and that of the latest other time asked."""
        with self._lock:
            if at not in self._outlooks:
                last = self.history.last
                if at != last:
                    self._outlooks = {t: each for t, each in self._outlooks.items() if t == last}
                self._outlooks[at] = _Outlook(self.model, self.history, self.sides, at)
            return self._outlooks[at]

    def _rows(self, ranking: Ranking, has_rates: bool) -> list[Document]:
        model, keys, rows = self.model, list(self.history.roster), []
        kinds = [design.risk_set for design in model.designs.values()]
        for sender, receiver, event_type, log_rate in zip(
            *ranking.members, ranking.log_rates, strict=True
        ):
            row: Document = {"sender": name_of(keys[sender], model.two_mode), "receiver": None}
            if kinds[-1].receivers_compete:
                row["receiver"] = name_of(keys[receiver], model.two_mode)
            if kinds[0].types and model.types:
                row["type"] = model.types[event_type]
            if has_rates:
                row["rate"] = _rate(log_rate)
            rows.append(row | {"probability": float(np.exp(log_rate - ranking.log_total))})
        return rows


def checked_question(
    model: Model, history: History, top: Any, sender: Any, at: Any
) -> tuple[int, int | None, Moment]:
    """How many events are wanted, the sender's position in the roster, and the time."""
    top, last = whole_number("top", top, 1, MOST_PREDICTED), history.last
    assert last is not None, "there are no estimates without events"
    moment = last if at is None else at
    if not isinstance(moment, Moment):
        try:
            moment = parse_time(at, timezone=model.timezone)
        except InputError as error:
            raise InputError(f"at: {error}") from None
    if moment.dated != last.dated or moment < last:
        raise InputError(
            f"at is {moment.plain()}; expected a time of the events' kind, not before the last of "
            f"them at {last.plain()}."
        )
    if sender is None:
        if list(model.designs) == ["receiver"]:
            raise InputError(
                "This model only says whom a sender chooses. Name the sender, or add a sender "
                "formula."
            )
        return top, None, moment
    key = key_of(str(sender), "sender", model.two_mode)
    if key not in history.roster:
        hint = suggest(str(sender), (name_of(each, model.two_mode) for each in history.roster))
        raise InputError(f"Unknown sender {sender!r}. {hint}Name one of the senders.")
    return top, history.roster[key], moment


def _rate(log_rate: float) -> float:
    return float(np.exp(min(log_rate, LARGEST_LOG_RATE)))


class _Outlook:
    """The risk sets of the next time point, if it came at one given time."""

    def __init__(
        self, model: Model, history: History, sides: dict[str, Estimates], at: Moment
    ) -> None:
        self.model, self.history, self.sides, self.at = model, history, sides, at
        self._snapshots: dict[str, Snapshot] = {}
        self._best: tuple[int, Ranking] | None = None
        self._preparing, self._searching = threading.Lock(), threading.Lock()

    def overall(self, top: int) -> Ranking:
        with self._searching:
            if self._best is None or self._best[0] < top:
                size = max(top, KEPT_AT_LEAST)
                self._best = size, self._search(size)
            return self._best[1].first(top)

    def of_sender(self, actor: int, top: int) -> Ranking:
        if TIE in self.sides:
            return self._dyads_of(actor, top)
        sender, log_rate = np.array([actor]), np.zeros(1)
        if "sender" in self.sides:
            rates = self._rates("sender")
            log_rate = rates.of(np.array([STEP]), rates.of_each_type(sender, sender))[1]
        shortlist = Shortlist(top)
        if "receiver" in self.sides:
            self._consider_choices(sender, log_rate, shortlist)
        else:
            shortlist.consider(Members(sender, sender, np.zeros_like(sender)), log_rate)
        return shortlist.ranking(log_rate[0] if len(shortlist.log_rates) else -np.inf)

    def _dyads_of(self, actor: int, top: int) -> Ranking:
        """An undirected dyad belongs to both its actors, and the one asked about is named first."""
        rates = self._rates(TIE)
        partners = rates.risk.having(RECEIVES)
        ends = np.full_like(partners, actor), partners
        members = rates.dyads(*(ends if self.model.directed else np.sort(ends, axis=0)))
        ranking = likeliest_in(rates, rates.in_blocks(STEP, members), top)
        senders, receivers, types = ranking.members
        others = np.where(senders == actor, receivers, senders)
        return ranking._replace(members=Members(np.full_like(others, actor), others, types))

    def _search(self, top: int) -> Ranking:
        if TIE in self.sides:
            return likeliest(self._rates(TIE), top)
        if "receiver" not in self.sides:
            return likeliest(self._rates("sender"), top)
        # No dyad is likelier than its sender, so the least likely senders need no visit.
        acting = likeliest(self._rates("sender"), len(self.history.roster))
        shortlist, begin = Shortlist(top), 0
        while begin < len(acting.log_rates) and acting.log_rates[begin] > shortlist.bar:
            some = slice(begin, 2 * begin + FIRST_SENDERS)
            senders, log_rates = acting.members.senders[some], acting.log_rates[some]
            order = np.argsort(senders)
            self._consider_choices(senders[order], log_rates[order], shortlist)
            begin = some.stop
        return shortlist.ranking(acting.log_total)

    def _consider_choices(
        self, senders: np.ndarray, log_rates: np.ndarray, shortlist: Shortlist
    ) -> None:
        """Shares each sender's rate among its receivers. `senders` must be sorted."""
        if len(self.history.roster) <= MOST_CHOOSERS_AT_ONCE:
            rates, steps = self._rates("receiver"), senders
        else:
            rates = Rates(self._snapshot("receiver", senders).part, self.sides["receiver"])
            steps = np.arange(len(senders))
        for block in rates.blocks(steps):
            totals = np.logaddexp.reduce(block.log_rates, axis=1)
            totals[totals == -np.inf] = 0.0  # this sender has nobody to choose
            shifts = log_rates[np.searchsorted(steps, block.steps)] - totals
            shortlist.consider(block.members, (block.log_rates + shifts[:, None]).ravel())

    def _rates(self, side: str) -> Rates:
        with self._preparing:
            if side not in self._snapshots:
                self._snapshots[side] = self._snapshot(side)
        return Rates(self._snapshots[side].part, self.sides[side])

    def _snapshot(self, side: str, senders: np.ndarray | None = None) -> Snapshot:
        design = self.model.designs[side]
        return with_whole_risk_set(
            self.model, lambda model: Snapshot.of(model, design, self.history, self.at, senders)
        )
