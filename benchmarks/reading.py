"""How fast events are read: python -m benchmarks.reading [ROWS]"""

import json
import sys
import time

import numpy as np
import polars as pl

from remstream.reading import read_events


def sources(n_rows):
    rng = np.random.default_rng(0)
    sender = rng.integers(0, 10_000, n_rows)
    frame = pl.DataFrame(
        {
            "time": rng.exponential(size=n_rows).cumsum(),
            "sender": sender,
            "receiver": (sender + rng.integers(1, 10_000, n_rows)) % 10_000,
        }
    ).with_columns(pl.format("user{}", name).alias(name) for name in ("sender", "receiver"))
    dated = frame.with_columns((pl.col("time") * 1e6).cast(pl.Int64).cast(pl.Datetime("us", "UTC")))
    iso = dated.with_columns(pl.col("time").dt.to_string("%Y-%m-%dT%H:%M:%S%.6fZ"))
    yield "CSV, numbers", frame.write_csv().encode(), n_rows
    yield "CSV, ISO 8601", iso.write_csv().encode(), n_rows
    yield "CSV, quoted", frame.write_csv(quote_style="non_numeric").encode(), n_rows
    yield "CSV, 01/31/2024", dated.write_csv(datetime_format="%m/%d/%Y %H:%M:%S").encode(), n_rows
    yield "JSON, numbers", json.dumps(frame.to_dicts()).encode(), n_rows
    yield "JSON Lines, ISO 8601", iso.write_ndjson().encode(), n_rows
    yield "polars frame", frame, n_rows
    yield "10 dicts", frame.head(10).to_dicts(), 10
    yield "frame of 10 rows", dated.head(10), 10


def main(n_rows=1_000_000):
    print(f"{'Source':22}{'Events':>12}{'Best of 3, ms':>16}{'Events a second':>18}")
    for name, source, n_events in sources(n_rows):
        seconds = []
        for _ in range(3):
            start = time.perf_counter()
            events = read_events(source, date_order="mdy")
            seconds.append(time.perf_counter() - start)
            assert len(events) == n_events
        best = min(seconds)
        print(f"{name:22}{n_events:12,}{1000 * best:16,.2f}{n_events / best:18,.0f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
