"""The event log: a stream's buffer and its closed batches."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from sqlalchemy import bindparam, delete, func, insert, or_, select, update

from remstream.events import Events
from remstream_store import jobs
from remstream_store.database import Database, Transaction
from remstream_store.errors import NotFoundError, OvertakenError
from remstream_store.streams import Record
from remstream_store.tables import batches, buffers, streams

# Why a batch ends where it does. A correction cuts the events again by the same causes.
SENT = "sent"  # it was sent as a batch
SIZE = "size"  # the buffer was full, or made way for a batch that was sent
FLUSH = "flush"
CLOCK = "clock"  # max_wait closed it short, so it counts provisionally
OPEN = "open"  # the buffer, where it stands in for a batch

PAGE_EVENTS = 20_000
PAGE_BATCHES = 200
_ASIDE = 2**40  # added to the numbers of batches that are being rewritten

# Built once, since they are on every event's path.
_BEGUN = (buffers.c.stream_id == bindparam("stream"), buffers.c.first_time <= bindparam("until"))
_COUNT = select(func.sum(buffers.c.n_events)).where(*_BEGUN)
_TAKE = delete(buffers).where(*_BEGUN).returning(buffers.c.id, buffers.c.events)
_BUFFER = insert(buffers)
_CLOSE = insert(batches)


class LoggedBatch(NamedTuple):
    batch: int
    total_events: int
    events: Events
    closed_by: str

    @property
    def start(self) -> int:
        """The position of its first event in the stream, from 0."""
        return self.total_events - len(self.events)


_OWN = select(*batches.c[LoggedBatch._fields]).where(batches.c.stream_id == bindparam("stream"))
_PAGE = _OWN.where(
    batches.c.batch.between(bindparam("first"), bindparam("last")),
    or_(batches.c.batch == bindparam("first"), batches.c.total_events <= bindparam("most")),
).order_by(batches.c.batch)


def buffer(tx: Transaction, stream_id: int, chunks: Sequence[Events]) -> None:
    rows = [
        {"stream_id": stream_id, "first_time": float(chunk.time[0])}
        | {"n_events": len(chunk), "events": chunk}
        for chunk in chunks
    ]
    if rows:
        tx.execute(_BUFFER, rows)


def count_buffered(tx: Transaction, stream_id: int, until: float) -> int:
    """The events in the chunks that begin by `until`."""
    return int(tx.scalar(_COUNT, {"stream": stream_id, "until": until}) or 0)


def read_buffered(tx: Transaction, stream_id: int) -> Events | None:
    query = select(buffers.c.events).where(buffers.c.stream_id == stream_id).order_by(buffers.c.id)
    chunks = tx.scalars(query).all()
    return Events.concat(chunks).sorted() if chunks else None


def take_buffered(tx: Transaction, stream_id: int, until: float) -> list[Events]:
    """Removes the chunks that begin by `until`, and returns them in order of arrival."""
    rows = tx.execute(_TAKE, {"stream": stream_id, "until": until})
    return [row.events for row in sorted(rows, key=lambda row: row.id)]


def close(tx: Transaction, stream: Record, new: Iterable[tuple[Events, str]]) -> None:
    """Appends batches, each with why it closes, out of the events that `stream` has buffered."""
    n_closed, remaining = stream.n_closed, iter(new)
    while some := list(islice(remaining, PAGE_BATCHES)):
        rows = []
        for events, closed_by in some:
            stream.n_closed += 1
            stream.n_buffered -= len(events)
            stream.n_provisional = stream.n_provisional + len(events) if closed_by == CLOCK else 0
            closed = LoggedBatch(stream.n_closed, stream.n_logged, events, closed_by)
            rows.append(closed._asdict() | {"stream_id": stream.id})
        stream.closed = events.moment(-1)
        tx.execute(_CLOSE, rows)
    if stream.n_closed > n_closed:
        jobs.want_fit(tx, stream.id)


def page(tx: Transaction, stream_id: int, after: int, events_before: int) -> list[LoggedBatch]:
    """The next batch, and those that follow it as far as fits in little memory."""
    limits = {"first": after + 1, "last": after + PAGE_BATCHES, "most": events_before + PAGE_EVENTS}
    return [LoggedBatch(*row) for row in tx.execute(_PAGE, limits | {"stream": stream_id})]


def batch(tx: Transaction, stream_id: int, number: int) -> LoggedBatch:
    query = _OWN.where(batches.c.batch == number)
    return LoggedBatch(*tx.execute(query, {"stream": stream_id}).one())


def holding(tx: Transaction, stream_id: int, position: int) -> int | None:
    """The number of the closed batch that holds the event at `position`, from 0."""
    later = batches.c.stream_id == stream_id, batches.c.total_events > position
    query = select(batches.c.batch).where(*later).order_by(batches.c.total_events)
    return tx.scalar(query.limit(1))


def reaching(tx: Transaction, stream: Record, time: float) -> int:
    """The number of the first batch that ends at `time` or later; else that of the next batch."""

    def end(number: int) -> float:
        return batch(tx, stream.id, number).events.time[-1]

    return 1 + bisect_left(range(1, stream.n_closed + 1), time, key=end)


def events_before(tx: Transaction, stream_id: int, number: int) -> int:
    previous = batches.c.stream_id == stream_id, batches.c.batch == number - 1
    return tx.scalar(select(batches.c.total_events).where(*previous)) or 0


def _pages(tx: Transaction, stream_id: int, after: int, n_events: int) -> Iterator[LoggedBatch]:
    while found := page(tx, stream_id, after, n_events):
        after, n_events = found[-1].batch, found[-1].total_events
        yield from found


def _buffer_as_batch(tx: Transaction, stream: Record) -> list[LoggedBatch]:
    events = read_buffered(tx, stream.id)
    return (
        [] if events is None else [LoggedBatch(stream.n_closed + 1, stream.n_events, events, OPEN)]
    )


def scan(tx: Transaction, stream: Record, first: int = 1) -> Iterator[LoggedBatch]:
    """The batches from `first` on, and then the buffer."""
    yield from _pages(tx, stream.id, first - 1, events_before(tx, stream.id, first))
    yield from _buffer_as_batch(tx, stream)


def scan_back(tx: Transaction, stream: Record) -> Iterator[LoggedBatch]:
    """The buffer, and then the batches from the last to the first."""
    yield from _buffer_as_batch(tx, stream)
    for number in range(stream.n_closed, 0, -1):
        yield batch(tx, stream.id, number)


def truncate(tx: Transaction, stream: Record, first: int) -> None:
    """Drops the batches from `first` on and the buffer. `stream` is as it was before they came."""
    tx.execute(delete(batches).where(batches.c.stream_id == stream.id, batches.c.batch >= first))
    _step_back(tx, stream, first)


def take(tx: Transaction, stream: Record, first: int) -> Iterator[LoggedBatch]:
    """Like `truncate`, and gives what it took out. The caller may add events while it reads."""
    own, buffered = batches.c.stream_id == stream.id, _buffer_as_batch(tx, stream)
    aside = update(batches).where(own, batches.c.batch >= first)
    tx.execute(aside.values(batch=batches.c.batch + _ASIDE))
    _step_back(tx, stream, first)

    def taken(n_before: int) -> Iterator[LoggedBatch]:
        yield from _pages(tx, stream.id, _ASIDE + first - 1, n_before)
        tx.execute(delete(batches).where(own, batches.c.batch >= _ASIDE))
        yield from buffered

    return taken(stream.n_events)


def _step_back(tx: Transaction, stream: Record, first: int) -> None:
    tx.execute(delete(buffers).where(buffers.c.stream_id == stream.id))
    last = batch(tx, stream.id, first - 1) if first > 1 else None
    stream.n_closed, stream.n_buffered, stream.due_at = first - 1, 0, None
    stream.n_events = last.total_events if last else 0
    stream.closed = stream.newest = last.events.moment(-1) if last else None
    if stream.running_after >= first:
        stream.running, stream.running_after = None, 0
    if last is None:
        stream.clock = None
    pooled_by_rule = select(batches.c.total_events).where(
        batches.c.stream_id == stream.id, batches.c.batch < first, batches.c.closed_by != CLOCK
    )
    n_pooled = tx.scalar(pooled_by_rule.order_by(batches.c.batch.desc()).limit(1)) or 0
    stream.n_provisional = stream.n_events - n_pooled


def page_from(tx: Transaction, stream_id: int, start: int) -> list[LoggedBatch]:
    """A page that begins with the event at the position `start`, even within a batch."""
    number = holding(tx, stream_id, start)
    if number is None:
        return []
    head, *rest = page(tx, stream_id, number - 1, start)
    return [head._replace(events=head.events[start - head.start :]), *rest]


def between(database: Database, stream: Record, start: int, stop: int) -> Iterator[Events]:
    """The logged events at the positions from `start` to before `stop`, a page at a time.

    Holds no transaction in between, and so raises if the stream is corrected meanwhile.
    """
    n_corrections = select(streams.c.n_corrections).where(streams.c.id == stream.id)
    while start < stop:
        parts, end = [], start
        while end < min(stop, start + PAGE_EVENTS // 2):
            with database.read() as tx:
                if (found := tx.scalar(n_corrections)) is None:
                    raise NotFoundError("The stream was deleted.")
                if found != stream.n_corrections:
                    raise OvertakenError("The stream was corrected while it was read. Ask again.")
                some = page_from(tx, stream.id, end)
            parts += [each.events for each in some if each.start < stop]
            end = some[-1].total_events
        yield Events.concat(parts)[: stop - start]
        start = end


def replay(
    database: Database, stream: Record, n_events: int, tail: Events | None, skip: int = 0
) -> Iterator[Events]:
    """The first `n_events` but for `skip`. The last of them are `tail`, from the buffer."""
    n_logged = n_events if tail is None else n_events - len(tail)
    yield from between(database, stream, skip, n_logged)
    if tail is not None and skip < n_events:
        yield tail[max(skip - n_logged, 0) :]
