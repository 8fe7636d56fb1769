"""Kills, freezes and cuts off the parts of a running service, then checks every event and estimate.

python -m benchmarks.faults [--faults 200] [--seed 0]
"""

import argparse
import shutil
import sys
import tempfile
import time
from pathlib import Path

from tests.rigs.brokers import running_broker
from tests.rigs.faults import Trial
from tests.rigs.postgres import running_postgres


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    folder = Path(tempfile.mkdtemp(prefix="remstream-faults-"))
    print(f"The logs are in {folder}, and stay there if the run fails.", file=sys.stderr)
    started = time.monotonic()

    def report(number: int, fault: str) -> None:
        print(f"{time.monotonic() - started:5.0f} s  {number:4}  {fault}", file=sys.stderr)

    with running_postgres(durable=True) as postgres, running_broker() as broker:
        tally = Trial(folder, postgres, broker, options.seed).run(options.faults, report)
    for what, number in sorted(tally.items()):
        print(f"{what:30} {number:9,}")
    print(
        f"After {options.faults} faults in {time.monotonic() - started:.0f} s, every acknowledged "
        "event is stored once, and every stream's estimates equal the library's."
    )
    shutil.rmtree(folder)


if __name__ == "__main__":
    main()
