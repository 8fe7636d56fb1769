import gzip
import io
import json
import os
import subprocess
import sys
import threading
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

import remstream
from remstream_service.cli import terminal
from tests.cli.examples import FORMULA, PLAIN
from tests.rigs.processes import eventually

COMMAND = str(Path(sys.executable).with_name("remstream"))


def test_help_loads_nothing_heavy():
    settings = os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
    done = subprocess.run([COMMAND, "fit", "--help"], capture_output=True, text=True, env=settings)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numpy", "polars", "numba", "rich", "scipy", "fastapi", "sqlalchemy"}


def test_the_version_is_the_librarys(run):
    assert run("--version") == (0, f"remstream {remstream.__version__}\n", "")


def test_events_can_be_piped_in():
    done = subprocess.run(
        [COMMAND, "fit", "-", "--formula", FORMULA, "--json"],
        input=gzip.compress(PLAIN.read_bytes()),
        capture_output=True,
    )
    assert json.loads(done.stdout)["n_events"] == 400


def test_a_closed_pipe_ends_quietly():
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer, "w") as pipe:
        done = subprocess.run([COMMAND, "--version"], stdout=pipe, stderr=subprocess.PIPE)
    assert (done.returncode, done.stderr) == (2, b"")


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_is_reported(run):
    with Path("/dev/full").open("w") as full:
        done = subprocess.run([COMMAND, "--version"], stdout=full, stderr=subprocess.PIPE)
    assert done.returncode == 2
    assert done.stderr == b"Error: Cannot write to standard output: No space left on device.\n"
    code, _, err = run("statistics", PLAIN, "--formula", FORMULA, "--stop", 3, "-o", "/dev/full")
    assert code == 2
    assert "No space left" in err


def test_json_is_strict(capsys):
    terminal.print_estimates({"z": float("inf"), "p": [float("nan"), 0.1]}, as_json=True)
    assert capsys.readouterr().out == '{"z": null, "p": [null, 0.1]}\n'


@pytest.mark.parametrize("is_terminal", [True, False])
def test_long_work_shows_its_progress(monkeypatch, is_terminal):
    screen = io.StringIO()
    screen.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(terminal, "BAR_DELAY", 0)
    monkeypatch.setattr(terminal, "LOG_INTERVAL", 0.01)
    deadline = time.monotonic() + 20
    with terminal.progress_bar() as progress:
        progress("Fitting [red]", 1, 4)
        while "25%" not in screen.getvalue() and time.monotonic() < deadline:
            time.sleep(0.01)
    assert "Fitting [red]" in screen.getvalue()
    assert "25%" in screen.getvalue()
    assert ("\x1b" in screen.getvalue()) == is_terminal


def test_the_notice_of_compiling_interrupts_any_progress(monkeypatch):
    monkeypatch.setattr(sys, "stderr", screen := io.StringIO())
    monkeypatch.setattr(terminal, "LOG_INTERVAL", 0.01)
    monkeypatch.setattr(terminal, "compiling", compiling := threading.Event())
    compiling.set()
    with terminal.progress_bar() as progress:
        progress("Fitting", 1, 4)
        eventually(screen.getvalue)
        compiling.clear()
        eventually(lambda: "25%" in screen.getvalue())
    assert screen.getvalue().startswith("Compiling the kernels")


@pytest.mark.parametrize(
    ("done", "total", "now", "expected"),
    [
        (2, 6, 20, "about 40 s left"),
        (2, 6, 35, "about 25 s left"),  # it counts down between reports
        (2, 62, 20, "about 10 min left"),
        (2, 722, 20, "about 2.0 h left"),
        (2, 6, 99, ""),
        (0, 6, 20, ""),
        (2, None, 20, ""),
    ],
)
def test_the_time_left_follows_the_pace_so_far(done, total, now, expected):
    first = terminal.Report("Fitting, pass 1", 0, total, 0.0)
    latest = terminal.Report("Fitting, pass 3", done, total, 20.0)
    assert terminal.time_left(first, latest, now) == expected


def test_the_passes_of_a_fit_share_one_pace(monkeypatch):
    clock = iter([0, 50, 100, 110, 110])
    monkeypatch.setattr(terminal, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    watcher = terminal._Watcher()
    watcher.report("Reading", 0, None)
    watcher.report("Fitting, pass 1", 0, 4)
    watcher.report("Fitting, pass 2", 1, 4)
    assert watcher._line() == "Fitting, pass 2: 25%, about 30 s left"
