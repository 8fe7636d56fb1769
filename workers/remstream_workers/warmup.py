"""`python -m remstream_workers.warmup` compiles the kernels into numba's cache, for an image."""

from typing import Any

import remstream

MODELS: list[dict[str, Any]] = [
    {"formula": "~ inertia(scaling='std') + psABBA()"},
    {"formula": "~ inertia(scaling='log1p')"},
    {"formula": "~ inertia(scaling='log1p')", "sample": 5},
    {"sender_formula": "~ outdegreeSender(scaling='std')", "receiver_formula": "~ psABBA()"},
]


def main() -> None:
    actors = list(range(40))
    events = remstream.simulate(remstream.Model("~ 1", actors=actors), [0.0], 600, seed=0)
    for options in MODELS:
        stream = remstream.Stream(remstream.Model(**options, actors=actors), quality=True)
        stream.update(events[:300])
        stream.update(events[300:])


if __name__ == "__main__":
    main()
