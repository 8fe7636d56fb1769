"""Kills, freezes and cuts off the parts of a running service, then checks every event and estimate.

python -m benchmarks.faults [--faults 100] [--runs 1] [--seed 0]

It needs `make kafka`. Runs take the two group protocols in turn.
"""

import argparse
import os
import shutil
import sys
import tempfile
import time
from collections import Counter
from contextlib import closing
from pathlib import Path

from tests.rigs.brokers import PROTOCOLS, running_broker
from tests.rigs.faults import STREAMS, Trial
from tests.rigs.nursery import Nursery
from tests.rigs.postgres import running_postgres


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=100, help="in each run")
    parser.add_argument("--runs", type=int, default=1, help="each on a new database")
    parser.add_argument("--seed", type=int, default=0, help="of the first run; the next adds 1")
    options = parser.parse_args()
    started, tally = time.monotonic(), Counter()

    def report(number: int, fault: str) -> None:
        print(f"{time.monotonic() - started:5.0f} s  {number:4}  {fault}", file=sys.stderr)

    with closing(Nursery(list(STREAMS.values()))) as nursery, running_broker(3) as broker:
        for seed in range(options.seed, options.seed + options.runs):
            folder = Path(tempfile.mkdtemp(prefix="remstream-faults-"))
            print(f"The logs are in {folder}, and stay there if the run fails.", file=sys.stderr)
            broker.protocol = PROTOCOLS[seed % 2]
            with running_postgres(durable=True) as postgres:
                tally += Trial(folder, postgres, broker, nursery, seed).run(options.faults, report)
            print(f"Seed {seed} passed.", flush=True)
            shutil.rmtree(folder)
    for what, number in sorted(tally.items()):
        print(f"{what:40} {number:9,}")
    print(
        f"After {options.runs * options.faults:,} faults in {time.monotonic() - started:.0f} s "
        f"({sum(os.times()[:4]):.0f} s of CPU), every acknowledged event is stored once, and "
        "every stream's estimates agree with the library's."
    )


if __name__ == "__main__":
    main()
