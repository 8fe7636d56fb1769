"""The smoothed history of a stream with dynamic pooling.

A smoothed estimate changes with every later batch, so it is computed when it is read.
"""

from collections.abc import Mapping, Sequence

from remstream.streaming import dynamic
from remstream_store import fits
from remstream_store.database import Transaction
from remstream_store.streams import Status

# Each batch holds two matrices for the smoother. These bound what one request reads of them.
MOST_VALUES = 400_000
FEWEST_BATCHES, MOST_BATCHES = 20, 2_000


def add_smoothed(
    tx: Transaction, stream: Status, names: Mapping[str, list[str]], found: Sequence[fits.Result]
) -> None:
    """A page is smoothed with the batches that follow it; a thinned history, only near its end."""
    if stream.settings.pooling != "dynamic" or not found:
        return
    per_batch = sum(2 * len(own) ** 2 for own in names.values())
    n_batches = min(max(MOST_VALUES // per_batch, FEWEST_BATCHES), MOST_BATCHES)
    if found[-1].batch - found[0].batch < len(found):
        run = [*found, *fits.history(tx, stream, names, after=found[-1].batch, limit=n_batches)]
    else:
        run = fits.history(tx, stream, names, after=stream.n_batches - n_batches, limit=n_batches)
    for side in names:
        records = [result.sides[side] for result in run]
        by_batch = dict(zip((r.batch for r in records), dynamic.smoothed(records), strict=True))
        for result in found:
            result.sides[side].smoothed = by_batch.get(result.batch)
