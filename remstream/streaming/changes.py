"""Flags the batches at which effects jump.

Each term's estimate from the newest events is compared with its recent level. The difference is
judged twice, and must be large both times: against its standard error, and against the differences
that the stream has shown so far. The second matters on real data, whose batches differ far more
than their standard errors allow, and with heavy tails.

With z the difference in standard errors and s the root mean square of the earlier z, a term's
p-value is the larger of the normal one for z and Student's for z / s.
"""

from typing import NamedTuple

import numpy as np

from remstream.documents import Document
from remstream.estimation.quadratic import Quadratic, covariance_of

USUAL_FALSE_ALARM_RATE = 0.01
EVENTS_PER_COEFFICIENT = 20  # smaller batches gather until they are this many
LEVEL_KEPT = 0.8  # of the recent level's weight, at each test
SCATTER_KEPT = 0.99  # of the weight of earlier differences, at each test
FEWEST_DIFFERENCES = 2  # before anything is flagged
MOST_DF = 8  # of Student's t, however long the stream: real differences have such tails
WILD = 5.0  # a difference adds to the scatter as if it were at most this many usual ones
MOST_LISTED = 50


class Watch(NamedTuple):
    """What a stream remembers of one side, to tell a jump from the usual scatter."""

    gathered: Quadratic  # of the events not yet tested
    n_gathered: int
    first_batch: int  # of those events
    level: Quadratic  # of the events since the last change, the older ones discounted
    level_noise: np.ndarray  # (P, P): the variance of the level's score
    squares: np.ndarray  # (P,): of the earlier differences in standard errors, summed
    n_differences: float  # discounted, like `squares`
    n_tests: int
    n_changes: int
    latest: list[Document]

    @classmethod
    def none(cls, count: int) -> "Watch":
        zero = Quadratic.zero(count)
        return cls(zero, 0, 0, zero, zero.information, zero.shift, 0.0, 0, 0, [])

    def after(
        self,
        quadratic: Quadratic,
        n_events: int,
        rate: float,
        names: list[str],
        batch: int,
        end: float | str,
    ) -> tuple["Watch", Document | None]:
        """Takes a batch's quadratic. Returns the new state, and the change if there is one."""
        watch = self._replace(
            gathered=self.gathered + quadratic,
            n_gathered=self.n_gathered + n_events,
            first_batch=self.first_batch if self.n_gathered else batch,
        )
        if watch.n_gathered < EVENTS_PER_COEFFICIENT * len(names):
            return watch, None
        if not watch.level.information.any():
            return watch._absorbed(kept=0.0), None
        before, after, z = watch._compared()
        change = None
        if watch._is_ready:
            p = np.minimum(watch._p_values(z) * len(names), 1.0)  # Bonferroni's correction
            watch = watch._replace(n_tests=watch.n_tests + 1)
            if jumped := [term for term in np.argsort(-np.abs(z)) if p[term] < rate]:
                change = {
                    "terms": [names[term] for term in jumped],
                    "p": float(p.min()),
                    "first_batch": watch.first_batch,
                    "jumps": [
                        {
                            "name": names[term],
                            "before": float(before[term]),
                            "after": float(after[term]),
                            "z": float(z[term]),
                        }
                        for term in jumped
                    ],
                }
                listed = [*watch.latest, {"batch": batch, "end": end, "terms": change["terms"]}]
                watch = watch._replace(n_changes=watch.n_changes + 1, latest=listed[-MOST_LISTED:])
        return watch._with_difference(z)._absorbed(kept=0.0 if change else LEVEL_KEPT), change

    def to_dict(self, rate: float) -> Document:
        return {
            "n": self.n_changes,
            "n_tests": self.n_tests,
            "false_alarm_rate": rate,
            "latest": list(self.latest),
        }

    @property
    def _is_ready(self) -> bool:
        return round(self.n_differences) >= FEWEST_DIFFERENCES

    @property
    def _scatter(self) -> np.ndarray:
        """Each term's s, drawn towards that of all terms together."""
        common = max(float(self.squares.mean()) / self.n_differences, 1.0)
        n_borrowed = min(len(self.squares), MOST_DF)
        return np.sqrt((self.squares + n_borrowed * common) / (self.n_differences + n_borrowed))

    def _compared(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The recent level, the gathered events' estimate, and their difference in its errors."""
        # A trace of both together keeps each estimable: a term that either lacks shows no jump.
        both = self.level + self.gathered
        diagonal = np.diag(both.information)
        ridge = np.diag(np.where(diagonal > 1e-200, 1e-9 * diagonal, 1.0))
        trace = Quadratic(both.information + ridge, both.shift).times(1e-4)
        level_covariance = covariance_of((self.level + trace).information)
        before = level_covariance @ (self.level + trace).shift
        after, covariance = (self.gathered + trace).moments()
        noise = level_covariance @ (self.level_noise + trace.information) @ level_covariance
        return before, after, (after - before) / np.sqrt(np.diag(covariance + noise))

    def _p_values(self, z: np.ndarray) -> np.ndarray:
        from scipy.special import ndtr, stdtr  # slow to import, and an exact fit never needs it

        df = min(self.n_differences + len(z), MOST_DF)
        by_scatter = stdtr(df, -np.abs(z) / self._scatter)
        return np.asarray(2 * np.maximum(ndtr(-np.abs(z)), by_scatter))

    def _with_difference(self, z: np.ndarray) -> "Watch":
        if self._is_ready:
            z = np.minimum(np.abs(z), WILD * self._scatter)
        return self._replace(
            squares=SCATTER_KEPT * self.squares + z**2,
            n_differences=SCATTER_KEPT * self.n_differences + 1,
        )

    def _absorbed(self, kept: float) -> "Watch":
        """The gathered events join the level, of whose weight the share `kept` remains."""
        return self._replace(
            gathered=Quadratic.zero(len(self.squares)),
            n_gathered=0,
            level=self.level.times(kept) + self.gathered,
            level_noise=kept**2 * self.level_noise + self.gathered.information,
        )
