import json
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

from remstream import (
    EstimationError,
    InputError,
    Model,
    fit,
    fit_multilevel,
    pool_networks,
    simulate,
)
from remstream.estimation.mle import quadratic
from remstream.multilevel import refit_at_mode

FORMULA = "~ inertia(scaling='std')"


@cache
def sequence(actors, seed, size=80):
    return simulate(Model(FORMULA, actors=list(actors)), [-2 + seed / 4, 0.2], size, seed=seed)


def joined(networks, by="network"):
    return pl.concat(each.with_columns(pl.lit(name).alias(by)) for name, each in networks.items())


def classes():
    return {"x": sequence("abcd", 1), "y": sequence("efghi", 2), "z": sequence("jklm", 3)}


def sessions():
    return {"1": sequence("abcd", 1), "2": sequence("abcde", 2), "3": sequence("abcd", 3)}


def people(names, **columns):
    return [{"name": name, "age": ord(name) % 5} | columns for name in names]


def assert_own_fit(network, events, model):
    alone = fit(events, model)
    assert_allclose(network.own, [alone.estimate, alone.se], rtol=1e-3, atol=1e-5)


def test_the_result_is_the_pooling_of_separate_fits():
    steps = []
    result = fit_multilevel(
        joined(classes(), "class"), Model(FORMULA), by="class", progress=lambda *a: steps.append(a)
    )
    expected = pool_networks({name: fit(each, Model(FORMULA)) for name, each in classes().items()})
    assert_allclose(result.estimate, expected.estimate, rtol=1e-4)
    assert_allclose(result.sigma, expected.sigma, rtol=1e-3)
    assert result.to_dict()["n_events"] == 240
    assert ("Fitting networks", 240, 240) in steps


def test_a_directory_gives_each_network_the_actors_in_its_events():
    formula = FORMULA + " + send('age') + tie('Friend')"
    ties = [{"sender": s, "receiver": r, "friend": 1} for s, r in ("ab", "ef", "ae")]
    model = Model(formula, actors=people("abcdefghijklmn"), ties=ties, banned=[("a", "n")])
    result = fit_multilevel(classes(), model)
    assert_own_fit(
        result.networks[1], classes()["y"], Model(formula, actors=people("efghi"), ties=ties[1:2])
    )
    assert result.networks[2].inestimable == [result.names[-1]]
    assert "only those named in its events" in result.warnings[0]


def test_a_roster_puts_silent_actors_at_risk_in_every_network():
    model = Model(FORMULA, actors=list("abcdef"))
    assert_own_fit(fit_multilevel(sessions(), model).networks[0], sessions()["1"], model)


def test_a_network_column_gives_each_its_own_rows_though_names_repeat():
    formula = FORMULA + " + send('age')"
    third = [row | {"age": row["age"] ** 2} for row in people("abcdq", Network=3)]
    model = Model(formula, actors=people("abcd", Network=1) + people("abcde", Network=2) + third)
    result = fit_multilevel(joined(sessions()), model)
    assert_own_fit(result.networks[2], sessions()["3"], Model(formula, actors=third))
    with pytest.raises(InputError, match="two values of 'age'"):
        fit(sessions()["1"], model)


def test_a_network_keeps_the_categories_that_it_lacks():
    roles = zip("abcdefghijklm", "pqrr" + "qqrrr" + "pppp", strict=True)
    model = Model("~ send('role')", actors=[{"name": n, "role": role} for n, role in roles])
    x, y, z = fit_multilevel(classes(), model, random="baseline").networks
    baseline, q, r = model.names["tie"]
    assert (x.inestimable, y.inestimable, z.inestimable) == ([], [baseline, q, r], [q, r])
    assert z.own[0, 0] == pytest.approx(fit(classes()["z"], Model("~ 1")).estimate[0])


def test_two_mode_networks_take_their_actors_by_mode():
    actors = [{"name": n, "mode": mode} for n in "abcdefghijklm" for mode in ("sender", "receiver")]
    networks = classes() | {"x": classes()["x"].filter(pl.col("sender") != "a")}
    result = fit_multilevel(networks, Model(FORMULA, actors=actors, two_mode=True))
    assert_own_fit(result.networks[0], networks["x"], Model(FORMULA, two_mode=True))


def test_an_actor_oriented_model_is_pooled_side_by_side():
    model = Model(sender_formula="~ outdegreeSender(scaling='std')", receiver_formula=FORMULA)
    result = fit_multilevel(classes(), model, random=["baseline", "inertia"])
    fits = {name: fit(each, model) for name, each in classes().items()}
    for side, random in (("sender", "baseline"), ("receiver", "inertia")):
        expected = pool_networks({name: fits[name].sides[side] for name in fits}, random=random)
        assert_allclose(result.sides[side].estimate, expected.estimate, rtol=1e-3)
        assert result.to_dict()[side]["random"] == [random]
    assert "outdegreeSender" in str(result) and "inertia" in str(result)


