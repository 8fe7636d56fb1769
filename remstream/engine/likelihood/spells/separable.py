"""Sets up kernels/spells/separable.py, for the models whose rates it can take apart."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from remstream.engine.likelihood.riskset_sums import PrecisionLost
from remstream.engine.likelihood.spells.visits import reach_of_changes
from remstream.engine.likelihood.strategy import SECONDS_PER_STEP
from remstream.engine.replay.prepared_batch import PreparedBatch, changed_actors
from remstream.engine.threads import in_parallel, stretches
from remstream.kernels import codes
from remstream.kernels.spells import separable
from remstream.kernels.state.statistics import Dyads
from remstream.kernels.sums.sweep import LOST_AT
from remstream.terms.families.levels import Level
from remstream.terms.statistic import DependsOn


@dataclass(frozen=True, eq=False)
class SeparableIntegral:
    batch: PreparedBatch
    reach: np.ndarray
    seconds: float  # roughly, for one pass on one core

    name = "spells of actors and dyads"

    @classmethod
    def of(cls, batch: PreparedBatch) -> "SeparableIntegral | None":
        """None if a column belongs to neither actor, and is not 0 for dyads without a history."""
        compiled, program = batch.compiled, batch.compiled.spells
        of_dyads = program.columns[program.end_of(DependsOn.RECEIVER) :]
        is_separable = all(any(each.needs_history for each in factors) for factors in of_dyads)
        if (
            not (is_separable or _is_listed(batch))
            or not batch.model.directed
            or compiled.standardised
            or compiled.acts_at_a_distance
            or compiled.layout.compared_rows
        ):
            return None
        statistics = [each for factors in of_dyads for each in factors]
        reach = reach_of_changes(batch, not all(each.needs_history for each in statistics))

        lengths, n_cuts = np.diff(batch.index.start), 1 + int(batch.clock_changes.sum())
        changed, spread = (
            2 * lengths[changed_actors(batch.updates, reach & which > 0)[1]].sum()
            + n_cuts * lengths.sum()
            for which in (codes.TO_ACTORS, codes.TO_LINES)
        )
        seconds = SECONDS_PER_STEP * batch.n_steps + 1e-9 * (
            8 * changed + (15 + program.width) * spread
        )
        return cls(batch, reach, len(compiled.masks) * float(seconds))

    def moments(self, slopes: np.ndarray, order: int) -> np.ndarray:
        """(types, width, width): the lower triangles over the columns of the program `spells`."""
        return np.array([self._moments(slope) for slope in slopes])

    def _moments(self, slope: np.ndarray) -> np.ndarray:
        batch, program = self.batch, self.batch.compiled.spells
        ends = [program.end_of(kind) for kind in (DependsOn.SENDER, DependsOn.RECEIVER)]
        sums = separable.Separable(
            instructions=program.instructions,
            actor_depth=program.depth(DependsOn.RECEIVER),
            bounds=np.array([0, *ends, program.width]),
            slope=slope,
            roles=batch.risk.roles | (0 if batch.risk.of_dyads else codes.RECEIVES),
            reach=self.reach,
            is_cut=np.append(True, batch.clock_changes),
            masses=batch.timeline.mass,
        )

        def cover(stretch: slice) -> np.ndarray:
            work = self._workspace(sums.bounds)
            gross = separable.integrate_separable(
                work, batch.updates, sums, stretch.start, stretch.stop
            )
            if gross > LOST_AT * work.moments[0, 0]:
                raise PrecisionLost
            return work.moments.T

        return np.asarray(
            np.sum(in_parallel(cover, stretches(batch.n_steps, self.seconds)), axis=0)
        )

    def _workspace(self, bounds: np.ndarray) -> separable.Workspace:
        batch, program = self.batch, self.batch.compiled.spells
        n_actors, width = batch.risk.n_actors, program.width
        # Of one step function's dummies, at most one is not 0.
        groups = [tuple(s.curve if isinstance(s, Level) else s for s in f) for f in program.columns]
        most = max(len(set(groups[begin:end])) for begin, end in pairwise(bounds))
        count = 2 * n_actors + len(batch.index.partner) + 1
        factors = separable.Factors(
            rates=np.zeros(count),
            n_values=np.zeros(count, np.uint16),
            columns=np.zeros((count, most), np.uint16),
            values=np.zeros((count, most)),
            expected=np.zeros(count),
            settled=np.zeros(count),
            credits=np.zeros((2 * n_actors, width)),
        )
        background = separable.ActorSums(
            sums=np.zeros((2, width)),
            integrals=np.zeros((2, width)),
            at_start=np.zeros((2 * n_actors, width)),
            untracked=0.0 if _is_listed(batch) else 1.0,
        )
        return separable.Workspace(
            batch.index,
            batch.start.copy(),
            factors,
            background,
            moments=np.zeros((width, width)),
            queue=Dyads(*np.zeros((3, codes.TILE + 2 * n_actors + 2), np.uint32)),
            actors=np.zeros(n_actors, np.uint32),
            last_read=np.full((2, n_actors), -1),
            tile=program.new_tile(),
        )


def _is_listed(batch: PreparedBatch) -> bool:
    """Whether all that is at risk is tracked. A sender is, as the dyad from itself to itself."""
    return batch.risk.listed is not None or not batch.risk.of_dyads
