"""The likeliest next events after a history."""

import threading
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from remstream.assessment.candidates import read_candidates, score_candidates
from remstream.assessment.rates import (
    NOBODY,
    ROUNDING,
    Members,
    RateGrid,
    Rates,
    RateTable,
    as_fitted,
    rate_of,
)
from remstream.assessment.results import Prediction
from remstream.covariates import key_of, name_of
from remstream.documents import END, START, TIE, Document
from remstream.engine.likelihood.full_riskset import BatchLikelihood
from remstream.engine.likelihood.warmup import warm_up
from remstream.engine.snapshot import Snapshot
from remstream.engine.threads import alone
from remstream.errors import EstimationError, InputError, suggest
from remstream.events import Events, Moment
from remstream.history import History
from remstream.limits import MAX_PREDICTED
from remstream.model.design import Design
from remstream.model.model import Model, whole_number
from remstream.progress import Progress, silent
from remstream.reading import parse_time
from remstream.results import Estimates, Result

NOW = np.zeros(1, np.int64)  # the one step of a snapshot of dyads or of senders


class Ranking(NamedTuple):
    """Members from the likeliest down."""

    members: Members = NOBODY
    log_rates: np.ndarray = np.zeros(0)
    log_total: float = -np.inf  # of all that competed, whether listed or not

    def bar(self, top: int) -> float:
        """The η that a member must beat to be among the first `top`."""
        return self.log_rates[top - 1] + ROUNDING if len(self.log_rates) >= top else -np.inf

    def first(self, top: int) -> "Ranking":
        return Ranking(self.members.part(slice(top)), self.log_rates[:top], self.log_total)

    def joined(self, piece: RateTable | RateGrid, top: int) -> "Ranking":
        """The best `top` of this ranking and of that piece, each once."""
        members, log_rates = piece.best(top, self.bar(top))
        if not len(log_rates):
            return self
        best = np.argsort(-log_rates, kind="stable")[:top]
        both = np.hstack([self.members, members.part(best)])
        both, distinct = np.unique(both, axis=1, return_index=True)
        log_rates = np.append(self.log_rates, log_rates[best])[distinct]
        order = np.argsort(-np.round(log_rates / ROUNDING), kind="stable")
        return Ranking(Members(*both[:, order]), log_rates[order], self.log_total).first(top)


