import csv
import dataclasses
import html
import io
import math
import subprocess
import sys

import numpy as np
import polars as pl
import pytest

from remstream import charts
from remstream.charts import captions, formats, tables
from remstream.charts.sides import Side
from remstream.results import ActorEstimates, Estimates
from tests.dashboard.examples import exact, multilevel, streamed

PRINTED = """\
Exact fit of 2,000 events

             Estimate     SE      95% interval       p  Rate ratio
baseline       -9.000  0.100  [-9.196, -8.804]  <0.001           –
inertia         0.500  0.020    [0.461, 0.539]  <0.001       1.649
reciprocity    -0.250  0.250   [-0.740, 0.240]   0.317       0.779

Standard errors: the model's
Log-likelihood -1,234.50, AIC 2,475.00, BIC 2,491.80"""


def test_a_result_prints_as_a_table():
    assert str(exact()) == repr(exact()) == PRINTED


def test_a_result_becomes_a_frame_at_the_level_asked_for():
    frame = exact().to_frame(level=0.5)
    assert frame["name"].to_list() == ["baseline", "inertia", "reciprocity"]
    np.testing.assert_allclose(frame["upper"], [-8.932551, 0.513490, -0.081378], atol=1e-6)


def test_drift_and_warnings_are_printed():
    result = streamed()
    test = {"q": 80.0, "df": 57, "p": 0.024, "i2": 0.2875}
    result.drift = test | {"coefficients": [test | {"name": "inertia", "i2": 0.61}]}
    result.warnings = ["The batches are small."]
    lines = str(result).splitlines()
    assert lines[0] == "Fixed-effect pooling of 2,000 events in 20 batches"
    assert [line.split()[-1] for line in lines[2:6]] == ["I²", "–", "61%", "–"]
    assert lines[-2:] == [
        "Drift: Q = 80.0 on 57 degrees of freedom, p = 0.024, I² = 29%",
        "Warning: The batches are small.",
    ]


EXACT_STREAM = {"kind": "pooled", "pooling": "exact", "n_batches": 4, "tolerance": 0.25}
PRIOR = {"mean": 0, "sd": 1}


@pytest.mark.parametrize(
    ("fields", "line"),
    [
        (
            {"kind": "sampled", "sample": 50},
            "Sampled fit of 2,000 events, with 50 controls for each",
        ),
        ({"prior": PRIOR}, "Exact fit of 2,000 events: the posterior mode"),
        (
            EXACT_STREAM | {"distance": 0.123},
            "Exact pooling of 2,000 events in 4 batches, about 0.12 standard errors from the "
            "exact fit",
        ),
        (
            EXACT_STREAM | {"distance": 3.21, "prior": PRIOR},
            "Exact pooling of 2,000 events in 4 batches, catching up: about 3.2 standard errors "
            "from the posterior mode",
        ),
        (
            {"kind": "pooled", "pooling": "dynamic"},
            "Dynamic pooling of 2,000 events in 1 batch: the effects as they are now",
        ),
        (EXACT_STREAM | {"sample": 5}, "Sampled, with 5 controls for each event"),
        ({"se_type": "robust"}, "Standard errors: robust, over time points"),
        (
            {"se_type": "blocks", "df": 29},
            "Standard errors: robust, over 30 blocks of time, with Student's t",
        ),
        ({"n_provisional": 7}, "Provisional until a full batch has gathered: the latest 7 events"),
        (
            {"discounting": {"half_life_events": 5000.0}},
            "Earlier events fade, with a half-life of 5,000 events",
        ),
        (
            {"data": {"n_actors": 50, "n_dyads": 2450, "start": 0.5, "end": 910930020}},
            "Read 2,000 events, 50 actors, 2,450 dyads at risk, from 0.5 to 910930020",
        ),
        (
            {"data": {"n_actors": 2, "n_dyads": 1, "start": None, "end": None}},
            "Read 2,000 events, 2 actors, 1 dyad at risk",
        ),
        (
            {"random_effects": {"sender": {"sd": 0.8, "effects": {"a": 0, "b": 1, "c": -0.5}}}},
            "Random sender effects: SD 0.800 over 3 actors, from -0.50 (c) to +1.00 (b)",
        ),
    ],
)
def test_every_view_says_what_the_result_is(fields, line):
    result = dataclasses.replace(exact(), **fields)
    assert line in str(result).splitlines()
    assert line in html.unescape(result._repr_html_())


