"""Pooling, batches without an estimate, drift, and saved streams."""

import io
import json

import numpy as np
import polars as pl
import pytest
from scipy.optimize import minimize

from remstream import InputError, Model, Prior, RemstreamError, Stream, fit, simulate, statistics
from tests.library import twin
from tests.library.sequences import (
    ACTORS,
    FORMULA,
    TRUTH,
    as_reference,
    assert_agrees,
    rows,
    simulated,
)

MODEL = Model(FORMULA, actors=ACTORS)
TERMS = [
    {"name": "inertia", "scaling": "std"},
    {"name": "reciprocity", "scaling": "std"},
    {"name": "psABBA"},
]


def fed(events, size, model=MODEL, **options):
    stream = Stream(model, **options)
    for batch in events.iter_slices(size):
        stream.update(batch)
    return stream


def mode(strata, precision, shift):
    """The twin's quadratic at the mode of likelihood × prior."""

    def downhill(beta):
        loglik, score, _ = twin.likelihood(strata, True, beta)
        return beta @ precision @ beta / 2 - shift @ beta - loglik, precision @ beta - shift - score

    beta = minimize(downhill, TRUTH, jac=True, options={"gtol": 1e-8}).x
    _, score, information = twin.likelihood(strata, True, beta)
    return information, information @ beta + score


@pytest.fixture(scope="module")
def strata():
    """The twin's risk sets for three batches of 100, and those of each event."""
    events = [(*event, 1.0) for event in simulated()[:300].rows()]
    all_of_them = list(twin.strata(twin.World(events, ACTORS, ACTORS, [[term] for term in TERMS])))
    return [all_of_them[max(0, 2 * begin - 2) : 2 * begin + 198] for begin in (0, 100, 200)]


@pytest.mark.parametrize(
    ("pooling", "sd", "discount"),
    [
        ("fixed", None, 1),
        ("fixed", None, 0.5),
        ("bayes", 0.5, 0.8),
        ("sequential", None, 1),
        ("sequential", 2, 0.7),
    ],
)
def test_pooling_follows_the_rule(strata, pooling, sd, discount):
    prior = np.eye(4) / (sd or np.inf) ** 2
    total, shift = np.zeros((4, 4)), np.zeros(4)
    for batch in strata:
        total, shift = discount * total, discount * shift
        pull = (
            (prior + total, prior @ np.ones(4) + shift)
            if pooling == "sequential"
            else (0 * prior, 0 * shift)
        )
        information, own_shift = mode(batch, *pull)
        total, shift = total + information, shift + own_shift
    covariance = np.linalg.inv(prior + total)
    wanted = {
        "estimate": covariance @ (prior @ np.ones(4) + shift),
        "se": np.sqrt(np.diag(covariance)),
    }

    stream = fed(
        simulated()[:300], 100, pooling=pooling, prior=sd and Prior(1, sd), discount=discount
    )

    assert_agrees(stream.estimates(), wanted, 1e-3)


def test_drift_is_cochrans_q_over_the_batches_own_fits(strata):
    quadratics = [mode(batch, np.zeros((4, 4)), np.zeros(4)) for batch in strata]
    own = np.array([np.linalg.solve(*each) for each in quadratics])
    pooled = np.linalg.solve(*map(sum, zip(*quadratics, strict=True)))
    q = sum((b - pooled) @ j @ (b - pooled) for b, (j, _) in zip(own, quadratics, strict=True))
    weights = np.array([1 / np.diag(np.linalg.inv(j)) for j, _ in quadratics])
    each = (weights * (own - np.average(own, axis=0, weights=weights)) ** 2).sum(axis=0)

    drift = fed(simulated()[:300], 100).estimates().drift

    assert (drift["q"], drift["df"]) == (pytest.approx(q, rel=1e-3), 8)
    np.testing.assert_allclose([c["q"] for c in drift["coefficients"]], each, rtol=1e-3)


def test_a_planted_change_is_caught_and_a_discount_follows_it():
    before = simulate(MODEL, TRUTH + np.array([0, 0, 0, 1.5]), 1200, seed=1)
    after = simulated()
    events = pl.concat([before, after.with_columns(pl.col("time") + before["time"][-1])])
    assert fed(before, 300).estimates().drift["p"] > 0.01
    steady, following = fed(events, 300).estimates(), fed(events, 300, discount=0.3).estimates()
    assert steady.drift["coefficients"][3]["p"] < 1e-6
    assert any("drift" in warning for warning in steady.warnings)
    assert abs(following.estimate[3] - 1) < 3 * following.se[3] < abs(steady.estimate[3] - 1)


