"""Shorthand for the tests of the store and the workers."""

from contextlib import contextmanager

from remstream import Model
from remstream_service.documents import Documents
from remstream_service.exports import event_rows
from remstream_store import jobs, log, streams
from remstream_workers.worker import Worker
from tests.rigs.processes import eventually
from tests.rigs.sequences import ACTORS, FORMULA, events

DEFINITION = {"formula": FORMULA, "actors": ACTORS}


def create(intake, name="s", model=DEFINITION, group=None, **settings):
    intake.create(name, Model(**model), streams.Settings(**settings), group)


def add_batches(intake, name, n_batches, size=100, seed=0):
    start = getattr(status(intake, name).newest, "time", 0)
    sequence = events(n_batches * size, seed, start)
    batches = [sequence[start : start + size] for start in range(0, len(sequence), size)]
    for batch in batches:
        intake.add(name, batch, as_batch=True)
    return batches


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
def working(database):
    worker = Worker(database)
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
