"""`remstream correct`, `replay` and `derive` against a running service."""

import json

import pytest

from remstream_service.cli import main
from tests.rigs.sequences import as_csv, assert_same_estimates, cut, library_estimates, rows
from tests.service.support import DEFINITION, put

BATCHES = cut(rows(300, ties=0), [100] * 3)


@pytest.fixture
def run(server, client, capsys):
    put(client)
    for batch in BATCHES:
        client.post("/v1/streams/s/batches", json=batch).raise_for_status()

    def run(*arguments, code=0):
        with pytest.raises(SystemExit, match=str(code)):
            main([*map(str, arguments), "--url", server.url])
        return capsys.readouterr()

    return run


def test_correct_removes_and_adds_and_prints_the_new_estimates(run, tmp_path):
    first, second, third = BATCHES
    (file := tmp_path / "events.csv").write_text(as_csv(second[10:20]).replace("sender", "who"))
    reading = ("--stream", "s", "--sender-column", "who")
    assert "10 events removed, 0 added" in run("correct", "--remove-events", file, *reading).err
    printed = run("correct", "--remove-after", third[49]["time"], "--add", file, "--json", *reading)
    expected = library_estimates(DEFINITION, [first, second, third[:50]])
    assert_same_estimates(json.loads(printed.out), expected)
    assert "nothing to change" in run("replay", "--stream", "s").err
    assert "no batch 9" in run("correct", "--stream", "s", "--remove-batch", 9, code=2).err
    assert "Give one of" in run("correct", "--stream", "s", code=2).err


def test_derive_changes_only_the_options_given(run):
    changes = ("--pooling", "sequential", "--ordinal", "--json")
    printed = run("derive", "--source", "s", "--stream", "d", *changes)
    expected = library_estimates(DEFINITION | {"pooling": "sequential", "ordinal": True}, BATCHES)
    assert_same_estimates(json.loads(printed.out), expected)
