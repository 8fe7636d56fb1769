"""HTML: the notebook table, the report, and the parts that the dashboard shares with it."""

import base64
import hashlib
from collections.abc import Sequence
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any
from urllib.parse import quote

import jinja2
from markupsafe import Markup

from remstream.charts import captions, curves, forests, formats, histories, tables
from remstream.charts.panels import literal
from remstream.charts.sides import Side

STATIC = Path(__file__).parent / "static"


@cache
def templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("remstream.charts"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(
        captions=captions,
        curves=curves,
        formats=formats,
        tables=tables,
        histories=histories,
        forests=forests,
        csv_link=_csv_link,
        literal=literal,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return environment


def plotly_js() -> Path:
    return Path(str(files("plotly") / "package_data" / "plotly.min.js"))


def content_policy(scripts: str) -> str:
    """Only `scripts` may run. Plotly styles inline, and exports images through blobs."""
    return (
        f"default-src 'none'; script-src {scripts}; style-src 'self' 'unsafe-inline'; "
        "img-src 'self' data: blob:; base-uri 'none'; form-action 'none'"
    )


def notebook_table(sides: Sequence[Side]) -> str:
    return templates().get_template("notebook.html").render(sides=sides)


def report(sides: Sequence[Side], title: str) -> str:
    return standalone("report.html", sides=sides, title=title)


def standalone(template: str, **context: Any) -> str:
    """Renders a template that extends standalone.html, with its style and scripts inside it."""
    scripts = [path.read_text("utf-8") for path in (plotly_js(), STATIC / "figures.js")]
    digests = [base64.b64encode(hashlib.sha256(s.encode()).digest()).decode() for s in scripts]
    context |= {
        "policy": content_policy(" ".join(f"'sha256-{digest}'" for digest in digests)),
        "style": Markup((STATIC / "page.css").read_text("utf-8")),
        "scripts": map(Markup, scripts),
    }
    return templates().get_template(template).render(context)


def _csv_link(sides: Sequence[Side]) -> str:
    rows = [row for side in sides for row in tables.records(side)]
    return "data:text/csv;charset=utf-8," + quote(tables.as_csv(rows))
