import shlex
from pathlib import Path

import polars as pl
import pytest

import remstream
from tests.cli.examples import CASES, FORMULA, PLAIN, column

TYPED = CASES / "ext_typed.csv"
MODEL = PLAIN, "--formula", FORMULA


def test_predict_prints_a_table_and_takes_the_options_of_a_fit(run):
    flags = "--batch-size 100 --pooling dynamic --sender a1 --top 2"
    options = {"batch_size": 100, "pooling": "dynamic", "sender": "a1", "top": 2}
    expected = remstream.predict(PLAIN, remstream.Model(FORMULA), **options)
    code, out, _ = run("predict", *MODEL, *flags.split())
    assert code == 0
    assert [line.split()[:3] for line in out.splitlines()[3:5]] == [
        ["a1", event["receiver"], f"{event['probability']:.4g}"] for event in expected.events
    ]


def test_candidates_are_scored_in_their_order(run):
    Path("asked.csv").write_text("time;sender;receiver\n90;a1;a2\n20;a2;a1")
    expected = remstream.predict(PLAIN, remstream.Model(FORMULA), candidates="asked.csv").events
    assert run("predict", *MODEL, "--candidates", "asked.csv", "--json").document["events"] == [
        pytest.approx(event) for event in expected
    ]
    assert run("predict", *MODEL, "--candidates", "asked.csv")[1].splitlines()[3].startswith("90 ")


def test_without_a_formula_the_flags_that_are_printed_fit_the_same_model(run):
    events = CASES / "time_calls.csv"
    suggested = run("fit", events, "--json").document
    flags = shlex.split(suggested["start"]["warnings"][0].partition(": ")[2])
    again = run("fit", events, *flags, "--json").document
    for side in ("start", "end"):
        assert again[side]["coefficients"] == suggested[side]["coefficients"]


def test_diagnose_writes_its_report_and_every_events_scores(run):
    flags = "--holdout 50 --simulations 2 --se robust --report fit.html --residuals scores.csv"
    code, out, _ = run("diagnose", *MODEL, *flags.split())
    scores = pl.read_csv("scores.csv")
    assert (code, len(scores)) == (0, 50)
    for text in (out, Path("fit.html").read_text()):
        assert f"{scores['log_loss'].mean():.3f}" in text
        assert "2 simulated sequences" in text
        assert "robust" in text


def test_names_cannot_steer_the_terminal(run):
    Path("events.csv").write_text("time,from,to\n1,a\x1b[2J,b\n2,b,a\x1b[2J\n4,a\x1b[2J,b")
    _, out, err = run("predict", "events.csv", "--formula", "~ 1")
    assert "\x1b" not in out + err
    assert "\\x1b" in out + err


def test_compare_takes_typed_and_untyped_formulas_together(run):
    formulas = ["~ inertia()", "~ inertia(consider_type='separate')"]
    flags = [f"--formula={formula}" for formula in formulas]
    models = run("compare", TYPED, *flags, "--no-ranks", "--json").document["models"]
    for formula, row in zip(formulas, models, strict=True):
        expected = remstream.fit(TYPED, remstream.Model(formula))
        assert row["aic"] == pytest.approx(expected.aic)
        assert column(row["estimates"]) == pytest.approx(expected.estimate)
        assert "recall" not in row


def test_compare_uses_a_lone_sender_formula_for_every_model(run):
    flags = ["--sender-formula=~ 1", "--receiver-formula=~ inertia()", "--receiver-formula=~ otp()"]
    senders, receivers = run("compare", PLAIN, *flags).out.split("Receivers: whom they choose")
    assert "1:  ~ 1\n2:  ~ 1" in senders
    assert "1:  ~ inertia()\n2:  ~ otp()" in receivers
    assert "Recall" in receivers


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["predict", *MODEL, "--at", "soon"], "--at: "),
        (["predict", *MODEL, "--top", 0], "top is 0"),
        (["predict", *MODEL, "--half-life", 5], "--batch-size with --half-life"),
        (["diagnose", *MODEL, "--residuals", PLAIN], "this command reads it"),
        (["diagnose", *MODEL, "--level", 2], "between 0 and 1"),
        (["compare", *MODEL], "two or more"),
        (["compare", *MODEL, "--formula", "~ inertai()"], "Did you mean"),
        (["compare", PLAIN, *["--sender-formula=1"] * 2, *["--receiver-formula=otp"] * 3], "once"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_exits_with_2_and_a_message(run, arguments, message):
    code, out, err = run(*arguments)
    assert (code, out) == (2, "")
    assert message in err
