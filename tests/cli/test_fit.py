import inspect
import json
import math
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest

import remstream
from remstream.reading import ReadOptions
from tests.cli.examples import ACTORS, CASES, FIT, FORMULA, PLAIN, column

EXPECTED = {case["name"]: case for case in json.loads((CASES / "cases.json").read_text())}


def assert_matches(document, case):
    assert np.abs((column(document) - case["estimate"]) / case["se"]).max() < 1e-3
    assert column(document, "se") == pytest.approx(case["se"], rel=1e-3)


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("attributes", ""),
        ("interval", "--memory interval --memory-value 10.0005,60.0005"),
        ("decay", "--memory decay --memory-value 0.5min"),
        ("ordinal", "--ordinal"),
        ("undirected", "--undirected"),
        ("active", "--riskset active"),
    ],
)
def test_flags_give_the_reference_fits(run, name, flags):
    case = EXPECTED[name]
    model = ["--formula", case["formula"], "--actors", ACTORS, *flags.split()]
    model += ["--timing", "remstats"]
    assert_matches(run("fit", CASES / case["events"], *model, "--json").document, case)


def test_an_actor_oriented_fit_has_two_sides(run):
    case = json.loads((CASES / "actor_oriented.json").read_text())
    model = [f"--{side}-formula={case[side]['formula']}" for side in ("sender", "receiver")]
    document = run("fit", PLAIN, *model, "--actors", ACTORS, "--timing=remstats", "--json").document
    assert_matches(document["sender"], case["sender"])
    assert_matches(document["receiver"], case["receiver"])


@pytest.mark.parametrize(
    ("flags", "model", "options"),
    [
        ("--sample 10 --seed 3", {"sample": 10, "seed": 3}, {}),
        ("--riskset growing", {"riskset": "growing"}, {}),
        ("--burn-in 50 --se blocks --blocks 5", {"burn_in": 50}, {"se": "blocks", "blocks": 5}),
        ("--batch-size 100 --half-life 1min", {}, {"batch_size": 100, "half_life": 60}),
        ("--batch-size 100 --half-life-events 90", {}, {"batch_size": 100, "half_life_events": 90}),
        (
            "--batch-size 100 --pooling exact --tolerance 0.01",
            {},
            {"batch_size": 100, "pooling": "exact", "tolerance": 0.01},
        ),
        ("--batch-size 100 --discount 0.9", {}, {"batch_size": 100, "discount": 0.9}),
        (
            "--batch-size 100 --pooling bayes --prior-mean -4,0,0 --prior-sd inertia=0.01",
            {},
            {"batch_size": 100, "pooling": "bayes"}
            | {"prior": {"mean": [-4, 0, 0], "sd": {"inertia": 0.01}}},
        ),
    ],
)
def test_flags_give_what_the_library_gives(run, flags, model, options):
    expected = remstream.fit(PLAIN, remstream.Model(FORMULA, **model), **options).to_dict(0.9)
    document = run(*FIT, *flags.split(), "--level", 0.9, "--json").document
    assert column(document, "lower") == pytest.approx(column(expected, "lower"), rel=1e-9)


@pytest.mark.parametrize(
    ("flags", "dyads"),
    [("", 6), ("--two-mode", 4), ("--banned pairs.csv", 3), ("--dyads used.csv", 3)],
)
def test_a_baseline_is_events_per_dyad_and_time(run, flags, dyads):
    Path("events.csv").write_text("Wann;from;to\n02.03.2024;a;b\n04.03.2024;a;c\n05.03.2024;b;c")
    Path("used.csv").write_text("from,to\na,b\na,c\nb,c")
    Path("pairs.csv").write_text("to,from\na,b\na,c\nb,c")
    reading = "--time-column wann --date-order dmy --origin 01.03.2024 --end 2024-03-11"
    flags = f"events.csv --formula ~1 {reading} --time-unit days {flags} --json"
    document = run("fit", *flags.split()).document
    assert column(document) == pytest.approx([math.log(3 / dyads / 10)])


