"""Simulated streams for `serve --demo`: one lively stream, and a group of smaller ones."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from remstream.errors import RemstreamError
from remstream.events import Events
from remstream.model.model import Model
from remstream.reading import read_events
from remstream_store import streams
from remstream_store.errors import ConflictError, UnavailableError
from remstream_workers.intake import BacklogError, Intake

TICK_SECONDS = 2.0
HEAD_START = 8  # batches sent at once, so that the charts open with something on them

PEOPLE = [
    "Ada",
    "Ben",
    "Cleo",
    "Dev",
    "Elif",
    "Finn",
    "Gia",
    "Hugo",
    "Ines",
    "Jun",
    "Kai",
    "Lena",
    "Mo",
    "Nia",
    "Omar",
    "Pia",
    "Quin",
    "Rosa",
    "Sami",
    "Tess",
]
EFFECTS = {
    "inertia(scaling='std')": 0.25,
    "reciprocity(scaling='std')": 0.15,
    "otp(scaling='std')": 0.1,
    "psABBA()": 2.0,
    "same('office')": 0.5,
}
BASELINE = -6.0
TEAM_SPREAD = (0.3, 0.08, 0.08, 0.05, 0.4, 0.25)

logger = logging.getLogger(__name__)


class Plan(NamedTuple):
    name: str
    n_actors: int
    batch_size: int
    n_batches: int
    every: int = 1  # ticks between batches
    group: str | None = None


PLANS = [
    Plan("demo", 20, 200, 300),
    Plan("demo-design", 8, 60, 28, 15, "demo-teams"),
    Plan("demo-legal", 6, 30, 28, 15, "demo-teams"),
    Plan("demo-research", 10, 120, 28, 15, "demo-teams"),
    Plan("demo-sales", 14, 300, 28, 15, "demo-teams"),
    Plan("demo-support", 12, 180, 28, 15, "demo-teams"),
    Plan("demo-travel", 7, 45, 28, 15, "demo-teams"),
]


class Feed:
    """Sends a seeded sequence on from wherever the stream stands, and starts afresh at its end."""

    def __init__(self, intake: Intake, plan: Plan, seed: int) -> None:
        self.intake, self.plan, self.seed = intake, plan, seed
        actors = [{"name": name, "office": i % 3} for i, name in enumerate(PEOPLE[: plan.n_actors])]
        self.model = Model("~ " + " + ".join(EFFECTS), actors=actors)
        # Batches this small would bias fixed pooling.
        self.settings = streams.Settings(pooling="sequential", batch_size=plan.batch_size)
        self._events: Events | None = None

    def create(self) -> None:
        self.intake.create(self.plan.name, self.model, self.settings, self.plan.group)

    def advance(self) -> None:
        self.create()
        with self.intake.database.read() as tx:
            stream = streams.status(tx, self.plan.name)
        sent, size = stream.n_events, self.plan.batch_size
        stop = max(sent + size, HEAD_START * size)
        events = self._simulated(stop)
        if sent and (sent > len(events) or stream.newest != events.moment(sent - 1)):
            raise ConflictError("It holds events that are not the demo's. Delete it to start anew.")
        if sent == len(events):
            self.intake.delete(self.plan.name)
            self.advance()
            return
        for start in range(sent, stop, size):
            self.intake.add(self.plan.name, events[start : start + size], as_batch=True)

    def _simulated(self, needed: int) -> Events:
        """The same seed gives the same beginning, so it is drawn only as far as needed."""
        from remstream.simulation import simulate

        needed = min(needed, total := self.plan.batch_size * self.plan.n_batches)
        if self._events is None or len(self._events) < needed:
            truth = np.array([BASELINE, *EFFECTS.values()])
            if self.plan.group:
                truth += np.random.default_rng(self.seed).normal(0, TEAM_SPREAD)
            n_events = min(total, 2 * needed)
            self._events = read_events(
                simulate(self.model, truth.tolist(), n_events, seed=self.seed)
            )
        return self._events


@contextmanager
def feeding(intake: Intake) -> Iterator[None]:
    stopping = threading.Event()
    thread = threading.Thread(target=_feed, args=(intake, stopping), name="demo", daemon=True)
    thread.start()
    try:
        yield
    finally:
        stopping.set()
        thread.join(2)


def _feed(intake: Intake, stopping: threading.Event) -> None:
    logger.info("simulating the demo's events; the first time ever, compiling takes a minute")
    feeds = [Feed(intake, plan, seed) for seed, plan in enumerate(PLANS)]
    tick = 0
    while not stopping.is_set():
        for feed in feeds.copy():
            try:
                if tick == 0:
                    feed.create()  # before the slow first simulation, so that the page has it
                elif (tick - 1) % feed.plan.every == 0 and not stopping.is_set():
                    feed.advance()
            except (UnavailableError, BacklogError):
                pass
            except RemstreamError as error:
                about = {"stream": feed.plan.name, "reason": str(error)}
                logger.warning("the demo leaves a stream alone", extra=about)
                feeds.remove(feed)
        stopping.wait(TICK_SECONDS if tick else 0)
        tick += 1
