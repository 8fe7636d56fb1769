import pytest
from numpy.testing import assert_allclose
from playwright.sync_api import expect

from remstream import charts
from remstream.results import ActorEstimates
from tests.dashboard import looking
from tests.dashboard.examples import MARKUP, exact, multilevel, streamed


@pytest.fixture
def report(visit, tmp_path):
    def report(result, title="Mail", fit=None, **options):
        path = tmp_path / "report.html"
        path.write_text(charts.report_html(result, title=title, exact=fit), "utf-8")
        return visit(path.as_uri(), offline=True, **options)

    return report


def test_the_controls_give_the_librarys_figures(report):
    result = streamed(marked=[5])
    page = report(result, fit=exact())
    assert looking.drawn(page, "history", "Batch alone") == []
    page.get_by_label("Batches alone").check()
    for x in ("time", "events", "batch"):
        page.get_by_role("radio", name=x).check()
        figure = result.plot(x=x, own=True, exact=exact())
        for name in ("Pooled", "Batch alone", "Marked batch", "Exact fit"):
            shown = [(t["x"], t["y"]) for t in looking.drawn(page, "history", name)]
            assert shown == [(list(t.x), list(t.y)) for t in figure.data if t.name == name]
            assert len(shown) == 3
        shown_range = page.locator("#history .canvas").evaluate("c => c.layout.yaxis3.range")
        assert_allclose(shown_range, figure.layout.yaxis3.range)
    expect(page.locator("#marked tbody")).to_contain_text("reciprocity never varies")


def test_names_stay_text_on_the_page_and_in_downloads(report):
    result = streamed(names=MARKUP, marked=[2])
    result.warnings = result.meanings = list(MARKUP)
    page = report(result, title=MARKUP[2])
    assert page.title() == page.inner_text("h1") == MARKUP[2]
    assert page.locator("#notices p").all_text_contents() == list(MARKUP)
    assert page.locator(".meaning").all_text_contents() == list(MARKUP)
    assert list(looking.table(page)) == list(MARKUP)
    for chart in ("history", "forest"):
        assert set(MARKUP) <= set(looking.labels(page, chart))
        texts = looking.svg_texts(looking.download(page, chart, "SVG"))
        assert set(MARKUP) <= set(texts)
        assert any(text.startswith(f"{MARKUP[2]}: ") for text in texts)
    rows = looking.csv_rows(looking.download(page, "estimates", "CSV"))
    assert [row["name"] for row in rows] == [name.replace("=1+1", "'=1+1") for name in MARKUP]
    assert [float(row["estimate"]) for row in rows] == result.estimate.tolist()
    assert looking.download(page, "history", "PNG").startswith(b"\x89PNG")


def test_a_multilevel_report_shows_networks_by_their_names(report):
    page = report(multilevel(["=1+1", "<b>b</b>", "%{x}"]))
    assert {"=1+1", "<b>b</b>", "%{x}"} <= set(looking.labels(page, "networks"))
    assert page.locator("#shrinkage .scatterlayer .point").count() == 3 + 3 + 2
    expect(page.locator("#members tbody tr").first).to_contain_text("reciprocity")
    page.locator("#shrinkage .scatterlayer .point").nth(1).hover(force=True)
    expect(page.locator("#shrinkage .hovertext")).to_contain_text("<b>b</b>")


def test_long_names_stay_clear_of_their_values(report):
    names = ["same_seniority:same_department", "outdegreeReceiver", "totaldegreeReceiver" * 4, "a"]
    page = report(streamed(names=names), viewport={"width": 1200, "height": 700})
    boxes = page.locator("#history .annotation-text").evaluate_all(
        "notes => notes.map(note => note.getBoundingClientRect().toJSON())"
    )
    titles, values = boxes[0:8:2], boxes[1:8:2]
    assert len({round(value["top"]) for value in values}) == 1  # four narrow panels in a row
    assert all(title["right"] < value["left"] for title, value in zip(titles, values, strict=True))
    assert names[0] in looking.labels(page, "history")


def test_a_dark_phone_gets_one_column_and_light_text(report):
    result = ActorEstimates(streamed(), streamed(names=["a_very_long_name" * 8]))
    page = report(result, viewport={"width": 360, "height": 700}, color_scheme="dark")
    assert not looking.overflows(page)
    layout = page.locator("#history .canvas").evaluate("canvas => canvas.layout")
    assert (layout["grid"]["columns"], layout["grid"]["rows"]) == (1, 4)
    assert min(map(int, layout["font"]["color"].strip("rgb()").split(","))) > 200
    assert page.locator("#estimates h3").count() == 2
