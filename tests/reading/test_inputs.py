"""The ordinary files of tests/inputs, through the command, and the advice that its errors give."""

import math
import re
import shlex
import shutil
from pathlib import Path

import pytest

INPUTS = Path(__file__).parents[1] / "inputs"
CLEAN = math.log(12 / 72)  # 12 events among 3 actors in 12 time units


@pytest.fixture
def fit(run, tmp_path):
    def fit(folder, flags, formula="~ 1", origin=("--origin", 0)):
        shutil.copytree(INPUTS / folder, tmp_path, dirs_exist_ok=True)
        return run("fit", *shlex.split(flags), "--formula", formula, *origin, "--json")

    return fit


def estimates(outcome):
    return [row["estimate"] for row in outcome.document["coefficients"]]


def warnings(outcome):
    return " ".join(outcome.document["warnings"])


def refusal(outcome):
    assert outcome.code == 2
    return " ".join(outcome.err.split())


@pytest.mark.parametrize(
    ("folder", "flags", "warning"),
    [
        ("float-ids", "pandas.csv", None),
        ("na-actor", "events.csv --drop-incomplete", "Dropped 2 incomplete rows (rows 4, 10)"),
        ("list-receivers", "events.csv", None),
        ("presence-ignored", "events.csv --actors present.csv", "not present: 'di'"),
        ("ties-add-actors", "events.csv --ties ties.csv", "in no event: 'di', 'eli'"),
        ("comment-lines", "out.txt --header sender,receiver,weight,time", None),
        ("short-header", "contacts.tsv --header time,sender,receiver", None),
        ("weight-unwanted", "events.csv --weight-column none", None),
        (
            "nested-json",
            "chat.json --sender-column user --receiver-column parent --drop-incomplete",
            "Dropped 1 incomplete row (row 1)",
        ),
    ],
)
def test_the_file_gives_the_clean_fit(fit, folder, flags, warning):
    outcome = fit(folder, flags)
    assert estimates(outcome) == pytest.approx([CLEAN])
    assert outcome.document["data"] == {
        "n_actors": 3,
        "n_dyads": 6,
        "start": 1,
        "end": 12,
        "riskset": "full",
    }
    assert warning in warnings(outcome) if warning else warnings(outcome) == ""


def test_gephi_s_undirected_edges_point_to_the_option(fit):
    assert "--undirected" in warnings(fit("gephi-undirected", "edges.csv"))
    advised = fit("gephi-undirected", "edges.csv --undirected")
    assert (estimates(advised), warnings(advised)) == (pytest.approx([math.log(12 / 36)]), "")


def test_ties_hold_from_their_timestamp(fit):
    outcome = fit("ties-date-column", "events.csv --ties ties.csv", "~ tie('friend')")
    assert estimates(outcome)[1] == pytest.approx(0.197, abs=5e-4)


def test_a_missing_tie_value_is_named(fit):
    said = warnings(fit("missing-tie-value", "events.csv --ties ties.csv", "~ tie('km')"))
    assert "'km' is missing for 1 dyad, such as 'ada' to 'bo', and counts as 0" in said


def test_dyads_are_at_risk_from_their_time(fit):
    outcome = fit("timed-riskset", "events.csv --dyads dyads.csv")
    assert estimates(outcome) == pytest.approx([math.log(4 / (10 + 2))])


def test_a_header_in_the_wrong_order_draws_the_right_one(fit):
    said = warnings(fit("header-order", "edges.txt --header time,sender,receiver"))
    advised = fit("header-order", "edges.txt " + re.search(r"\((--header \S+)\)", said)[1])
    assert (advised.document["data"]["n_actors"], warnings(advised)) == (3, "")


def test_a_sampled_fit_sees_a_long_pause(fit):
    outcome = fit("long-pause", "events.csv --sample 50 --seed 1", origin=())
    assert estimates(outcome) == pytest.approx([-17.104], abs=0.05)
    assert outcome.document["sample"] == 50


def test_an_actor_without_an_attribute_can_be_dropped_with_its_events(fit):
    flags, formula = "events.csv --actors actors.csv", "~ same('team')"
    assert "--drop-incomplete" in refusal(fit("missing-attribute", flags, formula))
    advised = fit("missing-attribute", flags + " --drop-incomplete", formula)
    # Of the 12 events, 6 are in the 2 dyads of one team and 6 in the other 4.
    assert estimates(advised) == pytest.approx([math.log(6 / 48), math.log(2)])
    assert "Left out 1 actor" in warnings(advised)
    assert "Dropped 1 event (row 14)" in warnings(advised)


def test_static_attributes_may_have_the_time_zero_beside_dates(fit):
    outcome = fit("static-time-zero", "events.csv --actors actors.csv", "~ same('team')", ())
    assert estimates(outcome) == pytest.approx([math.log(6 / (44 * 86_400)), math.log(5 / 3)])


def test_nested_fields_can_be_the_actors(fit):
    flags = "nested.jsonl --two-mode --sender-column actor.login --receiver-column repo.name"
    assert estimates(fit("nested-json", flags)) == pytest.approx([math.log(12 / (9 * 12))])


def test_r_s_header_is_the_one_listed(fit):
    assert "are 'when', 'caller', 'callee'" in refusal(fit("r-header-lost", "events.csv"))
    named = "events.csv --sender-column caller --receiver-column callee"
    assert "--time-column" in refusal(fit("r-header-lost", named))
    assert estimates(fit("r-header-lost", named + " --time-column when")) == pytest.approx([CLEAN])