def test_quality_scores_a_batch_with_the_estimates_before_it(strata):
    first, second, _ = fed(simulated()[:300], 100, quality=True).estimates().history
    times = simulated()["time"]
    baseline_only = np.array([np.log(99 / 56 / (times[99] - times[0])), 0, 0, 0])
    logliks = [
        twin.likelihood(strata[1], True, beta)[0] for beta in (first.pooled[0], baseline_only)
    ]
    assert first.quality is None
    assert second.quality["gain"] == pytest.approx((logliks[0] - logliks[1]) / 100)


def test_top_share_counts_the_events_whose_dyad_was_among_the_likeliest():
    model = Model("~ psABBA()", actors=[f"a{i}" for i in range(20)])
    events = simulate(model, [-5, 6], 1200, seed=2)
    senders, receivers = events["sender"].to_numpy(), events["receiver"].to_numpy()
    answers = ((senders[1:] == receivers[:-1]) & (receivers[1:] == senders[:-1]))[599:].mean()

    second = fed(events, 600, model, quality=True).estimates().history[1]

    # An answer ranks first of 380 dyads. The other 379 tie, and share 18 of the 19 top places.
    assert 0.3 < answers < 0.7
    assert second.quality["top_share"] == pytest.approx(answers + (1 - answers) * 18 / 379, abs=0.1)


def test_sequential_pooling_of_single_events_stays_near_the_exact_fit():
    events = simulated()[:400]
    stream = fed(events, 1, pooling="sequential")
    exact, result = fit(events, MODEL), stream.estimates()
    assert [batch.status for batch in result.history] == ["waiting"] * 79 + ["pooled"] * 321
    assert np.abs((result.estimate - exact.estimate) / exact.se).max() < 0.5
    assert not result.warnings


def test_small_fixed_batches_draw_a_warning():
    assert "Small batches" in fed(simulated(), 50).estimates().warnings[0]
    assert not fed(simulated(), 400).estimates().warnings


def unanswered(start):
    return rows(*((start + i, ACTORS[i % 4], ACTORS[4 + i * i % 3]) for i in range(20)))


def test_a_batch_without_an_estimate_takes_the_sequential_step_and_is_marked():
    stream = fed(simulated(), 1200)
    before = stream.estimates()
    outcome = stream.update(unanswered(stream.last.time + 1))["tie"]
    assert (outcome.status, outcome.own) == ("sequential", None)
    assert "psABBA" in outcome.note
    assert stream.estimates().n_events == 1220
    assert 0 < before.estimate[3] - stream.estimates().estimate[3] < before.se[3]


def test_events_wait_until_a_first_estimate_exists_and_none_is_lost():
    stream = Stream(MODEL)
    assert stream.update(unanswered(-20))["tie"].status == "waiting"
    stream = Stream.from_bytes(stream.to_bytes())
    document = stream.estimates().to_dict()
    assert document["coefficients"] == []
    assert "psABBA" in document["reason"]
    assert "psABBA" in stream.quadratics()["tie"].inestimable
    stream.update(simulated())
    assert_agrees(
        stream.estimates(), as_reference(fit(unanswered(-20) + simulated().to_dicts(), MODEL)), 1e-4
    )


def test_a_term_that_is_never_estimable_does_not_cost_a_fit_with_every_batch(monkeypatch):
    monkeypatch.setattr("remstream.streaming.pooling.ALWAYS_RETRIED", 100)
    stream, tried = Stream(MODEL), []
    for start in range(0, 300, 20):
        stream.update(unanswered(start))
        stream = Stream.from_bytes(stream.to_bytes())
        tried.append(stream.quadratics()["tie"].n_events)
    assert sorted(set(tried)) == [20, 40, 60, 80, 100, 120, 160, 200, 260]


def test_a_prior_stands_in_for_the_missing_estimate():
    stream = Stream(MODEL, pooling="bayes", prior=Prior(sd={"psABBA": 1, "reciprocity": 1}))
    assert stream.update(unanswered(0))["tie"].status == "sequential"
    assert -1 < stream.estimates().estimate[3] < 0


def test_a_refused_batch_changes_nothing():
    stream = fed(simulated()[:600], 300)
    saved = stream.to_bytes()
    for batch, message in [
        (simulated()[590:700], "row 1: the time .* is older than the last batch"),
        (rows((1e6, "a0", "zed")), "unknown receiver 'zed'"),
        (rows(("2024-01-01", "a0", "a1")), "one kind of time"),
        ([], "no events"),
    ]:
        with pytest.raises(InputError, match=message):
            stream.update(batch)
    assert Stream.from_bytes(saved).estimates().to_dict() == stream.estimates().to_dict()
    assert stream.update(simulated()[600:])["tie"].batch == 3


