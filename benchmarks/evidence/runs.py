"""Repeats a study's runs on every core."""

import os
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from unittest.mock import patch

ONE_THREAD_EACH = dict.fromkeys(
    ["REMSTREAM_THREADS", "OPENBLAS_NUM_THREADS", "POLARS_MAX_THREADS"], "1"
)


def repeat(one_run, seed, runs):
    """What `one_run` gives for each run's own seed."""
    seeds = range(seed * 1_000_000, seed * 1_000_000 + runs)
    with (
        patch.dict(os.environ, ONE_THREAD_EACH),
        ProcessPoolExecutor(mp_context=get_context("spawn")) as pool,
    ):
        return list(pool.map(one_run, seeds))
