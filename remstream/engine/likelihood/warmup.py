"""Compiles the kernels, or loads them from numba's cache, while saying so."""

import threading

import numpy as np

from remstream.engine.likelihood.total import Batch, make_batch_likelihood
from remstream.events import Events
from remstream.history import History
from remstream.kernels.codes import FULL
from remstream.model.model import Model
from remstream.progress import Progress, silent

_lock = threading.Lock()
_ready = threading.Event()


def warm_up(progress: Progress = silent) -> None:
    """One pass over three events calls every kernel."""
    if _ready.is_set():
        return
    progress("Loading the kernels (the first time, compiling them takes half a minute)", 0, None)
    with _lock:
        if not _ready.is_set():
            model = Model("~ otp(scaling='std')")
            actors, ones = np.arange(3, dtype=np.int32), np.ones(3)
            events = Events(actors * 1.0, 0 * ones, actors, actors + 1, ones, actors, "abcd")
            part = make_batch_likelihood(Batch(model, model.designs["tie"], History(), events))
            assert part is not None
            part.evaluate(np.zeros(2))
            part.evaluate_keeping_rows(np.zeros(2), FULL)
            _ready.set()
