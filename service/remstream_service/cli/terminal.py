"""Results go to standard output; progress, warnings and errors to standard error."""

import json
import os
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, NamedTuple

from remstream.errors import InputError
from remstream.progress import COMPILING, Progress, compiling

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
    quiet = [replace(side, estimates=side.estimates | {"warnings": []}) for side in sides]
    warnings = [warning for side in sides for warning in side.warnings]
    print_result(document, lambda _: tables.as_text(quiet), warnings, as_json)


def print_result(
    document: dict[str, Any],
    as_text: Callable[[dict[str, Any]], str],
    warnings: Iterable[str],
    as_json: bool,
) -> None:
    text = json.dumps(_finite(document), allow_nan=False) if as_json else as_text(document)
    print_pieces([text, "\n"])
    for warning in dict.fromkeys(warnings):
        warn(warning)


def _finite(document: Any) -> Any:
    """JSON has no NaN or infinity; they become null."""
    return json.loads(json.dumps(document), parse_constant=lambda _: None)


class Report(NamedTuple):
    """What long work last said of itself."""

    label: str
    done: float
    total: float | None
    time: float  # when, by the monotonic clock

    @property
    def stage(self) -> str:
        """The label without the pass, as in "Fitting, pass 3"."""
        return self.label.partition(", pass ")[0]


def time_left(first: Report, latest: Report, now: float) -> str:
    """Such as "about 3 min left", at the pace since a stage's first report. Empty if unknown."""
    if not latest.total or latest.done <= first.done:
        return ""
    pace = (latest.time - first.time) / (latest.done - first.done)
    seconds = pace * (latest.total - latest.done) - (now - latest.time)
    if seconds < 1:
        return ""
    if seconds < 90:
        return f"about {seconds:.0f} s left"
    if seconds < 90 * 60:
        return f"about {seconds / 60:.0f} min left"
    return f"about {seconds / 3600:.1f} h left"


class _Watcher(threading.Thread):
    """Shows the latest report from a thread, since compiling kernels reports nothing for long."""

    def __init__(self) -> None:
        super().__init__(daemon=True)
        start = Report("Working", 0, None, time.monotonic())
        self.reports = start, start  # the stage's first and latest, replaced together
        self.notice = start._replace(label=COMPILING)
        self.finished = threading.Event()

    def report(self, label: str, done: float, total: float | None) -> None:
        first, before = self.reports
        latest = Report(label, done, total, time.monotonic())
        if latest.stage != before.stage or done < before.done:
            first = latest
        self.reports = first, latest

    def _current(self) -> tuple[Report, Report]:
        return (self.notice, self.notice) if compiling.is_set() else self.reports

    def run(self) -> None:
        if not sys.stderr.isatty():
            told = None
            while not self.finished.wait(LOG_INTERVAL):
                if (line := self._line()) != told:
                    tell(line)
                told = line
        elif not self.finished.wait(BAR_DELAY):
            self._draw()

    def _line(self) -> str:
        first, latest = self._current()
        if not latest.total:
            return f"{latest.label} ..."
        line = f"{latest.label}: {latest.done / latest.total:.0%}"
        left = time_left(first, latest, time.monotonic())
        return f"{line}, {left}" if left else line

    def _draw(self) -> None:
        from rich import console, progress

        with progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeElapsedColumn(),
            progress.TextColumn("{task.fields[left]}"),
            console=console.Console(stderr=True),
            transient=True,
            redirect_stdout=False,
        ) as bar:
            task, shown = None, None
            while not self.finished.wait(BAR_INTERVAL):
                first, latest = self._current()
                if task is None or first is not shown:  # rich cannot take a total back
                    if task is not None:
                        bar.remove_task(task)
                    task, shown = bar.add_task(latest.label, total=latest.total, left=""), first
                left = time_left(first, latest, time.monotonic())
                bar.update(
                    task,
                    description=latest.label,
                    total=latest.total,
                    completed=latest.done,
                    left=left,
                )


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