def test_estimates_stored_without_a_kind_keep_their_caption():
    fit, stream = exact().to_dict(), streamed().to_dict()
    del fit["kind"], stream["kind"]
    assert captions.caption(Side("tie", fit)) == "Exact fit of 2,000 events"
    assert captions.caption(Side("tie", stream)).startswith("Fixed-effect pooling")


def test_a_stream_without_estimates_says_why():
    result = Estimates([], np.empty(0), np.empty((0, 0)), 0, 0, "fixed", reason="No events.")
    assert str(result) == "No estimates yet: No events."
    assert "No events." in result._repr_html_()
    assert "No events." in charts.report_html(result)


def test_both_sides_are_printed_and_framed():
    result = ActorEstimates(exact(), exact(["otp"], [2.0], [1.0]))
    assert str(result).startswith(f"Senders: who acts next\n{PRINTED}\n\nReceivers")
    assert result.to_frame().select("side", "name", "estimate").rows()[-2:] == [
        ("sender", "reciprocity", -0.25),
        ("receiver", "otp", 2.0),
    ]


def test_the_frame_holds_the_document_at_full_precision():
    result = streamed()
    assert result.to_frame(0.9).to_dicts() == result.to_dict(0.9)["coefficients"]


@pytest.mark.parametrize("estimate", [3e-9, -2e-5, 0.04, 800.0, -4e12])
def test_estimates_of_any_size_keep_their_digits(estimate):
    row = str(exact(["x"], [estimate], [abs(estimate) / 10])).splitlines()[3].split()
    assert math.isclose(float(row[1]), estimate, rel_tol=0.01)
    assert math.isclose(float(row[2]), abs(estimate) / 10, rel_tol=0.01)


def test_a_multilevel_table_shows_the_spread_between_networks():
    result = multilevel()
    new = result.prediction()[1]
    row = charts.table_text(result).splitlines()[4]
    assert row.split()[-3:] == ["0.300", f"[{new['lower']:.3f},", f"{new['upper']:.3f}]"]


def test_names_cannot_steer_a_terminal_or_a_notebook():
    result = exact(["\x1b[2Jone\ntwo", "<script>", "c"])
    result.warnings = ["<script>\x1b"]
    assert "\x1b" not in str(result)
    assert r"\x1b[2Jone\ntwo" in str(result)
    assert "<script>" not in result._repr_html_()
    assert result._repr_html_().count("&lt;script&gt;") == 2


FORMULAS = ["=1+1", "=A1", "+1+1", "-2+3", "@SUM(A1)", "\t=1", "-a\n+cmd|' /C calc'!A0", "+A1&A2"]
PLAIN_NAMES = ["@ann", "@ann-lee@example.org", "+31 20 555", "-1", "a=b"]


def test_the_service_and_the_command_defuse_the_same_formulas():
    rows = [{"name": name, "estimate": -0.1} for name in FORMULAS + PLAIN_NAMES]
    expected = [f"'{name}" for name in FORMULAS] + PLAIN_NAMES
    written = list(csv.reader(io.StringIO(tables.as_csv(rows))))
    assert written == [["name", "estimate"], *([name, "-0.1"] for name in expected)]
    names = pl.DataFrame(rows)["name"]
    assert names.str.replace(formats.SPREADSHEET_FORMULA, "'${1}").to_list() == expected


def test_results_import_no_chart_library():
    code = "import sys, remstream.results; print({'plotly', 'jinja2', 'polars'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
