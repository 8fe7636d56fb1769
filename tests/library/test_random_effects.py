"""Actor random effects: against lme4, against a slow twin, and what they refuse."""

import copy
import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from remstream import EstimationError, InputError, Model, Stream, fit, simulate
from remstream.engine.likelihood.total import Batch, make_batch_likelihood
from remstream.errors import TooLargeError
from remstream.events import Moment
from remstream.history import History
from remstream.random_effects.likelihood import JointLikelihood
from remstream.random_effects.members import EffectsLayout
from remstream.random_effects.spells import SpellReader, Spells
from tests.library import twin
from tests.library.sequences import ACTORS, CASES, assert_agrees, expected, rows, simulated
from tests.library.test_twin import assert_same_sums, some_coefficients
from tests.library.worlds import as_remstream, random_world

REFERENCES = [case for case in expected("extensions.json") if case["name"].startswith("random_")]
VARIED = CASES / "ext_varied.csv"
BOTH = "~ inertia(scaling='log1p') + psABBA() + (1 | sender) + (1 | receiver)"


@pytest.mark.parametrize("passes", ["over all spells", "merged by member"])
@pytest.mark.parametrize("case", REFERENCES, ids=lambda case: case["name"])
def test_the_fit_agrees_with_lme4(case, passes, monkeypatch):
    setting = ("MERGING_PAYS_FROM", math.inf) if passes == "over all spells" else ("HELD_BYTES", 0)
    monkeypatch.setattr(f"remstream.random_effects.fitting.{setting[0]}", setting[1])
    file, _, formula, *flags = case["args"]
    result = fit(CASES / file, Model(formula, directed="--undirected" not in flags))
    reference = case["expected"]
    assert_agrees(result, reference)
    found = result.to_dict()["random_effects"]
    assert found.keys() == reference["random_effects"].keys()
    for role, wanted in reference["random_effects"].items():
        assert found[role]["sd"] == pytest.approx(wanted["sd"], abs=1e-4)
        assert found[role]["effects"] == pytest.approx(wanted["effects"], abs=1e-4)
    penalties = np.array([2, math.log(499)]) * (3 + len(found))  # the first event is not modelled
    assert [result.aic, result.bic] == pytest.approx(penalties - 2 * reference["loglik"], abs=0.002)


def with_effects(model, side, roles):
    key, document = "formula" if side == "tie" else f"{side}_formula", model.to_dict()
    return Model.from_dict(document | {key: document[key] + "".join(f"+(1|{r})" for r in roles)})


def dense_strata(world, effects):
    """The twin's risk sets, with a column for each (role, actor) after the coefficients'."""
    world, terms = copy.deepcopy(world), {"sender": "send", "receiver": "receive"}
    for actor in world.actors:
        world.attributes["name", actor] = [(-math.inf, actor)]
    for role, actor in effects:
        dummy = {"name": terms.get(role, "maximum"), "variable": "name", "level": actor}
        world.coefficients.append([dummy])
    return list(twin.strata(world))


def poisson_information(strata, temporal, parameters):
    """The information with each risk set's intercept held still."""
    if not temporal:
        weights = np.append(parameters, np.ones(strata[0][0].shape[1] - len(parameters)))
        strata = [(x, n, n.sum() / np.exp(x @ weights).sum()) for x, n, _ in strata]
    return twin.likelihood(strata, True, parameters)[2]


def joint_likelihood(world, model, events):
    events = model.read(events)
    end = Moment(world.end, 0.0, events.dated) if world.end else None
    part = make_batch_likelihood(Batch(model, model.designs[world.side], History(), events, end))
    members = EffectsLayout.of(part.batch)
    return JointLikelihood(SpellReader.of(part, members), members, part.summary, part.temporal)


@pytest.mark.parametrize("seed", range(3000, 3064))
def test_sums_over_spells_equal_the_twin_with_a_dummy_for_each_actor(seed, monkeypatch):
    if seed % 2:  # many periods, each split further
        monkeypatch.setattr("remstream.random_effects.spells.READ_AT_ONCE", 7)
        monkeypatch.setattr("remstream.random_effects.spells.SPELLS_PER_PERIOD", 0)
        monkeypatch.setattr("remstream.random_effects.likelihood.WIDEST_RANGE", 1.1)
    world, model, events = random_world(seed, n_events=14, extended=seed % 4 < 2)
    assert_equals_the_twin(seed, world, model, events)