class Forecaster:
    """Predicts from one history and one fit, neither of which it changes.

    It keeps what it has prepared, so that later questions are quick. Threads may share it.
    """

    def __init__(self, model: Model, history: History, result: Result) -> None:
        self.model, self.history = model, history.with_declared_actors(model)
        self.sides: dict[str, Estimates] = result.sides
        for estimates in self.sides.values():
            if estimates.reason:
                raise EstimationError(f"There are no estimates to predict with. {estimates.reason}")
        self._outlooks: dict[Moment, _Outlook] = {}
        self._lock = threading.Lock()

    def predict(self, top: int = 10, sender: Any = None, at: Any = None) -> Prediction:
        """The `top` likeliest next events, of anyone or of one sender."""
        top, actor, moment = checked_question(self.model, self.history, top, sender, at)
        warm_up()
        with alone():  # a question must not queue behind a fit
            outlook = self._outlook(moment)
            ranking = outlook.overall(top) if actor is None else outlook.of_sender(actor, top)
            ends = outlook.ends(actor, top) if self.model.has_durations else None
        if ranking.log_total == -np.inf and ends is None:
            who = "Nothing is" if actor is None else f"No event of {sender!r} is"
            raise InputError(
                f"{who} at risk at time {moment.plain()}. Check entries, exits and dyads."
            )
        has_rates = any(design.temporal for design in self.model.designs.values())
        return self._prediction(
            self._rows(ranking, has_rates, self.model.riskset_by_type),
            total_rate=float(rate_of(ranking.log_total)) if has_rates else None,
            at=moment.plain(),
            for_sender=None if sender is None else str(sender),
            ends=ends and self._rows(ends, has_rates, by_type=False),
            total_end_rate=ends and float(rate_of(ends.log_total)),
        )

    def score(
        self, candidates: Events, past: Iterable[Events] | None, progress: Progress = silent
    ) -> Prediction:
        """Scores given events. `past` has all the history's events, if they are kept."""
        history, last = self.history, self.history.last
        assert last is not None, "there are no estimates without events"
        if candidates.moment(0) >= last:
            past = []
        elif past is None:
            raise InputError(
                f"A candidate at {candidates.moment(0).plain()} is older than the last event, at "
                f"{last.plain()}, and this stream keeps no events. Use pooling='exact'."
            )
        else:
            history = History()
        warm_up(progress)
        rows = score_candidates(candidates, self.model, self.sides, history, past, progress)
        prediction = self._prediction(rows, total_rate=None, at=None)
        if outside := [row for row in rows if row["rank"] is None]:
            prediction.warnings.append(
                f"{len(outside):,} of the candidates are not at risk at their times, and have no "
                f"rank; the first is from {outside[0]['sender']!r} to {outside[0]['receiver']!r}. "
                "Check their names and types, entries and exits, and the dyads allowed."
            )
        return prediction

    def _prediction(self, rows: list[Document], **fields: Any) -> Prediction:
        warnings = [text for estimates in self.sides.values() for text in estimates.warnings]
        return Prediction(
            events=rows,
            n_events=self.history.n_events,
            time_unit=self.model.to_dict()["time_unit"] if self.history.dated else None,
            warnings=list(dict.fromkeys(warnings)),
            **fields,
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

    def _rows(self, ranking: Ranking, has_rates: bool, by_type: bool) -> list[Document]:
        model, keys, rows = self.model, list(self.history.roster), []
        for sender, receiver, event_type, log_rate in zip(
            *ranking.members, ranking.log_rates, strict=True
        ):
            row: Document = {"sender": name_of(keys[sender], model.two_mode), "receiver": None}
            if list(model.designs) != ["sender"]:
                row["receiver"] = name_of(keys[receiver], model.two_mode)
            if by_type and model.types:
                row["type"] = model.types[event_type]
            if has_rates:
                row["rate"] = float(rate_of(log_rate))
            rows.append(row | {"probability": float(np.exp(log_rate - ranking.log_total))})
        return rows


def checked_question(
    model: Model, history: History, top: Any, sender: Any, at: Any
) -> tuple[int, int | None, Moment]:
    """How many events are wanted, the sender's position in the roster, and the time."""
    top, moment = whole_number("top", top, 1, MAX_PREDICTED), _checked_time(model, history, at)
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


def checked_candidates(
    model: Model, history: History, candidates: Any, sender: Any, at: Any
) -> Events:
    """The candidates, read. Those without times come just after `at`, as a next event would."""
    found, moment = read_candidates(candidates, model), _checked_time(model, history, at)
    if sender is not None or (at is not None and found.timed):
        raise InputError("Candidates name their own senders and times. Leave out sender and at.")
    if not found.timed:
        time, remainder = (np.full(len(found), each) for each in moment[:2])
        return replace(found, time=time, remainder=np.nextafter(remainder, 1), dated=moment.dated)
    if found.dated != moment.dated:
        kind = "date-times" if moment.dated else "numbers"
        raise InputError(f"The events' times are {kind}. Give the candidates' as {kind} too.")
    return found


def _checked_time(model: Model, history: History, at: Any) -> Moment:
    last = history.last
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
    return moment


class _Outlook:
    """The risk sets of the next time point, if it came at one given time."""

    def __init__(
        self, model: Model, history: History, sides: dict[str, Estimates], at: Moment
    ) -> None:
        self.model, self.history, self.sides, self.at = model, history.until(at), sides, at
        self.first = next(iter(model.designs))  # the side that says who acts
        self._parts: dict[str, BatchLikelihood] = {}
        self._best = 0, Ranking()
        self._preparing, self._searching = threading.Lock(), threading.Lock()

    def overall(self, top: int) -> Ranking:
        with self._searching:
            if self._best[0] < top:
                self._best = top, self._search(top)
            return self._best[1].first(top)

    def of_sender(self, actor: int, top: int) -> Ranking:
        sender = np.array([actor])
        if self.first in (TIE, START):
            return self._dyads_of(self.first, actor, top)
        acting = RateTable(NOW, Members(sender, sender, NOW), np.zeros((1, 1)))
        if "sender" in self.sides:
            acting = self._rates("sender").table(NOW, acting.members)
        if "receiver" not in self.sides:
            return _likeliest([acting], top)
        return _likeliest(self._choices(sender, acting.log_rates[0]), top)

    def ends(self, actor: int | None, top: int) -> Ranking:
        return self._likeliest_of(END, top) if actor is None else self._dyads_of(END, actor, top)

    def _dyads_of(self, side: str, actor: int, top: int) -> Ranking:
        """If they are undirected, this actor is named first."""
        rates = self._rates(side)
        ranking = _likeliest([rates.table(NOW, rates.sent_by(actor))], top)
        senders, receivers, types = ranking.members
        others = np.where(senders == actor, receivers, senders)
        return ranking._replace(members=Members(np.full_like(others, actor), others, types))

    def _search(self, top: int) -> Ranking:
        if "receiver" not in self.sides:
            return self._likeliest_of(self.first, top)
        # No dyad is likelier than its sender, so the least likely senders need no visit.
        acting = self._likeliest_of("sender", len(self.history.roster))
        ranking, begin = Ranking(log_total=acting.log_total), 0
        while begin < len(acting.log_rates) and acting.log_rates[begin] > ranking.bar(top):
            some = slice(begin, 2 * begin + top)
            senders, log_rates = acting.members.senders[some], acting.log_rates[some]
            order = np.argsort(senders)
            for table in self._choices(senders[order], log_rates[order]):
                ranking = ranking.joined(table, top)
            begin = some.stop
        return ranking

    def _likeliest_of(self, side: str, top: int) -> Ranking:
        return _likeliest(self._rates(side).pieces(NOW), top)

    def _choices(self, senders: np.ndarray, log_rates: np.ndarray) -> Iterable[RateTable]:
        """Shares the rate of each of these rising senders among its receivers."""
        if any(each.scaling == "std" for each in self.model.designs["receiver"].statistics):
            # Standardising every sender's choice would take N² time.
            rates = Rates(self._prepare("receiver", senders), self.sides["receiver"].estimate)
            steps = np.arange(len(senders))
        else:
            rates, steps = self._rates("receiver"), senders
        for table in rates.pieces(steps):
            assert isinstance(table, RateTable)
            totals = np.nan_to_num(table.log_totals, neginf=0.0)  # a sender may have no choice
            shifts = log_rates[np.searchsorted(steps, table.steps)] - totals
            yield table._replace(log_rates=table.log_rates + shifts[:, None])

    def _rates(self, side: str) -> Rates:
        with self._preparing:
            if side not in self._parts:
                self._parts[side] = self._prepare(side)
        return Rates(self._parts[side], self.sides[side].estimate)

    def _prepare(self, side: str, senders: np.ndarray | None = None) -> BatchLikelihood:
        def snapshot(model: Model, design: Design) -> BatchLikelihood:
            return Snapshot.of(model, design, self.history, self.at, senders).part

        return as_fitted(self.model, side, self.sides[side], snapshot)


def _likeliest(pieces: Iterable[RateTable | RateGrid], top: int) -> Ranking:
    """The best of these pieces, and their total."""
    ranking, log_totals = Ranking(), [-np.inf]
    for piece in pieces:
        ranking = ranking.joined(piece, top)
        log_totals += piece.log_totals.tolist()
    return ranking._replace(log_total=float(np.logaddexp.reduce(log_totals)))
