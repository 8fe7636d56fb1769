"""Faults planted in the processes that fit: a batch's size says what becomes of it."""

import os
import signal
import time
from functools import partial

import numba
import numpy as np

import remstream
from remstream.estimation import mle
from remstream_workers import fit_process

FAILS, DIES, SPINS, GROWS, COMPILES = 71, 72, 73, 74, 75
KEPT = []


class Planted:
    """Until `mend`, such batches go wrong, and refits spin."""

    def __init__(self, folder, monkeypatch):
        self._folder = folder
        monkeypatch.setattr(fit_process, "_serve", partial(_serve, folder))

    def mend(self):
        (self._folder / "mended").touch()

    def spinning(self):
        """The ids of the processes that have begun to spin."""
        return [int(path.stem) for path in self._folder.glob("*.spins")]


def _serve(folder, *arguments):
    update, fit_chunks, is_mended = (
        remstream.Stream.update,
        mle.fit_chunks,
        (folder / "mended").exists,
    )

    def spin():
        """Like a kernel, it never calls back."""
        (folder / f"{os.getpid()}.spins").touch()
        while not is_mended():
            sum(range(10**5))

    def faulty_update(stream, batch, **options):
        size = 0 if is_mended() else len(batch)
        if size == FAILS:
            raise ZeroDivisionError("planted")
        if size == DIES:
            os.kill(os.getpid(), signal.SIGKILL)
        if size == SPINS:
            spin()
        if size == COMPILES:
            with numba.core.event.trigger_event("numba:compile"):
                spin()
        for _ in range(200 * (size == GROWS)):
            KEPT.append(np.ones(2**20))
            time.sleep(0.002)
        return update(stream, batch, **options)

    remstream.Stream.update = faulty_update
    mle.fit_chunks = lambda *given, **options: spin() or fit_chunks(*given, **options)
    fit_process._serve(*arguments)
