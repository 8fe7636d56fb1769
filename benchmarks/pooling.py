"""The cost of exact pooling: python -m benchmarks.pooling [times] [growth] [--events N]"""

import argparse
import time

import numpy as np

from benchmarks.common import DATA, markdown, paper_model
from benchmarks.evidence import switching
from benchmarks.evidence.exact_study import RetakenEvents
from benchmarks.evidence.real_data import load
from remstream import Stream, fit, simulate

REAL = [
    ("enron std", 1_000),
    ("enron raw", 1_000),
    ("manufacturing", 1_000),
    ("wikitalk", 100),
    ("workplace", 20),
]
GROWTH_BATCH = 1_000
SPELL = 20_000  # events between changes of the drifting effects


def seconds(events, model, batch_size, pooling):
    start = time.perf_counter()
    fit(events, model, batch_size=batch_size, pooling=pooling)
    return time.perf_counter() - start


def times(most_events):
    """Exact against sequential pooling. The limits are 1.3 with constant effects, and else 3."""
    model, truth = paper_model()
    constant = model.read(simulate(model, truth, 20_000, seed=1))
    seconds(constant[:1_000], model, 500, "exact")  # loads the kernels
    cases = [("constant effects", size, constant, model) for size in (50, 1_000)]
    cases += [(name, size, *load(name)) for name, size in REAL if DATA.exists()]
    rows = []
    for name, size, events, model in cases:
        sequential, exact = (
            seconds(events[:most_events], model, size, rule) for rule in ("sequential", "exact")
        )
        figures = f"{sequential:.1f} s", f"{exact:.1f} s", f"{exact / sequential:.2f}"
        rows.append([name, f"{size:,}", *figures])
    return markdown(["Data", "Batch", "`sequential`", "`exact`", "Ratio"], rows)


def long_sequence(n_events, step_sd):
    """Spells between which the effects take a normal step."""
    random, regimes = np.random.default_rng(1), np.arange(n_events) // SPELL
    steps = random.normal(0, step_sd, (regimes[-1] + 1, len(switching.USUAL)))
    return switching.read(switching.draw(switching.USUAL + steps.cumsum(axis=0), regimes, random))


def growth(n_events):
    """The extra passes and the time of a batch, in stretches of a long stream."""
    ends, rows = [n_events // share for share in (100, 10, 4, 2, 1)], []
    for effects, step_sd in (("constant", 0.0), ("drifting", 0.2)):
        events = long_sequence(n_events, step_sd)
        stream = Stream(switching.MODEL, pooling="exact", keep_history=False)
        for begin, end in zip([0, *ends], ends, strict=False):
            batches, start = events[begin:end].chunks(GROWTH_BATCH), time.perf_counter()
            with RetakenEvents() as retaken:
                for batch in batches:
                    stream.update(batch)
            each = 1_000 * (time.perf_counter() - start) / len(batches)
            passes, saved = retaken.count / (end - begin), len(stream.to_bytes()) / end
            rows.append([effects, f"{end:,}", f"{passes:.2f}", f"{each:.0f} ms", f"{saved:.0f}"])
    headings = ["Effects", "Up to event", "Extra passes", "Time a batch", "Saved bytes an event"]
    return markdown(headings, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="times, growth")
    parser.add_argument("--events", type=int, default=1_000_000, help="the most in any stream")
    given = parser.parse_args()
    for part in given.parts or ("times", "growth"):
        print({"times": times, "growth": growth}[part](given.events), end="\n\n", flush=True)
