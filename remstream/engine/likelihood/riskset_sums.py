"""Sets up the kernels to sum one program's columns over a batch's risk sets, by one strategy."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from remstream.engine.likelihood.strategy import Strategy
from remstream.engine.program import Program, aligned_zeros
from remstream.engine.replay.prepared_batch import PreparedBatch
from remstream.kernels.state.statistics import Dyads
from remstream.kernels.sums import lines
from remstream.kernels.sums.factorised_sums import Background
from remstream.kernels.sums.moments import SCRATCH_ROWS
from remstream.kernels.sums.sweep import LinearPredictor, Running, SweepPlan, sweep
from remstream.terms.statistic import DependsOn

MOMENTS_BYTES = 1 << 18  # of one call's output, to stay in the second-level cache


class PrecisionLost(ArithmeticError):
    """A background dwarfed the true rates, or overflowed."""


@dataclass(frozen=True, eq=False)
class RiskSetSums:
    batch: PreparedBatch
    program: Program
    strategy: Strategy

    def moments(
        self, order: int, predictor: LinearPredictor, steps: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """The risk set's moments at `steps`, some at a time, in one reused array."""
        n_actors, width = self.batch.risk.n_actors, self.program.width
        given = self.inputs(), self.batch.updates, self.plan(order), predictor
        running = Running(
            sums=np.zeros((width + 2, width + 2)),
            step_sums=np.zeros((width + 2, width + 2)),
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
            if not sweep(*given, running, some, out):
                raise PrecisionLost
            yield slice(begin, begin + size), out[: len(some)]

    def plan(self, order: int) -> SweepPlan:
        program, risk, factorised = self.program, self.batch.risk, self.strategy.factorised
        line = lines.SENT_AND_RECEIVED if risk.of_dyads and risk.model.directed else lines.SENT
        apart = lines.Selection(
            line=line if risk.kind.receivers_compete else lines.ITSELF,
            untracked=risk.listed is None,
            directed=self.batch.model.directed,
            shared=0,
            width=program.width,
            depth=len(program.instructions),
            order=order,
        )
        steady = apart._replace(
            untracked=apart.untracked and not factorised,
            shared=program.end_of(DependsOn.RECEIVER) if factorised else 0,
            width=program.end_of(DependsOn.ANYTHING),
            depth=program.depth(DependsOn.ANYTHING),
        )
        return SweepPlan(
            steady=steady,
            apart=apart,
            choice=not risk.kind.senders_compete,
            always_afresh=self.batch.compiled.acts_at_a_distance or not self.strategy.incremental,
            class_depth=program.depth(DependsOn.CLASSES),
        )

    def inputs(self) -> lines.SumInputs:
        batch, program = self.batch, self.program
        kinds = DependsOn.CLASSES, DependsOn.SENDER, DependsOn.RECEIVER
        bounds = np.array([program.end_of(kind) for kind in kinds])
        classes = examples = np.zeros(0, np.int64)
        if self.strategy.factorised and batch.classes:
            classes, examples = batch.classes
        sums = np.zeros((2, len(examples), bounds[2], bounds[2]))
        queue = lines.QUEUED + 2 * batch.risk.n_actors + 1
        work = lines.LineBuffers(
            roles=batch.risk.roles,
            counted=np.zeros(batch.risk.n_actors, np.uint8),
            dyads=Dyads(*np.zeros((3, queue), np.uint32)),
            status=np.zeros(queue, np.uint8),
            tile=program.new_tile(),
            scratch=aligned_zeros(SCRATCH_ROWS),
        )
        background = Background(classes, examples, bounds, program.depth(DependsOn.RECEIVER), sums)
        slope = np.zeros(program.width)
        return lines.SumInputs(
            batch.index, batch.start.copy(), program.instructions, slope, background, work
        )
