"""The model that is suggested for events of each kind."""

import io

import numpy as np
import polars as pl
import pytest

from remstream import InputError, Model, diagnose, fit, predict, simulate, suggest
from remstream.reading import read_events
from tests.library.sequences import CASES

PAIRS = np.random.default_rng(0).permuted(np.tile(np.arange(12), (400, 1)), axis=1)[:, :2]
SMALL = np.random.default_rng(0).permuted(np.tile(np.arange(6), (101, 1)), axis=1)[:, :2]


def frame(pairs, timed=True):
    columns = {"time": np.random.default_rng(1).exponential(size=len(pairs)).cumsum()}
    names = {"sender": [f"n{s}" for s, _ in pairs], "receiver": [f"n{r}" for _, r in pairs]}
    return pl.DataFrame(columns | names if timed else names)


@pytest.mark.parametrize(
    ("events", "options", "term"),
    [
        (frame(PAIRS), {}, "smooth(since(reciprocity()))"),
        (frame(np.sort(PAIRS)), {"directed": False}, "totaldegreeDyad(scaling"),
        (frame(np.add(PAIRS, [0, 20])), {"two_mode": True}, "indegreeReceiver"),
        (frame(PAIRS, timed=False), {"ordinal": True}, "smooth(since(inertia()))"),
        (CASES / "ext_typed.csv", {}, "type="),
        (CASES / "time_loops.csv", {"self_loops": True}, "loop()"),
        (
            CASES / "time_calls.csv",
            {"end_formula": "~ smooth(age()) + inertia(scaling='log1p')"},
            "since",
        ),
    ],
    ids=["directed", "undirected", "two-mode", "untimed", "typed", "loops", "durations"],
)
def test_the_suggested_model_suits_the_events_and_can_be_fitted(events, options, term):
    model = suggest(events)
    formula = model.to_dict()["formula"]
    assert term in formula
    assert model.to_dict() == Model(formula, **options).to_dict()
    for estimates in fit(events).sides.values():
        assert f'--formula "{formula}"' in estimates.warnings[0]
        assert estimates.warnings[0].count(" --") == 1 + len(options)


def test_what_is_given_is_kept():
    events = frame(np.sort(PAIRS))
    model = suggest(events, directed=True, burn_in=20, actors=[f"n{i}" for i in range(15)])
    assert (model.directed, model.burn_in.time, len(model.covariates.keys)) == (True, 20, 15)
    assert "reciprocity" not in repr(model)  # no event is ever returned
    with pytest.raises(InputError, match="Leave out sender_formula"):
        suggest(events, sender_formula="~ 1")


@pytest.mark.parametrize(("n_events", "n_terms"), [(3, 0), (40, 1), (101, 4)])
def test_few_events_get_few_terms(n_events, n_terms):
    events = frame(SMALL[:n_events])
    formula = suggest(events).to_dict()["formula"]
    assert len(formula.split(" + ")) - (formula == "~ 1") == n_terms
    assert fit(events).n_events == n_events


def test_a_file_that_can_be_read_only_once_keeps_its_types():
    text = (CASES / "ext_typed.csv").read_bytes()
    assert repr(suggest(io.BytesIO(text))) == repr(suggest(read_events(text, typed=True)))


def test_rare_types_get_no_term_and_a_risk_set_by_type_gets_their_rates():
    events = frame(PAIRS).with_columns(type=pl.Series(["it's", "b", "b", "b"] * 99 + ["rare"] * 4))
    names = fit(events, suggest(events, riskset_by_type=True)).names
    assert names[-3:] == ["inertia.it's", "FEtype_it's", "FEtype_rare"]


def test_a_large_untimed_sequence_is_sampled(monkeypatch):
    monkeypatch.setattr("remstream.suggestion.MOST_EXACT", 100)
    assert suggest(frame(PAIRS)).sample is None
    assert fit(frame(PAIRS[:100], timed=False)).sample == 50


def test_held_out_events_choose_no_term():
    ring = [(i % 12, (i + 1 + i // 12 % 5) % 12) for i in range(300)]  # nothing is returned
    events = frame([*ring, *PAIRS[:200]])
    assert "reciprocity" in repr(suggest(events))
    assert "reciprocity" not in diagnose(events, holdout=200).estimates.formula


def test_it_finds_and_predicts_a_simulated_habit_of_answering():
    model = Model("~ since(reciprocity(), breaks=0.5)", actors=list("abcdefgh"))
    events = simulate(model, [-4, 4, 0], 600, seed=1)
    result = fit(events)
    p = {curve["name"]: curve["p"] for curve in result.to_dict()["curves"]}
    assert p.pop("smooth(since_reciprocity)") < 1e-9 < 0.001 < min(p.values())
    first = predict(events, estimates=result).events[0]
    assert (first["receiver"], first["sender"]) in events[-3:].select("sender", "receiver").rows()
