"""Exact fits: small cases worked by hand, refusals, and other ways to run them."""

import math
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import polars as pl
import pytest

from remstream import EstimationError, InputError, Model, Stream, fit, statistics
from remstream.estimation.mle import fit_chunks, quadratic
from tests.library.sequences import (
    ACTORS,
    CASES,
    FORMULA,
    TRUTH,
    as_reference,
    assert_agrees,
    rows,
    simulated,
)


def test_a_baseline_alone_has_a_standard_error_of_one_over_root_n():
    events = rows(*((time, "a", "b") for time in range(1, 26)))
    result = fit(events, Model("~ 1", actors=["a", "b", "c"], origin=0), end=50)
    assert result.estimate[0] == pytest.approx(math.log(25 / (6 * 50)))
    assert result.se[0] == pytest.approx(1 / 5)
    assert result.bic - result.aic == pytest.approx(math.log(25) - 2)


def test_two_by_three_actors_with_a_banned_pair_leave_five_dyads():
    actors = [{"name": n, "mode": "sender"} for n in "12"] + [
        {"name": n, "mode": "receiver"} for n in "123"
    ]
    model = Model("~ fourCycle()", actors=actors, two_mode=True, banned=[("2", "3")])
    events = rows((1, "1", "1"), (2, "2", "1"), (3, "1", "2"), (4, "2", "2"))
    last = statistics(events, model, start=3)
    assert last.select("sender", "receiver", "fourCycle").rows() == [
        ("1", "1", 0), ("1", "2", 0), ("1", "3", 0), ("2", "1", 0), ("2", "2", 1),
    ]  # fmt: skip
    with pytest.raises(InputError, match="row 1: the dyad from '2' to '3' is not at risk"):
        fit(rows((1, "2", "3")), model)


def test_an_actor_who_joins_leaves_and_returns_is_at_risk_only_while_present():
    actors = [
        {"name": "a"},
        {"name": "b"},
        {"name": "c", "entry": 2, "exit": 4},
        {"name": "c", "entry": 9},
    ]
    model = Model("~ 1", actors=actors, origin=0)
    result = fit(rows((1, "a", "b"), (2, "c", "a"), (4, "b", "c"), (10, "c", "b")), model)
    assert result.estimate[0] == pytest.approx(math.log(4 / (2 * 7 + 6 * 3)))
    with pytest.raises(InputError, match="row 2: 'c' is not present at time 5"):
        fit(rows((1, "a", "b"), (5, "c", "a")), model)


@pytest.mark.parametrize("change", [4, 3.25])
def test_an_attribute_holds_from_its_time_on_and_splits_the_wait(change):
    actors = [{"name": "a", "x": 0}, {"name": "b", "x": 0}, {"name": "a", "x": 1, "time": change}]
    table = statistics(rows((2, "a", "b"), (4, "a", "b")), Model("~ send('x')", actors=actors))
    found = table.filter(sender="a").select("send_x", "wait", "events").rows()
    assert found == [(0, change - 2, 0), (1, 4 - change, 1)]


def test_attributes_go_by_name_and_a_surplus_actor_is_at_risk_unless_the_set_grows():
    table = pl.read_csv(CASES / "actors.csv")
    surplus = pl.DataFrame({"name": ["nobody"], "age": [99.0], "team": [0]})
    shuffled = pl.concat([table, surplus]).sample(fraction=1, shuffle=True, seed=1)

    def fitted(actors, riskset):
        return fit(
            CASES / "plain.csv",
            Model("~ send('age') + same('team')", actors=actors, riskset=riskset),
        )

    assert_agrees(fitted(shuffled, "growing"), as_reference(fitted(table, "growing")), 1e-6)
    assert fitted(shuffled, "full").estimate[1] < fitted(table, "full").estimate[1] - 0.01


def test_a_triangle_of_weight_five_counts_once_if_unique():
    events = rows((1, "a", "b", 5), (2, "b", "c", 5), (3, "a", "c", 1))
    table = statistics(events, Model("~ otp() + otp(unique=TRUE)"), start=2, observed=True)
    assert table.select("otp", "otp.unique").rows() == [(5, 1)]


def test_epoch_nanoseconds_keep_their_order_and_their_waits():
    start = 1_700_000_000_000_000_000
    events = rows(*((start + 3 * i, "a", "b") for i in range(5)))
    table = statistics(
        events, Model("~ inertia() + recencyContinue()", timing="remstats"), observed=True
    )
    assert table.select("wait", "inertia", "recencyContinue").rows() == [
        (3, n, 0.25) for n in (1, 2, 3, 4)
    ]


def test_the_time_unit_moves_only_the_baseline():
    events = simulated().with_columns(pl.from_epoch((pl.col("time") * 1e9).cast(pl.Int64), "us"))
    seconds, days = (fit(events, Model(FORMULA, time_unit=unit)) for unit in ("seconds", "days"))
    np.testing.assert_allclose(
        days.estimate - seconds.estimate, [math.log(86400), 0, 0, 0], atol=1e-6
    )


def test_ordinal_events_need_no_times():
    model = Model(FORMULA, ordinal=True)
    assert_agrees(fit(simulated().drop("time"), model), as_reference(fit(simulated(), model)), 1e-9)
    with pytest.raises(InputError, match="there is no time"):
        fit(simulated().drop("time"), Model(FORMULA))


