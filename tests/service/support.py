"""Shorthand for the tests of the store and the workers."""

import json
from contextlib import contextmanager

import pytest

from remstream import Model
from remstream.reading import read_events
from remstream_service.documents import Documents
from remstream_service.exports import event_rows
from remstream_store import jobs, log, streams
from remstream_store.messages import Partition
from remstream_workers import batcher
from remstream_workers.corrections.requests import Request
from remstream_workers.decoding import Message
from remstream_workers.fitter import Fitter, copy_or_rest, has_nothing_to_fit
from remstream_workers.inbox import Inbox
from remstream_workers.worker import Worker
from tests.rigs.processes import eventually
from tests.rigs.sequences import ACTORS, FORMULA, assert_same_estimates, events

DEFINITION = {"formula": FORMULA, "actors": ACTORS}
PARTITION = Partition("group", "topic", 3)

sqlite_only = pytest.mark.parametrize("url", ["sqlite"], indirect=True)


def create(intake, name="s", model=DEFINITION, group=None, source=None, **settings):
    intake.create(name, Model(**model), streams.Settings(**settings), group, source)


def add_batches(intake, name, n_batches, size=100, seed=0):
    start = getattr(status(intake, name).newest, "time", 0)
    sequence = events(n_batches * size, seed, start)
    batches = [sequence[start : start + size] for start in range(0, len(sequence), size)]
    for batch in batches:
        intake.add(name, batch, as_batch=True)
    return batches


def send(intake, rows, name="s", route="events"):
    """By "batches", "events" or "kafka", where each row is a message."""
    if route != "kafka":
        return intake.add(name, read_events(rows), as_batch=route == "batches")
    inbox = Inbox(intake.database)
    start = inbox.offsets([PARTITION])[PARTITION] or 0
    values = enumerate((json.dumps(row).encode() for row in rows), start)
    return inbox.store([Message(PARTITION, at, name.encode(), value) for at, value in values])


def let_the_clock_close(intake, name="s"):
    """What a worker does once max_wait has passed."""
    with intake.database.write() as tx:
        stream = streams.lock(tx, name)
        stream.due_at = stream.arrived_at = 0
        streams.save(tx, stream)
    assert batcher.close_overdue(intake.database)


def correct(intake, name="s", **request):
    lists = {key: read_events(rows) for key, rows in request.items() if isinstance(rows, list)}
    return intake.correct(name, Request(**request | lists))


def fit_all(intake, fitter=None):
    """Takes turns in this thread until no work is left."""
    fitter = fitter or Fitter(intake.database, intake.models)
    while job := claim(intake.database):
        if has_nothing_to_fit(stream := status(intake, job.stream_id)):
            copy_or_rest(intake.database, intake.models, job, stream)
        else:
            fitter(job)


def logged(intake, name="s"):
    """Each batch's rows with why it closed, and then the buffer's."""
    with intake.database.read() as tx:
        found = log.scan(tx, streams.status(tx, name))
        return [(batch.closed_by, event_rows(batch.events)) for batch in found]


def assert_same_streams(intake, name, twin):
    """Once both are fitted: the same batches, estimates, history and counts."""
    fit_all(intake)
    assert logged(intake, name) == logged(intake, twin)
    read = documents(intake)
    assert_same_estimates(read.estimates(name), read.estimates(twin))
    for ours, theirs in zip(*(read.history(n)["batches"] for n in (name, twin)), strict=True):
        for key in ("batch", "total_events", "start", "end", "status"):
            assert ours[key] == theirs[key]
        assert estimates_in(ours["pooled"]) == pytest.approx(estimates_in(theirs["pooled"]))
    ours, theirs = read.status(name), read.status(twin)
    for key in ("state", "n_events", "n_batches", "backlog", "n_marked", "newest", "correction"):
        assert ours[key] == theirs[key]


def estimates_in(table):
    return [row[key] for row in table["coefficients"] for key in ("estimate", "se")]


def status(intake, name="s"):
    with intake.database.read() as tx:
        return streams.status(tx, name)


def documents(intake):
    return Documents(intake.database, intake.models)


def closed_batches(intake, name="s"):
    with intake.database.read() as tx:
        return [batch.events for batch in log.page(tx, streams.status(tx, name).id, 0, 0)]


def times(sequence):
    return [row["time"] for row in event_rows(sequence)]


def claim(database, worker="w", kind=jobs.FIT, seconds=60):
    with database.write() as tx:
        return jobs.claim(tx, kind, worker, seconds)


@contextmanager
def working(database, **options):
    worker = Worker(database, **options)
    worker.start()
    try:
        yield worker
    finally:
        assert worker.stop()


def reaches(intake, state, name="s"):
    eventually(lambda: documents(intake).status(name)["state"] == state)


def put(client, name="s", **options):
    return client.put(f"/v1/streams/{name}", json=DEFINITION | options)


def refusal(response, status_code):
    """The problem document's detail."""
    assert response.status_code == status_code, response.text
    assert response.headers["content-type"] == "application/problem+json"
    assert response.json()["status"] == status_code
    return response.json()["detail"]
