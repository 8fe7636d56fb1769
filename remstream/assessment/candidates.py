"""The rate, probability and rank of given events, each on the history before its time."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from remstream.assessment.rates import ROUNDING, Members, Rates, as_fitted, rate_of
from remstream.assessment.scoring import EVENTS_AT_ONCE, standings
from remstream.covariates import MODES, key_of
from remstream.documents import END, Document
from remstream.engine.likelihood.full_riskset import BatchLikelihood
from remstream.engine.replay.prepared_batch import prepare_at
from remstream.engine.replay.timeline import timeline_at
from remstream.errors import InputError
from remstream.events import Events
from remstream.history import History, Log
from remstream.model.design import Design
from remstream.model.model import Model
from remstream.progress import Progress
from remstream.reading import read_events
from remstream.results import Estimates


class _SideScores(NamedTuple):
    """Of n candidates, on one side of a model."""

    log_rate: np.ndarray  # η; −∞ for one that is not at risk
    log_total: np.ndarray  # log Z
    rank: np.ndarray
    log_choice_total: np.ndarray  # these two are among the dyads of its sender
    choice_rank: np.ndarray


def read_candidates(source: Any, model: Model, **options: Any) -> Events:
    """Unlike events, candidates need not be at risk, and none is dropped for being a loop."""
    by_type = model.riskset_by_type
    own: Document = {
        "self_loops": True,
        "drop_self_loops": False,
        "typed": by_type,
        "weight_column": "none",
    }
    own |= dict.fromkeys(["end_column", "duration_column", "state_column"]) | {"ends": False}
    try:
        found = read_events(source, **model.read_options | options | own)
    except InputError as error:
        raise InputError(f"candidates: {error}", error.problems) from None
    if not len(found):
        raise InputError("There are no candidates. Expected rows of time, sender and receiver.")
    if by_type and found.type is None:
        raise InputError("The risk set is by type, so give the candidates a column 'type'.")
    return found


def score_candidates(
    candidates: Events,
    model: Model,
    sides: dict[str, Estimates],
    history: History,
    later: Iterable[Events],
    progress: Progress,
) -> list[Document]:
    """A row for each candidate, in the order given. `later` has the events after `history`."""
    rows: list[Document] = []
    for due, met, log in _with_histories(candidates, model, history, later):
        for some in due.chunks(EVENTS_AT_ONCE):
            progress("Scoring the candidates", len(rows), len(candidates))
            scores = {
                side: _score(some, model, side, sides[side], met, log)
                for side in sides
                if side != END
            }
            rows += _rows(some, model, scores)
    return [rows[i] for i in np.argsort(candidates.row, kind="stable")]


def _with_histories(
    candidates: Events, model: Model, history: History, later: Iterable[Events]
) -> Iterator[tuple[Events, History, Log]]:
    """The candidates in parts, each with a history and a log that reach up to its times."""
    for events in (some for each in later for some in each.chunks(EVENTS_AT_ONCE)):
        is_due = candidates.before(events.moment(-1))
        met, new = history.meet(events, model)
        yield candidates[is_due], met, history.recent + new
        if is_due.all():
            return
        candidates, history = candidates[~is_due], history.after(events, model)
    history = history.with_declared_actors(model).until(candidates.moment(-1))
    yield candidates, history, history.recent


def _score(
    candidates: Events, model: Model, side: str, estimates: Estimates, history: History, log: Log
) -> _SideScores:
    """Scores the candidates in one side's risk set."""

    def positions(mode: str) -> np.ndarray:
        keys = (key_of(name, mode, model.two_mode) for name in candidates.names)
        return np.array([history.roster.get(key, -1) for key in keys])[getattr(candidates, mode)]

    def prepare(model: Model, design: Design) -> BatchLikelihood:
        choosers = members.senders[opens & (side == "receiver")]
        timeline = timeline_at(log, candidates.time[opens], candidates.remainder[opens], choosers)
        return BatchLikelihood.of(prepare_at(model, design, history, log, timeline))

    types = [model.type_code(name) for name in model.designs[side].risk_set.types] or [0]
    given = np.array([*map(positions, MODES), model.type_codes(candidates)])
    is_known = (given >= 0).all(axis=0) & np.isin(given[2], types)
    members = Members(*np.where(is_known, given, [[0], [0], types[:1]]))
    opens = candidates.opens_time_point()  # candidates share a step if they share a risk set
    if side == "receiver":
        opens[1:] |= np.diff(members.senders) != 0
    part, beta = as_fitted(model, side, estimates, prepare), estimates.estimate
    steps = np.cumsum(opens) - 1
    log_rates = np.where(is_known, Rates(part, beta).of(steps, members), -np.inf)
    found = standings(part, beta, steps, log_rates)
    if not part.batch.risk.of_dyads:
        return _SideScores(log_rates, found.log_total, found.rank, found.log_total, found.rank)
    rates, own = Rates(part, beta), np.zeros((2, len(steps)))
    for i, log_rate in enumerate(log_rates):
        line = rates.table(steps[i : i + 1], rates.sent_by(members.senders[i]))
        n_above, n_not_below = (line.n_above(0, log_rate + gap) for gap in (ROUNDING, -ROUNDING))
        own[:, i] = line.log_totals[0], (n_above + n_not_below + 1) / 2
    return _SideScores(log_rates, found.log_total, found.rank, *own)


@np.errstate(invalid="ignore")
def _rows(candidates: Events, model: Model, scores: dict[str, _SideScores]) -> list[Document]:
    """An actor-oriented event has its sender's rate times the chance of that choice."""
    ordered = [scores[side] for side in model.designs if side in scores]
    first, last, columns = ordered[0], ordered[-1], {}
    probability = np.exp(sum(each.log_rate - each.log_total for each in ordered))
    if any(design.temporal for design in model.designs.values()):
        columns["rate"] = rate_of(
            first.log_rate + sum(e.log_rate - e.log_total for e in ordered[1:])
        )
    columns |= {"probability": probability, "rank": first.rank}
    if list(scores) != ["sender"]:
        columns["receiver_probability"] = np.exp(last.log_rate - last.log_choice_total)
        columns["receiver_rank"] = last.choice_rank
    rows = []
    for i, at_risk in enumerate(np.minimum(first.log_rate, last.log_rate) > -np.inf):
        row: Document = {"time": candidates.moment(i).plain()}
        row |= {mode: candidates.names[getattr(candidates, mode)[i]] for mode in MODES}
        if candidates.type is not None:
            row["type"] = candidates.types[candidates.type[i]]
        for name, column in columns.items():
            row[name] = float(column[i]) if at_risk else None if name.endswith("rank") else 0.0
        rows.append(row)
    return rows
