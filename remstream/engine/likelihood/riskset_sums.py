"""Sets up the kernels to sum one program's columns over a batch, in one way."""

from collections.abc import Iterator

import numpy as np

from remstream.engine.likelihood.segments import NO_SEGMENTS, build_segments
from remstream.engine.likelihood.strategy import Strategy
from remstream.engine.program import Level, Program, aligned_zeros
from remstream.engine.replay.prepared_batch import PreparedBatch
from remstream.kernels import lines
from remstream.kernels.factorised_sums import Background
from remstream.kernels.moments import SCRATCH_ROWS
from remstream.kernels.statistics import Dyads
from remstream.kernels.sweep import Plan, Predictor, Running, sweep

MOMENTS_BYTES = 1 << 18  # of one call's output, to stay in the second-level cache
SEGMENTS_PAY_AFTER = 0.002  # seconds a pass


class PrecisionLost(ArithmeticError):
    """A background dwarfed the true rates, or overflowed."""


class RiskSetSums:
    def __init__(self, batch: PreparedBatch, program: Program, way: Strategy) -> None:
        self.batch, self.program, self.way = batch, program, way
        self.segments = NO_SEGMENTS
        if batch.design.side == "tie" and way.seconds > SEGMENTS_PAY_AFTER:
            self.segments = build_segments(
                program, way.product, batch.index, batch.risk, batch.classes
            )

    def moments(
        self, order: int, predictor: Predictor, steps: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """The risk set's moments at `steps`, some at a time, in one reused array."""
        n_actors, width = self.batch.risk.n_actors, self.program.width
        setting = self._inputs(), self.batch.updates, self._plan(order), self.segments, predictor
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
        program, side, directed = self.program, self.batch.design.side, self.batch.model.directed
        line = lines.SENT_AND_RECEIVED if side == "tie" and directed else lines.SENT
        apart = lines.Selection(
            line=lines.ITSELF if side == "sender" else line,
            untracked=self.batch.risk.listed is None,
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
            restless=self.batch.compiled.restless or not self.way.incremental,
            class_depth=program.depth(Level.CLASSES),
        )

    def _inputs(self) -> lines.SumInputs:
        batch, program = self.batch, self.program
        bounds = np.array(
            [program.end_of(level) for level in (Level.CLASSES, Level.SENDER, Level.RECEIVER)]
        )
        classes = examples = np.zeros(0, np.int64)
        if self.way.product and batch.classes:
            classes, examples = batch.classes[:2]
        sums = np.zeros((2, len(examples), bounds[2], bounds[2]))
        queue = lines.QUEUED + 2 * batch.risk.n_actors + 1
        work = lines.Work(
            roles=batch.risk.roles,
            counted=np.zeros(batch.risk.n_actors, np.uint8),
            dyads=Dyads(*np.zeros((3, queue), np.uint32)),
            status=np.zeros(queue, np.uint8),
            block=program.new_block(),
            scratch=aligned_zeros(SCRATCH_ROWS),
        )
        background = Background(classes, examples, bounds, program.depth(Level.RECEIVER), sums)
        slope = np.zeros(program.width)
        return lines.SumInputs(
            batch.index, batch.rewound(), program.instructions, slope, background, work
        )
