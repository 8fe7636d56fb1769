"""Logs of mail, chat, sport and change feeds in tests/inputs: read rightly, or with a way out.

Each folder's case.json has the arguments of a first attempt, and those that give the right fit.
"""

import json
import shlex
import shutil
from pathlib import Path

import pytest

INPUTS = Path(__file__).parents[1] / "inputs"

# What the first attempt must say, and the flags that then give the right fit.
CASES = {
    "address-lists": ("", ""),
    "change-records": ("Left out 40 change records", ""),
    "clock-restarts": ("again in row 62, where 'period' changes", "--period-column period"),
    "epoch-unit": ("Unix time in ms", "--unix-time ms"),
    "false-closing-row": ("Dropped 15 incomplete rows", ""),
    "git-date": ("", ""),
    "id-and-name": ("column 'id' has these names", "--name-column id"),
    "json-in-string": ("", ""),
    "leading-quote": ("", ""),
    "long-float-ids": ("a float has rounded", None),
    "mail-date-comment": ("", ""),
    "minutes-seconds": ("read as time elapsed", ""),
    "mirrored-rows": ("listed in both directions", "--drop-repeats"),
    "nested-type": ("not a name", "--type-column type.name"),
    "no-receiver": ("", ""),
    "placeholder-date": ("time at risk is due to 1 event (row", "--where \"time > '2000-01-01'\""),
    "repeated-hour": ("Dropped 12 incomplete rows", None),
    "repeated-rows": ("30 repeats", "--drop-repeats"),
    "short-heading-row": ("", ""),
    "spaced-pm": ("", ""),
    "start-stop-rows": ("'Status' holds 'start', 'stop'", "--state-column Status"),
    "stray-quotes": ("", ""),
    "two-mode-shared-ids": ("--self-loops", "--two-mode"),
    "type-punctuation": ("event types differ only in punctuation", None),
    "first-time-point": ("leaves 30 of 100 events. To model all, give origin", None),
}


def result(outcome):
    return outcome.document.get("sender", outcome.document)


def said(outcome):
    return " ".join(outcome.err.split() if outcome.code else result(outcome)["warnings"])


def numbers(outcome):
    return [row[key] for row in result(outcome)["coefficients"] for key in ("estimate", "se")]


def test_every_case_is_tried():
    assert {path.parent.name for path in INPUTS.glob("*/case.json")} == set(CASES)


@pytest.mark.parametrize("folder", CASES)
def test_a_log_gives_the_right_fit_or_names_the_way_to_it(run, tmp_path, folder):
    shutil.copytree(INPUTS / folder, tmp_path, dirs_exist_ok=True)
    case = json.loads((tmp_path / "case.json").read_text())
    message, flags = CASES[folder]
    first = run("fit", *case["args"], "--json")
    assert message in said(first) if message else said(first) == ""
    assert "relevent" not in said(first)
    if flags is not None:
        assert not flags or shlex.split(flags)[0] in said(first)
        second = run("fit", *case["args"], *shlex.split(flags), "--json") if flags else first
        clean = run("fit", *case["clean_args"], "--json")
        assert numbers(second) == pytest.approx(numbers(clean), rel=1e-6)
