"""The manual's examples run, its links lead somewhere, and its lists are complete."""

import os
import re
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import pytest

import remstream
from remstream import limits
from remstream.reading import REQUEST_LIMITS, Limits, ReadOptions
from remstream.terms.catalogue import TERMS
from tests import reference
from tests.rigs.brokers import running_broker
from tests.rigs.processes import Process, environment, eventually, serving

ROOT = Path(__file__).parents[1]
PAGES = {path.stem: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
WITH_SERVICE = ["README", "http", "corrections", "kafka"]
ON_FILES = ["tutorial", "command-line", "data", "terms", "pooling", "multilevel", "dashboard"]
ON_FILES += ["event-types", "example", "diagnostics", "sampling"]


def text(page):
    return PAGES[page].read_text("utf-8")


def run_examples(page, folder, monkeypatch, replacements=()):
    """Runs a page's shell and Python blocks in order, and returns what the shell printed."""
    monkeypatch.chdir(folder)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    namespace, printed = {}, ""
    blocks = re.findall(r"```(sh|python)\n(.*?)```", text(page), re.DOTALL)
    assert blocks
    for language, code in blocks:
        for old, new in replacements:
            code = re.sub(old, new, code)
        if language == "python":
            exec(code, namespace)
        elif not re.search(r"^(make|pip) ", code, re.MULTILINE):
            done = subprocess.run(
                ["bash", "-ec", code], env=environment(PATH=path), capture_output=True, text=True
            )
            assert done.returncode == 0, done.stderr
            printed += done.stdout
    return printed


@pytest.mark.parametrize("page", ON_FILES)
def test_the_examples_run(page, tmp_path, monkeypatch):
    printed = run_examples(page, tmp_path, monkeypatch)
    if page == "tutorial":
        assert re.search(r"```text\n(.*?)```", text(page), re.DOTALL)[1] in printed


@pytest.mark.parametrize("page", WITH_SERVICE)
def test_the_examples_run_against_a_service(page, tmp_path, monkeypatch):
    with running_broker() as broker, serving(tmp_path) as server:
        topic = broker.new_topic()
        replacements = [
            (r"remstream consume .*\n", ""),  # it never ends, so it runs beside the examples
            ("curl ", "curl --fail-with-body --noproxy '*' "),
            ("localhost:8000", server.url.removeprefix("http://")),
            ("localhost:9092 --topic events", f"{broker.address} --topic {topic}"),
        ]
        with Process(tmp_path, "consume", *broker.consumer_flags(topic)):
            assert '"coefficients"' in run_examples(page, tmp_path, monkeypatch, replacements)
            if page in ("README", "kafka"):
                eventually(
                    lambda: server.client.get("/v1/streams/live").json()["n_events"] == 2000, 60
                )


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_to_pages_and_headings(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text(page)):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_every_term_option_and_limit_is_listed():
    assert [name for name in TERMS if f"`{name}(" not in text("terms")] == []
    assert [
        field.name for field in fields(ReadOptions) if f"`{field.name}`" not in text("data")
    ] == []
    figures = [value for name, value in vars(limits).items() if name.startswith("MAX_")]
    figures += [n for each in (Limits(), REQUEST_LIMITS) for n in (each.max_rows, each.max_cells)]
    assert [figure for figure in figures if f"| {figure:,} " not in text("data")] == []


def test_the_reference_has_every_public_name_as_its_docstring_stands():
    assert sorted(reference.FUNCTIONS.split()) == sorted(remstream.__all__)
    assert text("reference") == reference.page(), "run make reference"