def test_a_square_matrix_is_a_tie_attribute_named_after_its_file(fit):
    outcome = fit("r-header-lost", "plain.csv --ties matrix.csv", "~ tie('matrix')")
    assert estimates(outcome) == pytest.approx([math.log(6 / 48), math.log(2)])


def test_relevent_s_closing_row_points_to_the_end_of_observation(fit):
    advice = re.findall(r"\((--[^)]+)\)", refusal(fit("na-actor", "last_row.csv")))
    assert advice == ["--end 15", "--drop-incomplete"]
    advised = fit("na-actor", " ".join(["last_row.csv", *advice]))
    assert estimates(advised) == pytest.approx([math.log(12 / (6 * 15))])


def test_the_advice_on_a_term_that_never_occurs_works(fit):
    said = refusal(fit("prior-advice", "events.csv", "~ reciprocity()"))
    assert "prior" in said and "--undirected" in said
    assert len(estimates(fit("prior-advice", "events.csv --prior-sd 2", "~ reciprocity()"))) == 2
    assert len(estimates(fit("prior-advice", "events.csv --undirected", "~ inertia()"))) == 2


PAIRS = ["a,b", "b,a", "a,c", "c,b", "a,b", "b,c", "c,a", "a,b", "b,a", "c,b", "a,c", "b,a"]


def table(header="time,from,to", time=str, end="", more=""):
    return "\n".join([header, *(f"{time(n)},{p}{end}" for n, p in enumerate(PAIRS, 1)), more])


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        (table(more="13,a,a"), "--drop-self-loops"),
        (table(more="13,,a"), "--drop-incomplete"),
        (table("time,from,to,weight", end=",-1"), "--weight-column none"),
        (table("time,from,to,weight", end=",strong"), "--weight-column none"),
        (table(time=lambda n: f"{n:02}/02/2024"), "--date-order dmy"),
        (table(time=lambda n: f'"{n},500"'), "--decimal ."),
        (table(""), "--header time,from,to"),
        (table("time,source,from,to", time=lambda n: f"{n},web"), "--sender-column from"),
        (table("when,from,to"), "--time-column when"),
        (table("when,from,to"), "--ordinal"),
        (table(time=lambda n: f"2024-W{n:02}-1"), "--date-format %G-W%V-%u"),
        (table(time=lambda n: f"2024-01-{n:02} 10:00 IST"), "--timezone Asia/Kolkata"),
    ],
    ids=lambda value: value if value.startswith("--") else "",
)
def test_an_error_is_said_once_and_its_advice_leads_to_a_fit(run, text, advice):
    Path("events.csv").write_text(text)
    command = ["fit", "events.csv", "--formula", "~ inertia()", "--json"]
    said = refusal(run(*command))
    assert said.count(f"({advice.split()[0]}") in (1, 2)  # two for a choice of values
    assert len(re.findall(r"row \d+:", said)) <= 1
    assert run(*command, *advice.split()).document["n_events"] == 12


@pytest.mark.parametrize(
    ("text", "advice", "n_actors", "n_dyads"),
    [
        (table(more="13,a,NULL"), "--na-values NULL --drop-incomplete", 3, 6),
        (table(more="13,a,b;c"), "--receiver-separator ';'", 3, 6),
        (table(more="13,7,a\n14,a,7.0"), "--numeric-names", 4, 12),
        (table(end="x"), "--two-mode", 6, 9),
        (table("time,from,to,count", end=",2"), "--weight-column count", 3, 6),
    ],
    ids=lambda value: value if str(value).startswith("--") else "",
)
def test_a_warning_s_advice_ends_it(run, text, advice, n_actors, n_dyads):
    Path("events.csv").write_text(text)
    command = ["fit", "events.csv", "--formula", "~ 1", "--json"]
    flag = advice.split()[0]
    assert flag in warnings(run(*command))
    advised = run(*command, *shlex.split(advice))
    assert flag not in warnings(advised)
    assert [advised.document["data"][key] for key in ("n_actors", "n_dyads")] == [n_actors, n_dyads]


def test_side_tables_know_the_headings_and_dates_of_the_events(run):
    Path("events.csv").write_text(table("day,caller,callee", time=lambda n: f"202401{n:02}"))
    Path("dyads.csv").write_text("caller,callee,day\na,c,20240112\n")
    named = "--time-column day --sender-column caller --receiver-column callee --date-format %Y%m%d"
    outcome = run(*f"fit events.csv {named} --banned dyads.csv --formula ~1 --json".split())
    assert (estimates(outcome), warnings(outcome)) == (pytest.approx([-math.log(6 * 86_400)]), "")


def test_terms_that_an_error_offers_for_undirected_events_are_taken(run):
    Path("events.csv").write_text(table())
    Path("actors.csv").write_text("name,team\na,x\nb,x\nc,y")
    command = ["fit", "events.csv", "--actors", "actors.csv", "--undirected", "--json", "--formula"]
    said = refusal(run(*command, "~ difference('team')"))
    offered = set(re.findall(r"\b(same|send|receive)\b", said))
    assert offered
    assert all(run(*command, f"~ {term}('team')").code == 0 for term in offered)


def test_hours_without_events_lead_to_a_fit(run):
    Path("events.csv").write_text(table(time=lambda n: f"2024-01-{n:02} {9 + n % 3}:30"))
    command = ["fit", "events.csv", "--json", "--formula"]
    outcome = run(*command, "~ hour()")
    if outcome.code:
        outcome = run(*command, "~ " + re.search(r"hour\(\d+, \d+\)", refusal(outcome))[0])
    assert outcome.document["n_events"] == 12
