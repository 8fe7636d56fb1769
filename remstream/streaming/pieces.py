"""A stream saved in small pieces, for a keeper who has its events anyway.

No piece holds a history or events: those come back from a snapshot and the stream's past. Each
block of exact pooling is a piece of its own, so that a batch changes few bytes.
"""

from collections.abc import Mapping

from remstream.documents import Document
from remstream.errors import FormatError
from remstream.history import History
from remstream.model.model import Model
from remstream.streaming import serialization
from remstream.streaming.past import Past, events_after, replayed
from remstream.streaming.state import StreamState

MAIN = "state"


def split(state: StreamState, options: Document) -> dict[str, bytes]:
    pieces, posteriors, block_names, waits = {}, {}, {}, {}
    for side, posterior in state.posteriors.items():
        block_names[side] = [f"{side}/{block.start}-{block.stop}" for block in posterior.blocks]
        for name, block in zip(block_names[side], posterior.blocks, strict=True):
            pieces[name] = serialization.write(block)
        if waiting := posterior.waiting:
            waits[side] = waiting.history.n_events
            waiting = waiting._replace(history=None, events=None)  # type: ignore[arg-type]
        posteriors[side] = posterior._replace(blocks=[], waiting=waiting)
    before_any = History(logistic_sample=state.history.logistic_sample)
    pieces[MAIN] = serialization.write(
        state._replace(history=before_any, posteriors=posteriors, events=[]),
        options=options,
        n_events=state.history.n_events,
        blocks=block_names,
        waits=waits,
    )
    return pieces


def snapshot(state: StreamState) -> bytes:
    """The latest history from which `join` can go on: that before any provisional events."""
    posteriors = state.posteriors.values()
    before = [each.waiting.history for each in posteriors if each.waiting and each.started]
    return serialization.write(min([*before, state.history], key=lambda each: each.n_events))


def join(
    pieces: Mapping[str, bytes], model: Model, past: Past, saved_history: bytes | None
) -> tuple[StreamState, Document]:
    """The state and the options that `split` was given."""
    main = _read(pieces, MAIN)
    known = [main["state"].history]
    if saved_history is not None:
        known.append(serialization.read(saved_history)["state"])

    def history_before(position: int) -> History:
        nearest = max((h for h in known if h.n_events <= position), key=lambda h: h.n_events)
        known.append(replayed(nearest, past, position, model))
        return known[-1]

    posteriors = {}
    for side, posterior in main["state"].posteriors.items():
        if waiting := posterior.waiting:
            history = history_before(main["waits"][side])
            events = events_after(history, past, main["n_events"])
            waiting = waiting._replace(history=history, events=events)
        blocks = [_read(pieces, name)["state"] for name in main["blocks"][side]]
        posteriors[side] = posterior._replace(blocks=blocks, waiting=waiting)
    history = history_before(main["n_events"])
    return main["state"]._replace(history=history, posteriors=posteriors), main["options"]


def _read(pieces: Mapping[str, bytes], name: str) -> Document:
    if name not in pieces:
        raise FormatError(f"The saved stream lacks its piece {name!r}. Restore it from a backup.")
    return serialization.read(pieces[name])
