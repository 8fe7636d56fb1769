"""The manual's examples run, its links lead somewhere, and its lists are complete."""

import os
import re
import subprocess
import sys
from dataclasses import fields
from pathlib import Path
from types import SimpleNamespace

import polars as pl
import pytest

import remstream
from remstream import limits
from remstream.reading import REQUEST_LIMITS, Limits, ReadOptions
from remstream.terms.catalogue import TERMS
from tests import reference
from tests.rigs.processes import Process, environment, eventually, serving

ROOT = Path(__file__).parents[1]
PAGES = {path.stem: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
WITH_SERVICE = ["README", "http", "corrections", "kafka"]
ON_FILES = ["tutorial", "command-line", "data", "terms", "pooling", "multilevel", "dashboard"]
ON_FILES += ["event-types", "diagnostics", "sampling", "time", "good-model"]


def text(page):
    return PAGES[page].read_text("utf-8")


def run_examples(page, folder, monkeypatch, replacements=()):
    """Runs a page's shell and Python blocks in order.

    Returns what the shell printed, and the variables that Python was left with.
    """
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
    return printed, SimpleNamespace(**namespace)


@pytest.mark.parametrize("page", ON_FILES)
def test_the_examples_run(page, tmp_path, monkeypatch, capsys):
    printed, _ = run_examples(page, tmp_path, monkeypatch)
    if page in ("tutorial", "command-line", "time", "good-model"):
        assert_shows(page, printed + capsys.readouterr().out)


def assert_shows(page, printed):
    outputs = re.findall(r"```text\n(.*?)```", text(page), re.DOTALL)
    assert outputs
    for output in outputs:
        assert output in printed


@pytest.mark.long
def test_the_worked_examples_simulations_resemble_its_events(tmp_path, monkeypatch):
    _, made = run_examples("example", tmp_path, monkeypatch)
    measures = made.checks.to_dict()["simulated"]["measures"]
    assert [row for row in measures if not row["lower"] <= row["observed"] <= row["upper"]] == []


def test_the_worked_example_finds_what_its_text_says(tmp_path, monkeypatch, capsys):
    _, made = run_examples("example", tmp_path, monkeypatch, [("simulations=39", "simulations=2")])
    assert_shows("example", capsys.readouterr().out)
    for measure in ("aic", "bic", "mean_log_loss"):
        assert made.comparison.to_frame().sort(measure)["name"][0] == "by type"
    for row in made.result.coefficients():
        assert abs(row["estimate"] - made.truth[row["name"]]) < 3 * row["se"]
    assert made.checks.summary["mean_log_loss"] < made.checks.summary["chance_log_loss"]
    _, sender, receiver, kind = pl.read_csv("office.csv").row(-1)
    first = made.prediction.events[0]
    assert (first["sender"], first["receiver"], first["type"]) == (receiver, sender, kind)


def test_the_examples_run_one_after_another_against_one_service(tmp_path, monkeypatch, broker):
    with serving(tmp_path) as server:
        topic = broker.new_topic()
        replacements = [
            (r"remstream consume .*\n", ""),  # it never ends, so it runs beside the examples
            ("curl ", "curl --fail-with-body --noproxy '*' "),
            ("localhost:8000", server.url.removeprefix("http://")),
            ("localhost:9092 --topic events", f"{broker.address} --topic {topic}"),
        ]
        with Process(tmp_path, "consume", *broker.consumer_flags(topic)):
            for page in WITH_SERVICE:
                printed, _ = run_examples(page, tmp_path, monkeypatch, replacements)
                assert '"coefficients"' in printed, page

            def sent_through_kafka():
                paths = ["/v1/streams/live", "/v1/streams/replies"]
                return [server.client.get(path).json()["n_events"] for path in paths]

            eventually(lambda: sent_through_kafka() == [2000, 2000], 60)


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
