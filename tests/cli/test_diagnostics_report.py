import polars as pl
from numpy.testing import assert_allclose

from remstream import Model, diagnose
from tests.dashboard import conftest, looking
from tests.library.sequences import CASES

MARKUP = "<b>%{x}"

browser, visit = conftest.browser, conftest.visit


def test_the_report_draws_the_diagnostics_and_keeps_names_as_text(visit, tmp_path):
    events = pl.read_csv(CASES / "ext_typed.csv")[:300].with_columns(
        pl.col("type").replace("x", MARKUP)
    )
    formula = f"~ spline(inertia(scaling='log1p'), knots=c(0, 1, 2)) + psABBA(type='{MARKUP}')"
    found = diagnose(events, Model(formula), simulations=2)
    document, path = found.to_dict(), tmp_path / "report.html"
    path.write_text(found.report_html(MARKUP), "utf-8")
    page = visit(path.as_uri(), offline=True, viewport={"width": 360, "height": 700})

    def drawn(chart, name):
        return [trace["y"] for trace in looking.drawn(page, chart, name)]

    assert page.inner_text("h1") == MARKUP
    assert f"psABBA.{MARKUP}" in looking.labels(page, "residuals")
    assert drawn("recall", "Model") == [document["recall_curve"]["recall"]]
    assert drawn("waits", "Observed") == [document["wait_quantiles"]["observed"]]
    assert drawn("residuals", "Mean")[0] == document["over_time"]["log_loss"]["mean"]
    assert drawn("simulated", "Observed")[0] == found.simulated["distributions"][0]["observed"]
    (curve,) = drawn("curves", "Effect on the log rate")
    assert_allclose(curve, found.estimates.curves[0]["estimate"])
    assert_allclose(found.estimates.plot("curves").data[1].y, curve)
    assert page.locator("#measures tbody tr").count() == len(found.simulated["measures"])
    assert not looking.overflows(page)
