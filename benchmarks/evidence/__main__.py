"""docs/evidence.md's tables: python -m benchmarks.evidence [STUDY ...] [--seed N] [--runs N]"""

import argparse
from importlib import import_module

STUDIES = ("noise", "exact", "errors", "trickle", "stream", "dynamic", "real_sampling", "sampling")
STUDIES += ("prediction", "link", "multilevel", "enron")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=", ".join(STUDIES))
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--runs", type=int, help="in place of each study's own number")
    given = parser.parse_args()
    for study in given.studies or STUDIES:
        run = import_module(f"benchmarks.evidence.{study}_study").run
        print(f"## {study}\n\n{run(given.seed, *filter(None, [given.runs]))}\n", flush=True)
