"""Readies the engine.

A kernel is compiled when it is first called. On a machine that has none yet, a second process
starts on those that a fit is likely to call next. To compile them all, run this module.
"""

import string
import subprocess
import sys
import threading
from contextlib import suppress

import numpy as np

from remstream.engine.likelihood.full_riskset import BatchLikelihood
from remstream.engine.likelihood.sampled.estimate import SampledLikelihood
from remstream.engine.likelihood.scaling import find_scales
from remstream.engine.likelihood.spells.integral import Integral
from remstream.engine.likelihood.spells.separable import SeparableIntegral
from remstream.engine.likelihood.spells.visits import plan_visits, reach_of_changes
from remstream.engine.likelihood.total import Batch, make_batch_likelihood
from remstream.engine.replay.prepared_batch import prepare_batch
from remstream.engine.threads import n_threads
from remstream.events import Events
from remstream.history import History
from remstream.kernels.cache import is_cold, mark_begun
from remstream.model.model import Model
from remstream.progress import COMPILING, Progress, silent

_ready = threading.Event()


def warm_up(progress: Progress = silent) -> None:
    if _ready.is_set():
        return
    _ready.set()
    if not is_cold():
        return
    if mark_begun() and n_threads() > 1:
        threading.Thread(target=_compile_beside, daemon=True).start()
    progress(COMPILING, 0, None)


def _compile_beside() -> None:
    """The process may outlast this one. If it fails, its kernels are compiled when called."""
    nowhere = subprocess.DEVNULL
    with suppress(OSError):
        command = [sys.executable, "-P", "-m", __name__]
        subprocess.run(command, stdin=nowhere, stdout=nowhere, stderr=nowhere, check=False)


def _tiny_batch(sample: int | None = None) -> Batch:
    everyone = list(string.ascii_letters)  # too many dyads for a sample to take them all
    model = Model("~ otp(scaling='std')", actors=everyone, sample=sample)
    actors, ones = np.arange(3, dtype=np.int32), np.ones(3)
    events = Events(actors * 1.0, 0 * ones, actors, actors + 1, ones, actors, "abcd")
    return Batch(model, model.designs["tie"], History(), events)


def compile_all() -> None:
    """Calls every kernel. It begins with the sweep, while a fit compiles what it needs before."""
    mark_begun()
    batch, beta = prepare_batch(_tiny_batch(), sampled=False), np.zeros(2)
    assert batch is not None
    scales, visits = find_scales(batch), plan_visits(batch)  # the scales come from a sweep
    assert visits is not None
    likelihood = BatchLikelihood.of(batch)
    likelihood.evaluate(beta)
    likelihood.evaluate_by_spells(Integral.of(batch, scales, visits), beta)
    likelihood.evaluate_by_spells(SeparableIntegral(batch, reach_of_changes(batch, False), 0), beta)
    sampled = make_batch_likelihood(_tiny_batch(sample=1))
    assert isinstance(sampled, SampledLikelihood)
    sampled.sampling_error(beta)


if __name__ == "__main__":
    compile_all()
