"""Whether a stream's estimates have lately failed to predict the next batch."""

from typing import NamedTuple

# A batch has failed if a model without terms gave it more than e^FAILURE times the likelihood.
# Under estimates that are right, the chance of that is at most e^−FAILURE.
FAILURE = 20.0
RECENT_BATCHES = 10


class TrackRecord(NamedTuple):
    n_scored: int = 0
    n_failed: int = 0
    last_failed: int = 0  # the number of that batch
    batch: int = 0  # the last that was scored

    def after(self, batch: int, gain: float) -> "TrackRecord":
        """`gain` is the batch's log-likelihood less that under a model without terms."""
        if gain > -FAILURE:
            return self._replace(n_scored=self.n_scored + 1, batch=batch)
        return TrackRecord(self.n_scored + 1, self.n_failed + 1, batch, batch)

    def warnings(self) -> list[str]:
        if not self.n_failed or self.batch - self.last_failed >= RECENT_BATCHES:
            return []
        return [
            "The stream predicts badly: a model without terms did far better on "
            f"{self.n_failed:,} of {self.n_scored:,} batches, last on batch {self.last_failed:,}. "
            "Rates may be exploding in bursts. Use scaling='log1p' for counts, larger batches, or "
            "exact pooling."
        ]