@pytest.mark.parametrize(
    "model",
    [
        Model(FORMULA, memory="window", memory_value=30),
        Model(FORMULA, sample=10, seed=3),
        Model(
            sender_formula="~ outdegreeSender(scaling='std')",
            receiver_formula=FORMULA,
            ordinal=True,
        ),
    ],
)
@pytest.mark.parametrize("pooling", ["fixed", "bayes", "sequential"])
def test_a_saved_stream_carries_on_as_if_never_stopped(model, pooling, tmp_path):
    options = {"pooling": pooling, "prior": None if pooling == "fixed" else Prior(0, 5)}
    events, path = simulated()[:450], tmp_path / "mail.stream"
    Stream(model, **options).save(path)
    for batch in events.iter_slices(150):
        stream = Stream.load(path)
        stream.update(batch)
        stream.save(path)
    found, wanted = Stream.load(path).estimates(), fed(events, 150, model, **options).estimates()
    assert found.to_dict() == wanted.to_dict()
    assert [len(side.history) for side in found.sides.values()] == [3] * len(model.names)
    assert list(tmp_path.iterdir()) == [path]


def test_a_saved_stream_does_not_grow_with_its_age():
    sizes = [len(fed(simulated()[:n], 300, keep_history=False).to_bytes()) for n in (600, 1200)]
    assert sizes[1] < 1.02 * sizes[0]


def test_damaged_and_newer_files_are_refused():
    saved = fed(simulated()[:300], 300).to_bytes()
    flipped = saved[:-2000] + bytes([saved[-2000] ^ 1]) + saved[-1999:]
    for data in (b"", b"time,sender", saved[:-100], flipped):
        with pytest.raises(RemstreamError, match="damaged"):
            Stream.from_bytes(data)
    newer = io.BytesIO()
    np.savez(newer, header=np.frombuffer(json.dumps({"version": 99}).encode(), np.uint8))
    with pytest.raises(RemstreamError, match="newer remstream"):
        Stream.from_bytes(newer.getvalue())


def test_a_later_amendment_overrules_an_earlier_one_of_the_same_time():
    stream = Stream(Model("~ send('x')", actors=[{"name": "a", "x": 1}, {"name": "b", "x": 0}]))
    for value in (2, 3):
        stream.amend([{"name": "a", "x": value}])
    table = statistics(rows((1, "b", "a"), (2, "a", "b")), stream.model, observed=True)
    assert table["send_x"].to_list() == [3]


def test_a_running_stream_gains_and_loses_actors_without_changing_its_past():
    people = [{"name": name, "x": i % 2} for i, name in enumerate(ACTORS)]
    stream = fed(simulated()[:300], 300, Model("~ same('x')", actors=people))
    now, before = stream.last.time, stream.estimates()
    with pytest.raises(InputError, match="the past cannot change"):
        stream.amend([{"name": "a0", "x": 1, "time": now}])
    stream.amend([{"name": "new", "x": 1}, {"name": "a7", "exit": now + 5}, {"name": "a0", "x": 1}])
    stream = Stream.from_bytes(stream.to_bytes())
    assert_agrees(fit(simulated()[:300], stream.model), as_reference(before), 1e-4)
    with pytest.raises(InputError, match="'a7' is not present"):
        stream.update(rows((now + 6, "a7", "new")))
    later = rows(*((now + 1 + i, "new", ACTORS[i % 7]) for i in range(20)))
    own = stream.update(later)["tie"].own[0]
    # 3 and 6 alike actors for 5 time units, then 3 and 5.
    like = sum(i % 7 in (0, 1, 3, 5) for i in range(20))
    exposures = np.array([5 * 36 + 15 * 30, 5 * 36 + 15 * 26])
    np.testing.assert_allclose(np.exp(np.cumsum(own)), [20 - like, like] / exposures, rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pooling": "bayse"}, "Did you mean 'bayes'"),
        ({"prior": Prior(0, 1)}, "takes no prior"),
        ({"discount": 0}, "discount is 0"),
        ({"pooling": "bayes", "prior": Prior(0, -1)}, "positive"),
        ({"pooling": "bayes", "prior": Prior([1, 2], 1)}, "one for each of baseline"),
        ({"pooling": "bayes", "prior": Prior(sd={"inertai": 1})}, "Did you mean 'inertia'"),
        ({"pooling": "bayes", "prior": Prior(covariance=np.ones((4, 4)))}, "positive definite"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        Stream(MODEL, **options)