NEVER_ANSWERED = rows(*((i, ACTORS[i % 4], ACTORS[4 + i * i % 3]) for i in range(60)))
ALWAYS_REPEATED = rows(*((i, "a0", "a1") for i in range(30)))


@pytest.mark.parametrize(
    ("events", "formula", "terms", "message"),
    [
        (None, "indegreeSender + outdegreeSender + totaldegreeSender + otp",
         ["indegreeSender", "outdegreeSender", "totaldegreeSender"], "Collinear"),
        (None, "inertia + inertia(scaling='std', memory='interval', memory_value=c(1e9, Inf))",
         ["inertia_2"], "no variation"),
        (NEVER_ANSWERED, "inertia + psABBA", ["psABBA"], "0 at every event"),
        (NEVER_ANSWERED, "indegreeReceiver + psABBA(scaling='std')", ["psABBA"], "without end"),
        (ALWAYS_REPEATED, "psABAB", ["baseline", "psABAB"], "without end"),
        (ALWAYS_REPEATED[:2], "inertia", ["baseline", "inertia"], "Too few events"),
    ],
)  # fmt: skip
def test_terms_that_cannot_be_estimated_are_named(events, formula, terms, message):
    with pytest.raises(EstimationError, match=message) as caught:
        fit(events or simulated(), Model(formula, actors=ACTORS))
    assert set(terms) <= set(caught.value.terms) <= {"baseline", *terms}


def test_a_search_that_runs_out_of_passes_is_an_error(monkeypatch):
    monkeypatch.setattr("remstream.estimation.newton.MOST_PASSES", 1)
    with pytest.raises(EstimationError, match="did not converge"):
        fit(simulated(), Model(FORMULA))


def test_a_network_keeps_what_it_knows_of_the_terms_it_can_estimate():
    known = quadratic(NEVER_ANSWERED, Model("~ inertia() + psABBA()", actors=ACTORS))["tie"]
    assert known.inestimable == ["psABBA"]
    assert np.abs(known.quadratic.information[2]).max() < 1e-6
    assert np.linalg.eigvalsh(known.quadratic.information[:2, :2]).min() > 1


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ((2, "a0", "a99"), "row 2: unknown receiver 'a99'"),
        ((2, "a1", "a1"), "row 2.*'a1'"),
        ((float("inf"), "a0", "a1"), "row 2"),
        ((2, "a0", "a1", -1), "row 2"),
        ((-1, "a0", "a1"), "row 2: time -1 is before the origin 0"),
    ],
)
def test_a_bad_event_is_named_with_its_row(event, message):
    with pytest.raises(InputError, match=message):
        fit(rows((1, "a0", "a1", 1), (*event, 1)), Model(FORMULA, actors=ACTORS, origin=0))


def test_a_model_too_large_is_refused_with_its_cost():
    rng = np.random.default_rng(0)
    senders = rng.integers(20_000, size=30_000)
    events = pl.DataFrame({"time": range(30_000), "sender": senders, "receiver": senders + 1})
    with pytest.raises(InputError, match=r"about [\d,]+ core-hours.*--sample 50"):
        fit(events, Model("~ degreeMax(scaling='std')"))
    star = events.with_columns(sender=pl.lit(-1))
    with pytest.raises(InputError, match=r"GB.*--sample 50"):
        fit(star, Model("~ isp()"))


def test_chunks_read_anew_give_the_exact_fit_and_can_resume():
    model = Model(FORMULA, actors=ACTORS)
    events, states = model.read(simulated()), []
    whole = fit(events, model)
    result = fit_chunks(lambda: events.batches(250), model, checkpoint=states.append)
    assert_agrees(result, as_reference(whole) | {"loglik": whole.loglik})
    assert result.n_events == len(events)
    again = []
    resumed = fit_chunks(
        lambda: events.batches(250), model, start=states[-1], checkpoint=again.append
    )
    assert_agrees(resumed, as_reference(whole))
    assert len(again) < len(states)


def test_an_executor_gives_the_same_fit(monkeypatch):
    model = Model(FORMULA)
    whole = fit(simulated(), model)
    monkeypatch.setattr("remstream.estimation.mle.FEWEST_EVENTS", 100)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        assert_agrees(fit(simulated(), model, executor=executor), as_reference(whole), 1e-4)


@pytest.mark.parametrize("ordinal", [False, True])
def test_sampling_is_seeded_and_nears_the_exact_fit(ordinal):
    def fitted(**options):
        return fit(simulated(), Model(FORMULA, ordinal=ordinal, **options))

    exact, few = fitted(), fitted(sample=5, seed=1)
    np.testing.assert_array_equal(fitted(sample=5, seed=1).estimate, few.estimate)
    assert np.abs(fitted(sample=5, seed=2).estimate - few.estimate).max() > 1e-4
    assert (few.se > exact.se).all()
    assert (np.abs(few.estimate - TRUTH[int(ordinal) :]) < 3.5 * few.se).all()
    many = fitted(sample=500)
    assert np.abs((many.estimate - exact.estimate) / exact.se).max() < 0.3
    np.testing.assert_allclose(many.se, exact.se, rtol=0.03)


@pytest.mark.parametrize("use", [Stream, lambda given: fit([], given)])
def test_a_bare_formula_is_refused_with_advice(use):
    with pytest.raises(InputError, match="Model"):
        use("~ inertia()")