def test_every_option_of_the_library_has_a_flag(run):
    names = [*inspect.signature(remstream.Model).parameters, *(f.name for f in fields(ReadOptions))]
    names += inspect.signature(remstream.fit).parameters.keys() - {"events", "model", "progress"}
    renamed = {"directed": "undirected", "quality": "report", "executor": "scheduler"}
    text = run("fit", "--help").out
    assert [n for n in names if "--" + renamed.get(n, n).replace("_", "-") not in text] == []


def test_the_table_goes_to_stdout_and_warnings_once_to_stderr(run):
    Path("events.csv").write_text(PLAIN.read_text() + "999,a1,a1\n")
    code, out, err = run("fit", "events.csv", "--formula", FORMULA, "--drop-self-loops")
    assert code == 0
    assert f"{column(run(*FIT, '--json').document)[1]:.3f}"[:4] in out.split("inertia")[1]
    assert "Warning" not in out
    assert err.count("Warning: Dropped 1 self-loop (row 402).") == 1


def test_types_come_from_the_named_column_or_a_warning_says_that_they_do_not(run):
    typed = CASES / "ext_typed.csv"
    Path("events.csv").write_text(typed.read_text().replace("type", "channel", 1))
    flags, formula = ["fit", "events.csv", "--type-column", "channel"], "~ inertia(type='y')"
    document = run(*flags, "--formula", formula, "--types", "x, y,z", "--json").document
    assert column(document) == pytest.approx(
        remstream.fit(typed, remstream.Model(formula)).estimate
    )
    assert "--type-column is not used" in run(*flags, "--formula", "~ 1").err


def test_a_prior_may_name_a_term_that_has_commas(run):
    name = "I(pmin(inertia, 5))"
    flags = ["--formula", f"~ {name}", "--prior-mean", f"{name}=2", "--prior-sd", f"{name}=1e-6"]
    assert column(run("fit", PLAIN, *flags, "--json").document)[1] == pytest.approx(2)


def test_a_report_scores_the_batches(run):
    assert run(*FIT, "--batch-size", 100, "--report", "fit.html").code == 0
    page = Path("fit.html").read_text()
    assert "plain.csv" in page
    assert "How well it predicts" in page


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--formula", "~ inertai()"], "Did you mean 'inertia'"),
        (["--formula", "~ inertia() + inertia():psABAB():psABBA()"], "psABBA"),
        (["--formula", ""], "Give a model"),
        (["--actors", "absent.csv"], "absent.csv: The file cannot be read"),
        (["--actors", "."], "Is a directory"),
        (["--actors", "few.csv"], "row 2"),
        (["--report", "absent/fit.html"], "there is no folder"),
        (["--report", "."], "it is a folder"),
        (["--actors", "few.csv", "--report", "few.csv"], "this command reads it"),
        (["--level", "95"], "between 0 and 1"),
        (["--level", "nan"], "between 0 and 1"),
        (["--pooling", "bayes"], "--batch-size"),
        (["--batch-size", "0"], "batch_size is 0"),
        (["--batch-size", "many"], "--batch-size"),
        (["--batch-size", "9", "--prior-mean", "1"], "--prior-sd"),
        (["--batch-size", "9", "--prior-sd", "a=1,2"], "--prior-sd is"),
        (["--batch-size", "9", "--scheduler", "x"], "for exact fits"),
        (["--memory", "window"], "memory_value"),
        (["--end", "soon"], "--end: "),
        (["--end", "1"], "end of observation"),
        (["--decimal", ";"], "expected one of"),
        (["--actors", "\x1b[2J"], "\\x1b[2J"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_exits_with_2_and_a_message(run, flags, message):
    Path("few.csv").write_text("name\na0\na1")
    code, out, err = run(*FIT, *flags)
    assert (code, out) == (2, "")
    assert message in err
