"""The formula language and the model's options."""

import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import remstream
from remstream import InputError, Model
from remstream.terms.catalogue import TERMS

PEOPLE = [
    {"name": "ann", "age": 30, "team": "red", "debt": -1},
    {"name": "bo", "age": 40, "team": "blue", "debt": 2},
    {"name": "cy", "age": 50, "team": "green", "debt": 2},
]


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("~ 1", []),
        ("inertia", ["inertia"]),
        ("~ remstats::inertia():remstats::send('age')", ["inertia:send_age"]),
        (
            "~ send(factor('team', levels=c('red', 'pink', 'green', 'blue')))",
            ["send_team_green", "send_team_blue"],
        ),
        ("~ send(factor('debt', levels=c(2, -1)))", ["send_debt_-1"]),
        ('~ baseline() + otp(TRUE) + same("team")', ["otp.unique", "same_team"]),
        ("~ inertia() * reciprocity()", ["inertia", "reciprocity", "inertia:reciprocity"]),
        ("~ (otp() + itp()):psABBA() + otp()", ["otp:psABBA", "itp:psABBA", "otp"]),
        ("~ otp():itp() + itp():otp() + otp():otp()", ["otp:itp", "otp"]),
        ("~ send('team') +\n receive('Age')", ["send_team_green", "send_team_red", "receive_Age"]),
        ("~ inertia(memory='window', memory_value='7d') + inertia()", ["inertia", "inertia_2"]),
        ("~ hour(22, 6) + weekend()", ["hour_22_6", "weekend"]),
    ],
)
def test_coefficients_come_in_formula_order(formula, names):
    assert Model(formula, actors=PEOPLE).names == {"tie": ["baseline", *names]}


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (
            "~ inertai()",
            {},
            r"Unknown term 'inertai'. Did you mean 'inertia'\?\n  ~ inertai\(\)\n    \^",
        ),
        ("~ send('age', attr_actors = info)", {}, "leave it out of the term.*actors=info"),
        ("~ send('age', info)", {}, "leave it out of the term.*actors=info"),
        ("~ inertia(scaling = std)", {}, "Text goes in quotes: 'std'"),
        ("~ send(factor('team', levels=c('red', 'blue')))", {}, "The levels lack 'green'"),
        ("~ same('taem')", {}, "Unknown attribute 'taem'. Did you mean 'team'"),
        ("~ same('team')", {"actors": None}, "Give actors with a column 'team'"),
        ("~ inertia(scalling='std')", {}, "no argument 'scalling'. Did you mean 'scaling'"),
        ("~ otp(scaling='prop')", {}, "otp has no scaling 'prop'"),
        ("~ otp(unique='yes')", {}, "expected TRUE or FALSE"),
        ("~ reciprocity()", {"directed": False}, "reciprocity makes no sense for undirected"),
        ("~ sp()", {}, "sp makes no sense for directed events. Of its kind there are: otp"),
        ("~ otp()", {"two_mode": True, "actors": None}, "two-mode events.*fourCycle"),
        ("~ average('team')", {}, "average needs numbers"),
        ("~ send('debt', scaling='log1p')", {}, "log1p needs values of 0 or more"),
        ("~ inertia() - 1", {}, "drops the baseline"),
        ("~ 1", {"ordinal": True}, "nothing to estimate"),
        ("~ weekend()", {"ordinal": True}, "same for everyone"),
        ("~ inertia( + otp()", {}, "has '\\+' where a number"),
        ("~ __import__('os').system('true')", {}, "where '\\+', ':' or '\\*' was expected"),
        ("(" * 1000 + "inertia", {}, "levels of brackets"),
        ("*".join(TERMS), {}, "more than"),
        ("~ inertia()", {"memory": "window"}, "takes one positive memory_value"),
        ("~ inertia()", {"memory": "interval", "memory_value": [5, 2]}, "two rising"),
        ("~ inertia()", {"memory": "decay", "memory_value": "7 moons"}, "Unknown unit of time"),
        ("~ inertia()", {"riskset": "activ"}, "Did you mean 'active'"),
        ("~ inertia()", {"timezone": "Mars/Olympus"}, "Unknown timezone"),
        ("~ inertia()", {"sample": 0}, "sample is 0"),
        ("~ inertia()", {"banned": [("ann", "boo")]}, "unknown receiver 'boo'. Did you mean 'bo'"),
        ("~ inertia()", {"sender_formula": "~ 1"}, "either a formula"),
        (None, {"sender_formula": "~ inertia()"}, "Move it to the receiver formula"),
        (None, {"receiver_formula": "~ send('age')"}, "same for every receiver"),
        (None, {"sender_formula": "~ 1", "directed": False}, "cannot be undirected"),
    ],
)
def test_a_model_that_makes_no_sense_is_refused_with_the_reason(formula, options, message):
    with pytest.raises(InputError, match=message):
        Model(formula, **{"actors": PEOPLE} | options)


def test_a_missing_attribute_names_the_actor():
    with pytest.raises(InputError, match="'age' is missing for actor 'di'"):
        Model("~ send('age')", actors=[*PEOPLE, {"name": "di", "team": "red"}])


def test_memory_lengths_follow_the_time_unit():
    model = Model("~ inertia()", memory="interval", memory_value="12h,2w", time_unit="days")
    assert model.to_dict()["memory_value"] == [0.5, 14]
    assert Model.from_dict(model.to_dict()).to_dict() == model.to_dict()


PIECES = [*TERMS, *"()+-*:,~=01", "'std'", "'age'", "'team'", "TRUE", "c(", "1e999", "2.5", "'"]
PIECES += ["scaling=", "memory='window'", "memory_value=", "unique=", "absolute=F", "()", " + "]


@settings(max_examples=600, derandomize=True, deadline=None, database=None)
@given(st.one_of(st.text(max_size=30), st.lists(st.sampled_from(PIECES), max_size=12).map("".join)))
def test_any_text_gives_a_model_or_one_of_our_errors(formula):
    with contextlib.suppress(InputError):
        assert Model(formula, actors=PEOPLE).names["tie"][0] == "baseline"


@pytest.mark.parametrize("function", ["diagnose", "predict", "statistics", "fit_multilevel"])
def test_a_bare_formula_in_place_of_a_model_is_refused(function):
    with pytest.raises(InputError, match="expected a Model"):
        getattr(remstream, function)([], "~ inertia()")


def test_a_bare_formula_is_not_simulated():
    with pytest.raises(InputError, match="expected a Model"):
        remstream.simulate("~ inertia()", [0, 0], 10)


def test_spunique_points_to_the_argument_that_stands_for_it():
    with pytest.raises(InputError, match=r"Write sp\(unique=TRUE\)"):
        Model("~ spUnique()", directed=False)
