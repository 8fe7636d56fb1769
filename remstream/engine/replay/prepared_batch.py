"""One batch, ready to be replayed from its history any number of times."""

import numpy as np

from remstream.engine.likelihood.strategy import Strategy, find_classes, usable_strategies
from remstream.engine.program import Program, compile_design
from remstream.engine.replay.dyad_index import build_index
from remstream.engine.replay.riskset import RiskSet
from remstream.engine.replay.state_changes import Recorder
from remstream.engine.replay.timeline import Timeline
from remstream.history import History, Log
from remstream.kernels.network import State
from remstream.kernels.statistics import Dyads, Queries, observe
from remstream.model.design import Design
from remstream.model.model import Model


class PreparedBatch:
    def __init__(
        self, model: Model, design: Design, history: History, log: Log, timeline: Timeline
    ) -> None:
        """`history` has met the batch's actors, and `log` is its recent events and the batch's."""
        assert history.start is not None
        self.model, self.design, self.timeline = model, design, timeline
        self.compiled = compile_design(design, model.directed, model.sample is not None)
        self.risk = RiskSet(model, design.side, history, timeline)
        layout = self.compiled.layout
        self.tick = model.tick(history.start.dated)
        n_unmodelled = len(log.time) - len(history.recent.time) - len(timeline.events.time)
        self.first_event_number = history.n_events + n_unmodelled
        recorder = Recorder(layout, self.risk, log, self.tick)
        self.index, tracked = build_index(
            recorder.dyads_met(), recorder.dyads_with_attributes(), self.risk, layout
        )
        self.updates = recorder.record(tracked)
        self.start = State(
            layout.cells.filled(len(tracked) + 1), layout.actors.filled(self.risk.n_actors + 1)
        )
        # Play the history once, and keep only the rest of the updates.
        first = np.zeros(1, np.int64)
        played = Replay(self, self.start).advance(first, first, first)[2]
        self.updates = self.updates._replace(
            changes=self.updates.changes[played:].copy(),
            values=self.updates.values[played:].copy(),
            stops=self.updates.stops - played,
        )
        self.classes = find_classes(self.compiled, self.start, self.updates)
        if self.classes and len(self.classes.examples) > 1:
            pairs = np.stack(np.meshgrid(*[self.classes.examples] * 2, indexing="ij")).reshape(
                2, -1
            )
            values = Replay(self, self.start).advance(0 * pairs[0], *pairs)[0]
            statistics = (factors[0] for factors in self.compiled.single.columns[1:])
            self.classes.values.update(zip(statistics, values, strict=True))

    def ways(self, program: Program, n_scales: int = 1) -> list[Strategy]:
        """`n_scales` counts the steps at which the columns' coefficients change."""
        network = self.risk, self.index, self.updates, self.classes
        return usable_strategies(self.compiled, program, n_scales, *network)

    def rewound(self) -> State:
        return State(self.start.cells.copy(), self.start.actors.copy())


class Replay:
    """Looks at chosen dyads while moving forward through a batch."""

    def __init__(self, batch: PreparedBatch, state: State | None = None) -> None:
        self.batch = batch
        self.state = batch.rewound() if state is None else state
        self.block = batch.compiled.single.new_block()
        self.played = 0

    def advance(
        self, steps: np.ndarray, senders: np.ndarray, receivers: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """The raw statistics (statistics, n), which dyads are at risk, and the changes played."""
        batch, program, count = self.batch, self.batch.compiled.single, len(steps)
        if batch.design.side == "sender":
            receivers = senders
        dyads = Dyads(
            senders.astype(np.uint32), receivers.astype(np.uint32), np.empty(count, np.uint32)
        )
        queries = Queries(steps, dyads, np.empty(count, bool), np.empty((program.width - 1, count)))
        self.played = observe(
            batch.index,
            self.state,
            batch.updates,
            self.played,
            program.instructions,
            queries,
            self.block,
        )
        at_risk = queries.at_risk & ((senders != receivers) | (batch.design.side == "sender"))
        return queries.values, at_risk, self.played
