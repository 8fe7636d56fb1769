"""Reads off a page what it has drawn."""

import csv
import io
from xml.etree import ElementTree


def drawn(page, chart, name):
    """The visible traces of that name, as plotly holds them."""
    # In one call, so that a live page cannot begin to draw anew in between.
    data = page.locator(f"#{chart} .canvas").evaluate("c => drawFigures().then(() => c.data)")
    return [trace for trace in data if trace["name"] == name and trace.get("visible", True)]


def labels(page, chart):
    return page.locator(f"#{chart} svg text").all_text_contents()


def table(page):
    """{term: {heading: cell}} of the first table of estimates."""
    head, *rows = page.locator("#estimates table").first.evaluate(
        "table => [...table.rows].map(row => [...row.cells].map("
        "cell => (cell.querySelector('.term') ?? cell).textContent))"
    )
    return {row[0]: dict(zip(head, row, strict=True)) for row in rows}


def download(page, section, button):
    with page.expect_download() as started:
        page.locator(f"#{section} .controls").get_by_text(button, exact=True).click()
    return started.value.path().read_bytes()


def csv_rows(data):
    return list(csv.DictReader(io.StringIO(data.decode("utf-8-sig"))))


def svg_texts(data):
    root = ElementTree.fromstring(data)
    assert not [node for node in root.iter() if node.tag.endswith(("script", "img", "}a"))]
    return ["".join(node.itertext()) for node in root.iterfind(".//{*}text")]


def overflows(page):
    return page.evaluate("document.documentElement.scrollWidth > innerWidth")
