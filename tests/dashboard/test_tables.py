import csv
import io
import math
import subprocess
import sys

import numpy as np
import polars as pl
import pytest

from remstream import charts
from remstream.charts import formats, tables
from remstream.results import ActorEstimates, Estimates
from tests.dashboard.examples import exact, multilevel, streamed

PRINTED = """\
Exact fit of 2,000 events

             Estimate     SE      95% interval       p  Rate ratio
baseline       -9.000  0.100  [-9.196, -8.804]  <0.001           –
inertia         0.500  0.020    [0.461, 0.539]  <0.001       1.649
reciprocity    -0.250  0.250   [-0.740, 0.240]   0.317       0.779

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
