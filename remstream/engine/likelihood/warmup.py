"""Readies the engine: compiles the kernels while saying so, unless numba has them cached."""

import threading

import numpy as np

from remstream.engine.likelihood.spells.integral import Integral
from remstream.engine.likelihood.spells.spread import column_sums
from remstream.engine.likelihood.spells.visits import plan_visits
from remstream.engine.likelihood.total import Batch, make_batch_likelihood
from remstream.events import Events
from remstream.history import History
from remstream.kernels.jit import all_cached
from remstream.kernels.spells.integrate import integrate
from remstream.kernels.sums.sweep import sweep
from remstream.model.model import Model
from remstream.progress import Progress, silent

KEPT_BY_ALLOCATOR = 30 * 2**20  # bytes

_lock = threading.Lock()
_ready = threading.Event()


def warm_up(progress: Progress = silent) -> None:
    if _ready.is_set():
        return
    # Once glibc has freed a block this large, it keeps smaller ones for reuse. Otherwise it hands a
    # pass's arrays back to the system, and the next pass pays for every page again.
    np.empty(KEPT_BY_ALLOCATOR, np.uint8)
    if not all_cached(integrate, sweep):
        progress("Compiling the kernels, which takes a minute the first time", 0, None)
        with _lock:
            if not _ready.is_set():
                _call_every_kernel()
    _ready.set()


def _call_every_kernel() -> None:
    model = Model("~ otp(scaling='std')")
    actors, ones = np.arange(3, dtype=np.int32), np.ones(3)
    events = Events(actors * 1.0, 0 * ones, actors, actors + 1, ones, actors, "abcd")
    part = make_batch_likelihood(Batch(model, model.designs["tie"], History(), events))
    assert part is not None
    visits = plan_visits(part.batch)
    assert visits is not None
    column_sums(part.batch, visits, part.batch.compiled.scaling)
    part.evaluate_by_spells(Integral.of(part.batch, part.scales, visits), np.zeros(2))
    part.evaluate_by(part.strategies[0], np.zeros(2))
