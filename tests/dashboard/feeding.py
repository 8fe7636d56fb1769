"""Puts streams into a running server."""

from contextlib import closing, contextmanager
from urllib.parse import quote

import numpy as np
from sqlalchemy import insert, update

from remstream import Model
from remstream_store import fits, jobs, messages, streams, tables
from remstream_store.database import Database
from remstream_workers.intake import Intake

ACTORS = [{"name": name, "team": i % 2} for i, name in enumerate("abcdef")]
FORMULA = "~ psABBA() + same('team')"


class Feed:
    """A stream of random events among ACTORS."""

    def __init__(self, server, name, seed=0, **definition):
        self.server, self.name = server, name
        self.api = f"/v1/streams/{quote(name, safe='')}"
        self.url = f"{server.url}/dashboard/{quote(name, safe='')}"
        self.rng, self.now = np.random.default_rng(seed), 0.0
        formula = {} if "receiver_formula" in definition else {"formula": FORMULA}
        body = formula | {"actors": ACTORS} | definition
        server.client.put(self.api, json=body).raise_for_status()

    def send(self, *sizes, wait=1.0):
        for size in sizes:
            events = []
            for _ in range(size):
                self.now += self.rng.exponential(wait)
                sender, receiver = self.rng.choice(list("abcdef"), 2, replace=False)
                events.append({"time": self.now, "sender": sender, "receiver": receiver})
            self.server.client.post(f"{self.api}/batches?wait=true", json=events).raise_for_status()
        return self

    def get(self, route, **query):
        return self.server.client.get(f"{self.api}/{route}", params=query).raise_for_status().json()


def database_of(server):
    return closing(Database(str(server.folder / "remstream.db")))


@contextmanager
def writing(server):
    with database_of(server) as database, database.write() as tx:
        yield tx


def reject(server, name, reason, payload):
    """Sets a message aside, as Kafka's consumer would, for a stream that is yet to be created."""
    with writing(server) as tx:
        messages.reject(tx, [messages.Rejection(name, "mail", 3, 41, reason, payload.encode())])


def backdate(feed, result):
    """Stores a made-up result as the stream's past, which would take minutes to fit."""
    with writing(feed.server) as tx:
        stream_id = streams.status(tx, feed.name).id
        rows = [
            {"batch": batch.batch, "total_events": batch.batch * batch.n_events, "marked": False}
            | {"sides": {"tie": fits._plain(batch)}}
            for batch in result.history
        ]
        tx.execute(insert(tables.results).values(stream_id=stream_id), rows)
        tx.execute(
            update(tables.states)
            .where(tables.states.c.stream_id == stream_id)
            .values(n_batches=len(rows), estimates={"tie": result.to_dict()}, reason=None)
        )


def crowd(database, names, groups=None):
    """Creates many empty streams, without a server."""
    intake, model = Intake(database, max_backlog=10**6), Model("~ psABBA()")
    for name in names:
        intake.create(name, model, streams.Settings(), (groups or {}).get(name))


def park(database, name):
    """Leaves a stream as workers do after they have failed on it too often."""
    with database.write() as tx:
        job = jobs.of(streams.status(tx, name).id, jobs.FIT)
        tx.execute(update(tables.jobs).where(job).values(failures=jobs.MAX_FAILURES))
