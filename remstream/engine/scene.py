"""One batch, ready to be replayed from its history any number of times."""

from collections.abc import Iterator

import numpy as np

from remstream.design import Design
from remstream.engine.kernels import moments, sweep
from remstream.engine.kernels.background import Background
from remstream.engine.kernels.lines import QUEUED, Work
from remstream.engine.kernels.network import State
from remstream.engine.kernels.statistics import Dyads, Queries, observe
from remstream.engine.program import Level, Program, aligned_zeros, compile_design
from remstream.engine.riskset import RiskSet
from remstream.engine.table import build_table
from remstream.engine.tape import Recorder
from remstream.engine.timeline import Timeline
from remstream.engine.ways import Way, find_classes, usable_ways
from remstream.history import History, Log
from remstream.model import Model

MOMENTS_BYTES = 1 << 19  # of one call's output, to stay in the second-level cache
_UNITS = {"tie": sweep.TIES, "sender": sweep.SENDERS, "receiver": sweep.CHOICE}


class PrecisionLost(ArithmeticError):
    """A background dwarfed the true rates, or overflowed."""


class Scene:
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
        self.table, tracked = build_table(
            recorder.dyads_met(), recorder.dyads_with_attributes(), self.risk, layout
        )
        self.tape = recorder.record(tracked)
        self.start = State(
            layout.cells.filled(len(tracked) + 1), layout.actors.filled(self.risk.n_actors + 1)
        )
        # Play the history once, and keep only the rest of the tape.
        first = np.zeros(1, np.int64)
        played = Replay(self, self.start).advance(first, first, first)[2]
        self.tape = self.tape._replace(
            changes=self.tape.changes[played:].copy(),
            values=self.tape.values[played:].copy(),
            stops=self.tape.stops - played,
        )
        self.classes = find_classes(self.compiled, self.start, self.tape)

    def ways(self, program: Program) -> list[Way]:
        return usable_ways(self.compiled, program, self.risk, self.table, self.tape, self.classes)

    def rewound(self) -> State:
        return State(self.start.cells.copy(), self.start.actors.copy())

    def moments(
        self,
        program: Program,
        way: Way,
        order: int,
        predictor: tuple[sweep.Expansion, np.ndarray, float],
        steps: np.ndarray,
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """The risk set's moments at `steps`, a stretch at a time, in one reused array.

        `predictor` holds the expansion, the coefficients and an offset.
        """
        n_actors, width = self.risk.n_actors, program.width
        bounds = np.array([program.end_of(level) for level in Level][:3])
        plan = sweep.Plan(
            units=_UNITS[self.design.side],
            directed=self.model.directed,
            listed=self.risk.listed is not None,
            restless=self.compiled.restless or not way.incremental,
            order=order,
            shared=int(bounds[2]) if way.product else 0,
            steady=program.end_of(Level.ANYTHING),
            shared_depth=program.depth(Level.CLASSES),
            steady_depth=program.depth(Level.ANYTHING),
        )
        nobody = np.zeros(0, np.int64)
        classes, examples = self.classes if way.product and self.classes else (nobody, nobody)
        sums = np.zeros((2, len(examples), plan.shared, plan.shared))
        background = Background(classes, examples, bounds, sums)
        work = Work(
            roles=self.risk.roles,
            counted=np.zeros(n_actors, np.uint8),
            dyads=Dyads(*np.zeros((3, QUEUED + 2 * n_actors + 1), np.uint32)),
            allowed=np.ones(QUEUED + 2 * n_actors + 1, np.uint8),
            block=program.new_block(),
            scratch=aligned_zeros(moments.SCRATCH_ROWS),
        )
        running = sweep.Running(
            sums=np.zeros((width + 2, width + 2)),
            step_sums=np.zeros((width + 2, width + 2)),
            slope=np.zeros(width),
            waiting=np.zeros(n_actors, np.uint32),
            is_waiting=np.zeros(n_actors, bool),
            ready=np.zeros(n_actors, np.uint32),
            position=np.array([-1, 0]),
            peak=np.zeros(1),
        )
        network = self.table, self.rewound(), self.tape, program.instructions
        size = max(1, MOMENTS_BYTES // (8 * width**2))
        out = np.empty((min(size, len(steps)), width, width))
        for begin in range(0, len(steps), size):
            some = steps[begin : begin + size]
            if not sweep.sweep(*network, plan, *predictor, background, work, running, some, out):
                raise PrecisionLost
            yield slice(begin, begin + size), out[: len(some)]


class Replay:
    """Looks at chosen dyads while moving forward through a scene."""

    def __init__(self, scene: Scene, state: State | None = None) -> None:
        self.scene = scene
        self.state = scene.rewound() if state is None else state
        self.block = scene.compiled.single.new_block()
        self.played = 0

    def advance(
        self, steps: np.ndarray, senders: np.ndarray, receivers: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """The raw statistics (statistics, n), which dyads are at risk, and the tape's position."""
        scene, program, count = self.scene, self.scene.compiled.single, len(steps)
        if scene.design.side == "sender":
            receivers = senders
        dyads = Dyads(
            senders.astype(np.uint32), receivers.astype(np.uint32), np.empty(count, np.uint32)
        )
        queries = Queries(steps, dyads, np.empty(count, bool), np.empty((program.width - 1, count)))
        self.played = observe(
            scene.table,
            self.state,
            scene.tape,
            self.played,
            program.instructions,
            queries,
            self.block,
        )
        at_risk = queries.at_risk & ((senders != receivers) | (scene.design.side == "sender"))
        return queries.values, at_risk, self.played
