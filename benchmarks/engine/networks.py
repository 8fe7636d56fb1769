"""Sequences too large for `simulate`, from a simple process with habit, reply and popularity."""

import tempfile
from pathlib import Path

import numpy as np
import polars as pl


def large_network(n_actors, n_events, heavy_tailed=False):
    """A CSV file, kept in the temporary folder.

    An event repeats an earlier one (45%), answers one (20%), closes a two-path (5%), or joins two
    actors who are each drawn evenly or, three times in ten, from an earlier event. If
    `heavy_tailed`, the k-th actor is drawn in proportion to 1 / k^0.8 in place of evenly.
    """
    kind = "heavy-tailed" if heavy_tailed else "network"
    path = Path(tempfile.gettempdir()) / f"remstream-{kind}-{n_actors}-{n_events}.csv"
    if path.exists():
        return path
    rng = np.random.default_rng(1)
    activity = np.arange(1, n_actors + 1) ** -0.8
    chances = activity / activity.sum() if heavy_tailed else None
    draws = zip(
        rng.random((n_events, 3)).tolist(),
        (rng.random((n_events, 2)) * np.arange(n_events)[:, None]).astype(int).tolist(),
        rng.choice(n_actors, size=(n_events, 2), p=chances).tolist(),
        strict=True,
    )
    events, onward = [], {}
    for (kind, *popular), earlier, anyone in draws:
        if len(events) < 100:
            dyad = anyone
        elif kind < 0.65:
            dyad = events[earlier[0]][:: 1 if kind < 0.45 else -1]
        elif kind < 0.7:
            sender, middle = events[earlier[0]]
            dyad = sender, onward.get(middle, anyone[1])
        else:
            dyad = [events[earlier[i]][i] if popular[i] < 0.3 else anyone[i] for i in range(2)]
        sender, receiver = dyad
        receiver = (receiver + (receiver == sender)) % n_actors
        events.append((sender, receiver))
        onward[sender] = receiver
    senders, receivers = np.array(events).T
    times = np.cumsum(rng.exponential(size=n_events))
    pl.DataFrame({"time": times, "sender": senders, "receiver": receivers}).write_csv(path)
    return path


if __name__ == "__main__":
    import sys

    print(large_network(*map(int, sys.argv[1:3]), "heavy-tailed" in sys.argv), end="")
