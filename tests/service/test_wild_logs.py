"""The logs of tests/inputs draw the same messages over HTTP, and in the browser's preview."""

import html
import json
from dataclasses import fields

import pytest

from remstream.reading import ReadOptions
from tests.reading.test_wild_logs import CASES, INPUTS

READING = {field.name for field in fields(ReadOptions)}


def attempt(folder):
    """The case's file, and its flags as options."""
    name, *words = json.loads((INPUTS / folder / "case.json").read_text())["args"]
    options = {}
    for word, following in zip(words, [*words[1:], "--"], strict=True):
        if word.startswith("--"):
            options[word[2:].replace("-", "_")] = following.startswith("--") or following
    return (INPUTS / folder / name).read_bytes(), options


@pytest.mark.parametrize("folder", CASES)
def test_a_request_draws_the_commands_message(client, folder):
    body, options = attempt(folder)
    query = {name: options.pop(name) for name in options.keys() & READING}
    options["directed"] = not options.pop("undirected", False)
    if "actors" in options:
        options["actors"] = {"text": (INPUTS / folder / options["actors"]).read_text()}
    if "consider_type" in options.get("formula", ""):
        options["types"] = ["mail", "call", "call."]
    client.put("/v1/streams/s", json=options | {"max_wait": None}).raise_for_status()
    answer = client.post("/v1/streams/s/events", content=body, params=query).json()
    said, message = answer.get("detail") or " ".join(answer["warnings"]), CASES[folder][0]
    assert message in said if message else said == ""


@pytest.mark.parametrize("folder", ["placeholder-date", "clock-restarts", "mirrored-rows"])
def test_the_preview_shows_it(client, folder):
    body, options = attempt(folder)
    network = "undirected" if "undirected" in options else "directed"
    page = client.post("/dashboard/streams/preview", content=body, params={"network": network})
    assert CASES[folder][0] in html.unescape(page.text)


def test_the_preview_can_keep_self_loops(client):
    body, path = b"time,from,to\n1,a,a\n2,a,b", "/dashboard/streams/preview"
    assert "--self-loops" in client.post(path, content=body).text
    assert client.post(path, content=body, params={"self_loops": True}).status_code == 200
