"""The likelihood of any block of a stream's past, with the recently used ones kept ready."""

from collections import OrderedDict
from typing import TYPE_CHECKING

from remstream.events import Moment
from remstream.model.design import Design
from remstream.model.model import Model
from remstream.streaming.past import Checkpoints, Past, entries_of, events_after

if TYPE_CHECKING:
    from remstream.engine.likelihood.total import Likelihood

BUDGET_BYTES = 64 * 2**20
BYTES_PER_ENTRY = 200  # roughly, for each event and each entry of the history before it
BYTES_PER_DYAD = 13  # where the engine lists every dyad
MOST_LISTED_DYADS = 500_000


class BlockLikelihoods:
    """Only ever a cache: a stream that has just been loaded gives the same numbers without it."""

    def __init__(self) -> None:
        self.checkpoints = Checkpoints()
        self.end: tuple[int, Moment] | None = None  # of observation, after so many events
        self._ready: OrderedDict[tuple[str, int, int], tuple[Likelihood, int]] = OrderedDict()

    @property
    def n_bytes(self) -> int:
        """About how much memory the cache holds."""
        histories = 48 * sum(map(entries_of, self.checkpoints.histories))
        return histories + sum(size for _, size in self._ready.values())

    def of(self, model: Model, design: Design, past: Past, start: int, stop: int) -> "Likelihood":
        from remstream.estimation.mle import likelihood_of  # loads numba

        key = (design.side, start, stop)
        if key in self._ready:
            self._ready.move_to_end(key)
            return self._ready[key][0]
        history = self.checkpoints.history_before(start, past, model)
        events = events_after(history, past, stop)
        end = self.end[1] if self.end and self.end[0] == stop else None
        likelihood = likelihood_of(model, design, events, history, end)
        n_dyads = len(history.roster) ** 2
        size = BYTES_PER_ENTRY * (entries_of(history) + len(events))
        if n_dyads <= MOST_LISTED_DYADS:
            size += BYTES_PER_DYAD * n_dyads
        self._keep(key, likelihood, size)
        return likelihood

    def _keep(self, key: tuple[str, int, int], likelihood: "Likelihood", size: int) -> None:
        side, start, stop = key
        for merged in [k for k in self._ready if k[0] == side and start <= k[1] < stop]:
            del self._ready[merged]
        self._ready[key] = likelihood, size
        while len(self._ready) > 1 and self.n_bytes > BUDGET_BYTES:
            self._ready.popitem(last=False)