@pytest.mark.parametrize("seed", range(4000, 4036))
def test_terms_that_change_few_dyads_equal_the_twin(seed):
    """Random models mostly have some term that makes every dyad be read, and hides the others."""
    world, model, _ = random_world(seed, n_events=14, extended=seed % 2)
    own = {"inertia", "reciprocity", "psABBA", "psABAB", "tie", "same", "send", "FEtype"}
    terms = [each for each in world.coefficients if all(term["name"] in own for term in each)]
    window = {"name": "inertia", "scaling": "log1p", "memory": ("window", 3.0)}
    terms = [[term | {"scaling": "none"} for term in each] for each in terms]
    world = replace(world, side="tie", coefficients=[*terms, [window]], offsets=[])
    if seed % 3 == 0:
        triad = "fourCycle" if model.two_mode else "otp" if world.directed else "sp"
        world.coefficients = [[{"name": [triad, "psABAB", "psABAY"][seed // 3 % 3]}]]
    model, events = as_remstream(world, model.two_mode, world.unit > 1, {})
    assert_equals_the_twin(seed, world, model, events)


def assert_equals_the_twin(seed, world, model, events):
    roles = [["sender", "receiver"], ["sender"], ["receiver"], ["receiver", "sender"]][
        seed // 4 % 4
    ]
    roles = ["actor"] if not world.directed else roles if world.side == "tie" else [world.side]
    likelihood = joint_likelihood(world, with_effects(model, world.side, roles), events)
    members, count = likelihood.members, likelihood.n_coefficients
    effects = [(role, name) for role, own in members.roles.items() for name in members.names[own]]
    assert set(members.roles) == set(roles)
    strata = dense_strata(world, effects)
    parameters = some_coefficients(seed, strata)[: count + len(effects)]

    sums = likelihood.evaluate(parameters)
    joint = sums.effects if world.temporal else sums.effects - sums.overlap
    information = np.block([[sums.fixed, sums.cross.T], [sums.cross, joint]])
    wanted = twin.likelihood(strata, world.temporal, parameters)
    assert_same_sums((sums.loglik, sums.score, information), wanted)

    rng = np.random.default_rng(seed)
    matrix = np.cov(rng.normal(size=(len(effects), 30)))
    step = 1e-5 * some_coefficients(seed + 1, strata)[: len(parameters)]
    above, below = (
        np.sum(matrix * poisson_information(strata, world.temporal, each)[count:, count:])
        for each in (parameters + step, parameters - step)
    )
    change = 2 * step @ likelihood.trace_gradient(parameters, matrix)
    assert change == pytest.approx(above - below, rel=1e-5, abs=1e-11 * abs(above))


def slow_fit(strata, temporal, count, role_of, prior):
    """Nelder and Mead's search over the sds, with dense Newton steps for the rest."""
    parameters = np.zeros(count + len(role_of))
    parameters[0] = -3 * temporal

    def laplace(sds):
        nonlocal parameters
        variances = np.maximum(sds[role_of] ** 2, 1e-12)
        precisions = np.append(np.full(count, prior), 1 / variances)
        for _ in range(50):
            loglik, score, information = twin.likelihood(strata, temporal, parameters)
            curvature = information + np.diag(precisions)
            step = np.linalg.solve(curvature, score - precisions * parameters)
            if np.abs(step).max() < 1e-9:
                break
            parameters = parameters + step / max(1, np.abs(step).max())
        held = poisson_information(strata, temporal, parameters)[count:, count:]
        log_det = np.linalg.slogdet(np.eye(len(held)) + held * variances)[1]
        return loglik - (precisions @ parameters**2 + log_det) / 2, curvature

    start, options = np.full(max(role_of) + 1, 0.7), {"xatol": 1e-5, "fatol": 1e-9}
    sds = minimize(lambda sds: -laplace(sds)[0], start, method="Nelder-Mead", options=options).x
    value, curvature = laplace(sds)
    beta, se = parameters[:count], np.sqrt(np.diag(np.linalg.inv(curvature)))[:count]
    reference = {"estimate": beta, "se": se, "loglik": value + prior * beta @ beta / 2}
    return reference, np.abs(sds), parameters[count:]


@pytest.mark.parametrize(
    ("side", "roles", "options", "prior"),
    [
        ("tie", ["sender", "receiver"], {"ordinal": True}, None),
        ("tie", ["sender", "receiver"], {}, {"sd": 2}),
        ("tie", ["actor"], {"ordinal": True, "directed": False}, None),
        ("sender", ["sender"], {}, None),
        ("receiver", ["receiver"], {}, {"sd": 0.5}),
    ],
)
def test_the_fit_equals_a_slow_search(side, roles, options, prior):
    actors, rng = ACTORS[:6], np.random.default_rng(5)
    activity = np.array([12, 6, 3, 2, 1, 1]) / 25
    events = [(t // 1.5, *rng.choice(actors, 2, False, activity).tolist(), 1.0) for t in range(45)]
    name = "outdegreeSender" if side == "sender" else "inertia"
    term = {"name": name, "scaling": "log1p", "memory": ("window", 4.0)}
    world = twin.World(events, actors, actors, [[term]], side, **options)
    formula = f"{name}(scaling='log1p', memory='window', memory_value=4)"
    model = Model(**{"formula" if side == "tie" else f"{side}_formula": formula}, **options)
    result = fit(rows(*events), with_effects(model, side, roles), prior=prior).sides[side]

    effects = [(role, actor) for role in roles for actor in actors]
    reference, sds, values = slow_fit(
        dense_strata(world, effects),
        world.temporal,
        len(result.names),
        np.repeat(range(len(roles)), len(actors)),
        prior["sd"] ** -2 if prior else 0,
    )
    assert sds.min() > 0.2
    assert_agrees(result, reference)
    found = result.random_effects
    np.testing.assert_allclose([found[role]["sd"] for role in roles], sds, atol=3e-4)
    np.testing.assert_allclose([found[r]["effects"][a] for r, a in effects], values, atol=3e-4)


def test_actors_who_are_all_alike_have_the_sd_zero_and_the_plain_fit():
    pairs = [(sender, receiver) for sender in ACTORS for receiver in ACTORS if sender != receiver]
    events = rows(*[(time, *pair) for time, pair in enumerate(pairs * 3, 1)])
    formula = "~ reciprocity(memory='window', memory_value=20)"
    plain = fit(events, Model(formula, origin=0))
    result = fit(events, Model(formula + " + (1 | sender) + (1 | receiver)", origin=0))
    assert_agrees(result, {"estimate": plain.estimate, "se": plain.se, "loglik": plain.loglik})
    nothing = {"sd": 0, "effects": dict.fromkeys(ACTORS, 0)}
    assert result.random_effects == {"sender": nothing, "receiver": nothing}
    assert "SD 0.000" in repr(result)


def test_effects_cure_a_triad_effect_that_is_only_activity():
    actors, sds = [f"a{i}" for i in range(40)], {"sender": 1.0, "receiver": 1.0}
    truth = Model("~ (1 | sender) + (1 | receiver)", actors=actors)
    events = simulate(truth, [-7.0], 1500, seed=2, random_effects=sds)
    formula = "~ otp(scaling='log1p')"
    plain = fit(events, Model(formula, actors=actors))
    cured = fit(events, Model(formula + " + (1 | sender) + (1 | receiver)", actors=actors))
    assert plain.estimate[1] > 10 * plain.se[1]
    assert abs(cured.estimate[1]) < 3 * cured.se[1]
    assert {role: each["sd"] for role, each in cured.random_effects.items()} == pytest.approx(
        sds, abs=0.35
    )


def test_in_two_modes_a_name_has_one_effect_in_each():
    events = rows(*[(t, "xxxy"[t % 4], "zzzzx"[t % 5]) for t in range(200)])
    model = Model("~ (1 | sender) + (1 | receiver)", two_mode=True)
    found = fit(events, model).random_effects
    assert found["sender"]["effects"].keys() == {"x", "y"}
    assert found["sender"]["effects"]["x"] > 0 > found["receiver"]["effects"]["x"]


def test_one_side_can_have_effects_and_the_other_none():
    formulas = {"sender_formula": "~ 1", "receiver_formula": "~ inertia(scaling='log1p')"}
    plain = fit(VARIED, Model(**formulas))
    mixed = fit(VARIED, Model(**formulas | {"sender_formula": "~ (1 | sender)"}))
    assert mixed.receiver.to_dict() == plain.receiver.to_dict()
    assert mixed.sender.loglik > plain.sender.loglik + 50


def test_only_the_dyads_that_change_are_read():
    model, world = Model(BOTH), twin.World([], [], [], [])
    model = model.resolved(model.read(VARIED))
    reader = joint_likelihood(world, model, VARIED).periods
    # An event adds to a dyad's weight, marks it and unmarks it: each reads it and its reverse.
    assert reader.visits.length.sum() <= 6 * 500


def test_a_total_rate_that_falls_by_many_powers_of_ten_keeps_its_digits():
    events = [(1, "a", "b", 60.0), *[(t, "bcd"[t % 3], "a", 0.5) for t in range(2, 12)]]
    term = {"name": "inertia", "memory": ("window", 3.0)}
    world = twin.World(events, list("abcd"), list("abcd"), [[term]], ordinal=True)
    model = Model("inertia() + (1 | sender)", memory="window", memory_value=3, ordinal=True)
    model = model.resolved(model.read(rows(*events)))
    parameters = np.array([1, 0.1, -0.2, 0.3, 0])
    strata = dense_strata(world, [("sender", actor) for actor in "abcd"])
    sums = joint_likelihood(world, model, rows(*events)).evaluate(parameters)
    assert sums.loglik == pytest.approx(twin.likelihood(strata, False, parameters)[0], rel=1e-12)


def test_events_that_are_all_burnt_in_are_too_few():
    with pytest.raises(EstimationError, match="Too few events"):
        fit(VARIED, Model(BOTH, burn_in=1e9))


def test_a_short_spell_after_a_long_time_keeps_its_digits():
    first, stop = np.array([1]), np.array([2])
    spells = Spells(np.array([1e12, 1e-6]), None, None, first, stop, None, None)
    assert spells.lengths[0] == pytest.approx(1e-6, rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("model_options", "fit_options", "message"),
    [
        ({"sample": 10}, {}, "cannot be fitted from sampled controls"),
        ({}, {"se": "robust"}, "Leave out se"),
        ({}, {"executor": ThreadPoolExecutor(1)}, "on one machine"),
        ({}, {"batch_size": 100}, "a stream cannot have them"),
    ],
)
def test_what_cannot_have_random_effects_says_so(model_options, fit_options, message):
    with pytest.raises(InputError, match=message):
        fit(VARIED, Model(BOTH, **model_options), **fit_options)


def test_a_stream_refuses_random_effects():
    with pytest.raises(InputError, match="a stream cannot have them"):
        Stream(Model(BOTH))


def test_too_many_actors_are_refused_before_any_work():
    actors = [*ACTORS, *(f"b{i}" for i in range(4_000))]
    with pytest.raises(TooLargeError, match="8,016 random effects"):
        fit(simulated()[:50], Model(BOTH, actors=actors))


def test_a_term_without_an_estimate_is_named():
    events = rows(*[(time, "ann", ["bo", "cy"][time % 2]) for time in range(30)])
    with pytest.raises(EstimationError, match="psABBA") as raised:
        fit(events, Model("~ psABBA() + (1 | receiver)"))
    assert raised.value.terms == ["psABBA"]


@pytest.mark.parametrize("limit", ["MOST_STEPS", "MOST_HALVINGS"])
def test_a_search_that_is_cut_short_is_an_error(limit, monkeypatch):
    monkeypatch.setattr(f"remstream.random_effects.laplace.{limit}", 0)
    with pytest.raises(EstimationError, match="did not converge"):
        fit(VARIED, Model(BOTH))
