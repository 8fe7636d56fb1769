"""Sets up the kernels to sum one program's columns over a scene, in one way."""

from collections.abc import Iterator

import numpy as np

from remstream.engine.kernels import lines
from remstream.engine.kernels.background import Background
from remstream.engine.kernels.moments import SCRATCH_ROWS
from remstream.engine.kernels.statistics import Dyads
from remstream.engine.kernels.sweep import Plan, Predictor, Running, sweep
from remstream.engine.program import Level, Program, aligned_zeros
from remstream.engine.scene import Scene
from remstream.engine.segments import NO_SEGMENTS, build_segments
from remstream.engine.ways import Way

MOMENTS_BYTES = 1 << 18  # of one call's output, to stay in the second-level cache
SEGMENTS_PAY_AFTER = 0.002  # seconds a pass


class PrecisionLost(ArithmeticError):
    """A background dwarfed the true rates, or overflowed."""


class Sweeper:
    def __init__(self, scene: Scene, program: Program, way: Way) -> None:
        self.scene, self.program, self.way = scene, program, way
        self.segments = NO_SEGMENTS
        if scene.design.side == "tie" and way.seconds > SEGMENTS_PAY_AFTER:
            self.segments = build_segments(
                program, way.product, scene.table, scene.risk, scene.classes
            )

    def moments(
        self, order: int, predictor: Predictor, steps: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """The risk set's moments at `steps`, some at a time, in one reused array."""
        n_actors, width = self.scene.risk.n_actors, self.program.width
        setting = self._stage(), self.scene.tape, self._plan(order), self.segments, predictor
        running = Running(
            sums=np.zeros((width + 2, width + 2)),
            step_sums=np.zeros((width + 3, width + 2)),
            waiting=np.zeros(n_actors, np.uint32),
            is_waiting=np.zeros(n_actors, bool),
            ready=np.zeros(n_actors, np.uint32),
            position=np.array([-1, 0]),
            peak=np.zeros(1),
        )
        size = max(1, MOMENTS_BYTES // (8 * width**2))
        out = np.empty((min(size, len(steps)), width, width))
        for begin in range(0, len(steps), size):
            some = steps[begin : begin + size]
            if not sweep(*setting, running, some, out):
                raise PrecisionLost
            yield slice(begin, begin + size), out[: len(some)]

    def _plan(self, order: int) -> Plan:
        program, side, directed = self.program, self.scene.design.side, self.scene.model.directed
        line = lines.SENT_AND_RECEIVED if side == "tie" and directed else lines.SENT
        apart = lines.Reach(
            line=lines.ITSELF if side == "sender" else line,
            untracked=self.scene.risk.listed is None,
            directed=directed,
            shared=0,
            width=program.width,
            depth=len(program.instructions),
            order=order,
        )
        steady = apart._replace(
            untracked=apart.untracked and not self.way.product,
            shared=program.end_of(Level.RECEIVER) * self.way.product,
            width=program.end_of(Level.ANYTHING),
            depth=program.depth(Level.ANYTHING),
        )
        return Plan(
            steady=steady,
            afresh=steady if self.segments is NO_SEGMENTS else steady._replace(line=lines.NOTHING),
            apart=apart,
            choice=side == "receiver",
            restless=self.scene.compiled.restless or not self.way.incremental,
            class_depth=program.depth(Level.CLASSES),
        )

    def _stage(self) -> lines.Stage:
        scene, program = self.scene, self.program
        bounds = np.array(
            [program.end_of(level) for level in (Level.CLASSES, Level.SENDER, Level.RECEIVER)]
        )
        classes = examples = np.zeros(0, np.int64)
        if self.way.product and scene.classes:
            classes, examples = scene.classes[:2]
        sums = np.zeros((2, len(examples), bounds[2], bounds[2]))
        queue = lines.QUEUED + 2 * scene.risk.n_actors + 1
        work = lines.Work(
            roles=scene.risk.roles,
            counted=np.zeros(scene.risk.n_actors, np.uint8),
            dyads=Dyads(*np.zeros((3, queue), np.uint32)),
            status=np.zeros(queue, np.uint8),
            block=program.new_block(),
            scratch=aligned_zeros(SCRATCH_ROWS),
        )
        background = Background(classes, examples, bounds, program.depth(Level.RECEIVER), sums)
        slope = np.zeros(program.width)
        return lines.Stage(
            scene.table, scene.rewound(), program.instructions, slope, background, work
        )
