"""Makes docs/reference.md from the docstrings: python -m tests.reference"""

import inspect
import re
from pathlib import Path

import remstream
from remstream.assessment.results import Comparison, Diagnostics, Prediction
from remstream.multilevel.results import MultilevelEstimates
from remstream.results import BatchEstimates, Estimates

PAGE = Path(__file__).parents[1] / "docs/reference.md"
FUNCTIONS = (
    "Model suggest fit Stream Prior predict diagnose compare fit_multilevel pool_networks simulate"
)
FUNCTIONS += " statistics table RemstreamError InputError EstimationError"
RESULTS = [Estimates, BatchEstimates, MultilevelEstimates, Prediction, Diagnostics, Comparison]


def signature(name, thing):
    """The parameters and their defaults, without annotations."""
    shown = []
    for each in inspect.signature(thing).parameters.values():
        if each.kind is each.KEYWORD_ONLY and "*" not in shown:
            shown.append("*")
        default = getattr(each.default, "__name__", repr(each.default))
        stars = {each.VAR_POSITIONAL: "*", each.VAR_KEYWORD: "**"}.get(each.kind, "")
        if each.name != "self":
            shown.append(stars + each.name + ("" if each.default is each.empty else f"={default}"))
    return f"`{name}({', '.join(shown)})`"


def entries(text):
    """A NumPy-style list of names and indented descriptions, as a Markdown list."""
    lines = []
    for head, body in re.findall(r"^(\S.*)((?:\n +.*)*)", text, re.MULTILINE):
        name, _, kind = head.partition(" : ")
        line = f"- `{name}`" + (f" ({kind})" if kind else "")
        lines.append(f"{line}: {' '.join(body.split())}" if body else line)
    return "\n".join(lines)


def markdown(docstring):
    summary, *sections = re.split(r"\n+(\w[\w ]*)\n-{3,}\n", docstring)
    parts = [summary.replace("``", "`")]
    for title, text in zip(sections[::2], sections[1::2], strict=True):
        if title == "Examples":
            parts.append(f"```pycon\n{text}\n```")
        else:
            parts.append(f"{title}:\n\n{entries(text).replace('``', '`')}")
    return "\n\n".join(parts)


def section(name, thing, callable_by_users):
    parts = [f"## {name}"]
    if callable_by_users:
        parts.append(signature(name, thing))
    parts.append(markdown(inspect.getdoc(thing)))
    for method_name, method in inspect.getmembers(thing, inspect.isroutine):
        text = inspect.getdoc(method) or ""
        if inspect.isclass(thing) and not method_name.startswith("_") and ">>> " in text:
            parts += [f"### {name}.{method_name}", signature(method_name, method), markdown(text)]
    return "\n\n".join(parts)


def page():
    parts = [
        "# Reference\n\nThe library's public names, from their docstrings; `help()` shows the same."
    ]
    for name in FUNCTIONS.split():
        parts.append(section(name, getattr(remstream, name), not name.endswith("Error")))
    parts += [section(result.__name__, result, False) for result in RESULTS]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
