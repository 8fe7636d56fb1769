"""Simulated streams for `serve --demo`: one lively network, and a group of smaller ones.

In the lively one, people take to answering at once for a while, stop, and start again. It feeds
two streams: exact pooling gives the effects over all events, and dynamic pooling follows them.
"""

import logging
import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from remstream.documents import Document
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
    "inertia(scaling='std')": 0.12,
    "reciprocity(scaling='std')": 0.08,
    "otp(scaling='std')": 0.05,
    "psABBA()": 3.5,
    "same('office')": 0.5,
}
FORMULA = "~ " + " + ".join(EFFECTS)
BASELINE = -6.0
ANSWER_JUMP = 2.0  # added to psABBA in every other period
PERIODS = list(accumulate([2_900, 1_800] * 9, initial=0))  # their starts, 20 to 40 batches apart
STEADY_EFFECTS = (0.25, 0.15, 0.1, 2.0, 0.5)  # of the networks without jumps
TEAM_SPREAD = (0.3, 0.08, 0.08, 0.05, 0.4, 0.25)

logger = logging.getLogger(__name__)
starting = threading.Event()  # set until the first events are in, for the dashboard


class Plan(NamedTuple):
    name: str
    n_actors: int
    batch_size: int
    n_batches: int
    every: int = 1  # ticks between batches
    group: str | None = None
    pooling: str = "exact"
    jumps: bool = False


PLANS = [
    Plan("demo", 20, 200, 300, jumps=True),
    Plan("demo-dynamic", 20, 200, 300, pooling="dynamic", jumps=True),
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

    def create(self) -> Plan:
        """Makes the stream if need be, and returns the plan that it follows."""
        with self.intake.database.read() as tx:
            found = streams.statuses(tx, names=[self.plan.name])
        plan = self.plan
        if found and found[0].settings.pooling == "sequential":
            # An older release's demo made it. It runs to its end as it began.
            plan = plan._replace(pooling="sequential", jumps=False)
        settings = streams.Settings(pooling=plan.pooling, batch_size=plan.batch_size)
        self.intake.create(
            plan.name, Model(FORMULA, actors=_actors(plan.n_actors)), settings, plan.group
        )
        return plan

    def advance(self) -> None:
        plan = self.create()
        with self.intake.database.read() as tx:
            stream = streams.status(tx, self.plan.name)
        sent, size = stream.n_events, self.plan.batch_size
        stop = max(sent + size, HEAD_START * size)
        # The same seed gives the same beginning, so it is drawn only about as far as needed.
        n_events = min(2 ** math.ceil(math.log2(stop)), size * plan.n_batches)
        events = _simulated(plan.n_actors, bool(plan.group), plan.jumps, n_events, self.seed)
        if sent and (sent > len(events) or stream.newest != events.moment(sent - 1)):
            raise ConflictError("It holds events that are not the demo's. Delete it to start anew.")
        if sent == len(events):
            self.intake.delete(self.plan.name, restorable=False)
            self.advance()
            return
        for start in range(sent, stop, size):
            self.intake.add(self.plan.name, events[start : start + size], as_batch=True)


def _actors(n_actors: int) -> list[Document]:
    return [{"name": name, "office": i % 3} for i, name in enumerate(PEOPLE[:n_actors])]


@lru_cache(maxsize=len(PLANS))
def _simulated(n_actors: int, is_team: bool, jumps: bool, n_events: int, seed: int) -> Events:
    from remstream.simulation import simulate

    formula, actors = FORMULA, _actors(n_actors)
    truth = np.array([BASELINE, *(EFFECTS.values() if jumps else STEADY_EFFECTS)])
    if is_team:
        truth += np.random.default_rng(seed).normal(0, TEAM_SPREAD)
    if jumps:
        # An attribute that the streams are not told of turns the jump on and off.
        formula += " + psABBA():send('jump')"
        actors = [
            actor | {"time": start, "jump": period % 2}
            for period, start in enumerate(PERIODS)
            for actor in actors
        ]
        truth = np.append(truth, ANSWER_JUMP)
    return read_events(simulate(Model(formula, actors=actors), truth.tolist(), n_events, seed=seed))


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
    starting.set()
    # The first two share a seed, and so their events.
    feeds = [Feed(intake, plan, max(index - 1, 0)) for index, plan in enumerate(PLANS)]
    tick = 0
    while not stopping.is_set():
        for feed in feeds.copy():
            try:
                if tick == 0:
                    feed.create()  # before the slow first simulation, so that the page has it
                elif (tick - 1) % feed.plan.every == 0 and not stopping.is_set():
                    feed.advance()
                    starting.clear()
            except (UnavailableError, BacklogError):
                pass
            except RemstreamError as error:
                about = {"stream": feed.plan.name, "reason": str(error)}
                logger.warning("the demo leaves a stream alone", extra=about)
                feeds.remove(feed)
                starting.clear()
        stopping.wait(TICK_SECONDS if tick else 0)
        tick += 1
