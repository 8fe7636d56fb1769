"""Results go to standard output; progress, warnings and errors to standard error."""

import json
import os
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

from remstream.errors import InputError
from remstream.progress import Progress

BAR_DELAY = 0.7  # seconds; quick work shows no bar, and does not wait for rich to load
BAR_INTERVAL = 0.1
LOG_INTERVAL = 10.0


def tell(text: str) -> None:
    """Prints to standard error. Control characters from users' files must not steer a terminal."""
    safe = (c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)
    with suppress(OSError):
        print("".join(safe), file=sys.stderr, flush=True)


def warn(text: str) -> None:
    tell(f"Warning: {text}")


def print_pieces(pieces: Iterable[str]) -> None:
    try:
        for piece in pieces:
            sys.stdout.write(piece)
        sys.stdout.flush()
    except OSError as error:
        # Python flushes once more as it exits, and would report the failure again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):  # the reader has seen enough, as `head` does
            raise SystemExit(2) from None
        raise InputError(f"Cannot write to standard output: {error.strerror}.") from None


def print_estimates(document: dict[str, Any], as_json: bool = False) -> None:
    """Prints any document of estimates as a table or as strict JSON, and then its warnings."""
    from remstream.charts import tables
    from remstream.charts.sides import Side, split

    sides = [Side(name, estimates) for name, estimates in split(document).items()]
    if as_json:
        text = json.dumps(_finite(document), allow_nan=False)
    else:
        text = tables.as_text([replace(s, estimates=s.estimates | {"warnings": []}) for s in sides])
    print_pieces([text, "\n"])
    for warning in dict.fromkeys(warning for side in sides for warning in side.warnings):
        warn(warning)


def _finite(document: Any) -> Any:
    """JSON has no NaN or infinity; they become null."""
    return json.loads(json.dumps(document), parse_constant=lambda _: None)


class _Watcher(threading.Thread):
    """Shows the latest report from a thread, since compiling kernels reports nothing for long."""

    def __init__(self) -> None:
        super().__init__(daemon=True)
        self.latest: tuple[str, float, float | None] = ("Working", 0, None)
        self.finished = threading.Event()

    def report(self, label: str, done: float, total: float | None) -> None:
        self.latest = (label, done, total)

    def run(self) -> None:
        if not sys.stderr.isatty():
            while not self.finished.wait(LOG_INTERVAL):
                label, done, total = self.latest
                tell(f"{label}: {done / total:.0%}" if total else f"{label} ...")
        elif not self.finished.wait(BAR_DELAY):
            self._draw()

    def _draw(self) -> None:
        from rich import console, progress

        with progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeElapsedColumn(),
            console=console.Console(stderr=True),
            transient=True,
            redirect_stdout=False,
        ) as bar:
            task, stage = None, None
            while not self.finished.wait(BAR_INTERVAL):
                label, done, total = self.latest
                if task is None or stage != (label, total):  # rich cannot take a total back
                    if task is not None:
                        bar.remove_task(task)
                    task, stage = bar.add_task(label, total=total), (label, total)
                bar.update(task, completed=done)


@contextmanager
def progress_bar() -> Iterator[Progress]:
    """A bar in a terminal, and a line now and then in a log."""
    watcher = _Watcher()
    watcher.start()
    try:
        yield watcher.report
    finally:
        watcher.finished.set()
        watcher.join()
