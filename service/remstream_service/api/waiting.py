"""How a request waits for a worker."""

import asyncio
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any, TypeVar

import anyio
from fastapi import Request

# Seconds between two looks.
FIRST_PAUSE = 0.05
LONGEST_PAUSE = 0.25

Result = TypeVar("Result")


async def wait_for(
    request: Request,
    look: Callable[[], Result],
    is_final: Callable[[Result], Any],
    seconds: float,
    wakeup: str | None = None,
) -> Result:
    """Looks until the result is final or waiting has lost its point. Holds no thread between.

    It looks at once after each `wakeup`, and at growing intervals in case none comes.
    """
    start, news = anyio.current_time(), asyncio.Event()
    tell = partial(asyncio.get_running_loop().call_soon_threadsafe, news.set)
    wakeups = request.app.state.intake.database.wakeups
    with wakeups.watching(wakeup, tell) if wakeup else nullcontext():
        while True:
            result = await anyio.to_thread.run_sync(look)
            waited = anyio.current_time() - start
            if is_final(result) or waited >= seconds:
                return result
            if request.app.state.is_closing() or await request.is_disconnected():
                return result
            with anyio.move_on_after(min(FIRST_PAUSE + waited / 10, LONGEST_PAUSE)):
                await news.wait()
            news.clear()