def test_a_given_executor_does_the_fits_and_stays_open():
    with ThreadPoolExecutor(1) as executor:
        result = fit_multilevel(classes(), Model(FORMULA), executor=executor)
        assert executor._threads
        assert executor.submit(int).result() == 0
    assert_allclose(result.estimate, fit_multilevel(classes(), Model(FORMULA)).estimate)


def test_dask_gives_the_same_result():
    distributed = pytest.importorskip("distributed")
    model = Model(FORMULA + " + send('age')", actors=people("abcdefghijklm"))
    loopback = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(processes=False, n_workers=1, **loopback) as client:
        result = fit_multilevel(classes(), model, executor=client.get_executor())
    assert_allclose(result.estimate, fit_multilevel(classes(), model).estimate)


def test_a_network_of_one_event_is_flagged_and_changes_nothing():
    result = fit_multilevel(classes() | {"tiny": sequence("ab", 1, 1)}, Model(FORMULA))
    assert result.networks[-1].inestimable == result.names
    assert_allclose(result.estimate, fit_multilevel(classes(), Model(FORMULA)).estimate, rtol=1e-4)
    json.dumps(result.to_dict(), allow_nan=False)


@cache
def rare_shift():
    """A reply is expected about once in each network, and has the same effect in all."""
    model = Model("~ psABBA()", actors=list("abcde"))
    return {k: simulate(model, [0, -0.5], 30, seed=k) for k in range(30)}, model


def test_a_shift_that_never_occurs_counts_as_evidence_of_a_low_value():
    networks, model = rare_shift()
    # With nothing random, the exact answer is that of a Poisson regression on two groups.
    replies = exposure = 0
    for events in networks.values():
        time, sender, receiver = (events[column].to_numpy() for column in events.columns)
        replies += ((sender[1:] == receiver[:-1]) & (receiver[1:] == sender[:-1])).sum()
        exposure += time[-1] - time[0]
    baseline = np.log((30 * 29 - replies) / (19 * exposure))
    exact = [baseline, np.log(replies / exposure) - baseline]

    result = fit_multilevel(networks, model, random=[])
    dropped = pool_networks({k: quadratic(e, model)["tie"] for k, e in networks.items()}, random=[])
    assert_allclose((result.estimate - exact) / result.se, 0, atol=0.02)
    assert dropped.estimate[1] - exact[1] > 2 * result.se[1]
    assert {tuple(network.inestimable) for network in result.networks} == {(), ("psABBA",)}
    for network, alone in zip(result.networks, dropped.networks, strict=True):
        assert_allclose(network.own, alone.own)


@pytest.mark.parametrize("method", ["reml", "bayes"])
def test_a_rare_random_shift_is_recovered(method):
    result = fit_multilevel(*rare_shift(), method=method, seed=1, chains=2, draws=40)
    assert abs(result.estimate[1] + 0.5) < 2 * result.se[1]


def test_the_estimable_terms_of_a_flagged_network_keep_their_own_estimates():
    networks, model = rare_shift()
    result = pool_networks({k: quadratic(e, model)["tie"] for k, e in networks.items()})
    k, network = next((k, each) for k, each in enumerate(result.networks) if each.inestimable)
    span = networks[k]["time"][-1] - networks[k]["time"][0]
    assert_allclose(network.own[:, 0], [np.log(29 / (19 * span)), 29**-0.5], rtol=1e-3)


def test_means_that_do_not_settle_are_an_error(monkeypatch):
    monkeypatch.setattr(refit_at_mode, "MAX_ROUNDS", 1)
    with pytest.raises(EstimationError, match="psABBA do not settle"):
        fit_multilevel(*rare_shift())


@pytest.mark.parametrize(
    ("networks", "actors", "message"),
    [
        (lambda: joined({"x": sequence("abcd", 1)}), None, "at least 2 networks"),
        (lambda: sequence("abcd", 1), None, "network"),
        (lambda: classes() | {"none": []}, None, "Network 'none': It has no events"),
        (classes, list("abcdefghijkl"), "Network 'z': row .* 'm'"),
        (classes, people("abcd", network="x") + people("efghi", network="Y"), "'y': .* mean 'Y'"),
    ],
)
def test_bad_input_is_refused_by_network(networks, actors, message):
    with pytest.raises(InputError, match=message):
        fit_multilevel(networks(), Model(FORMULA, actors=actors))
