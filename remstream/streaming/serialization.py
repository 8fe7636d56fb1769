"""The format of a saved stream.

A NumPy .npz file of three arrays, and never a pickle: `header` is UTF-8 JSON, and `reals` (float64)
and `wholes` (int64) hold all arrays end to end. In the header an array stands as
{"$array": [name, offset, shape]}, and a record as {"$record": its kind, "fields": {...}}. The kinds
and their fields' names are part of the format: changing one needs a new VERSION and a migration.
"""

import io
import json
import math
import zipfile
from collections.abc import Callable
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from remstream.documents import Document
from remstream.errors import FormatError
from remstream.estimation.quadratic import NetworkLikelihood, Quadratic
from remstream.events import Events, Moment
from remstream.history import DyadTotals, History, Log
from remstream.results import BatchEstimates
from remstream.streaming.drift import Drift
from remstream.streaming.state import PooledState, Waiting

VERSION = 1


class StreamState(NamedTuple):
    history: History
    posteriors: dict[str, PooledState]
    records: dict[str, list[BatchEstimates]]
    n_batches: int


class Contents(NamedTuple):
    model: Document | None
    options: Document
    state: StreamState


class Record(NamedTuple):
    """How one class is saved. Renaming an attribute changes this map, and not the format."""

    make: Callable[..., Any]  # takes the fields' values in the order of `fields`
    fields: dict[str, str]  # each saved name, and the attribute that holds its value


def _record(cls: Any, saved: str, **renamed: str) -> Record:
    """`saved` lists the saved names; `renamed` gives the attribute where its name is another."""
    fields = {name: renamed.get(name, name) for name in saved.split()}
    return Record(lambda *values: cls(**dict(zip(fields.values(), values, strict=True))), fields)


def _pooled_state(information: np.ndarray, shift: np.ndarray, *rest: Any) -> PooledState:
    return PooledState(Quadratic(information, shift), *rest)


def _network_likelihood(
    names: list[str], information: np.ndarray, shift: np.ndarray, *rest: Any
) -> NetworkLikelihood:
    return NetworkLikelihood(names, Quadratic(information, shift), *rest)


_RECORDS: dict[type, tuple[str, Record]] = {
    StreamState: ("state", _record(StreamState, "history posteriors records n_batches")),
    History: (
        "history",
        _record(History, "roster debut folded recent n_events start", folded="totals"),
    ),
    DyadTotals: ("folded", _record(DyadTotals, "dyad weights time remainder point debut")),
    Log: ("log", _record(Log, "time remainder sender receiver weight point")),
    Moment: ("moment", _record(Moment, "time remainder dated")),
    PooledState: (
        "posterior",
        Record(
            _pooled_state,
            {
                "information": "likelihood.information",
                "shift": "likelihood.shift",
                "drift": "drift",
                "n_modelled": "n_modelled",
                "volume": "exposure",
                "way": "way",
                "waiting": "waiting",
            },
        ),
    ),
    Drift: ("drift", _record(Drift, "n_batches information mean q weights means qs latest")),
    Waiting: ("waiting", _record(Waiting, "history events reason known")),
    NetworkLikelihood: (
        "quadratic",
        Record(
            _network_likelihood,
            {
                "names": "names",
                "information": "quadratic.information",
                "shift": "quadratic.shift",
                "n_events": "n_events",
                "inestimable": "inestimable",
            },
        ),
    ),
    Events: (
        "events",
        _record(Events, "time remainder sender receiver weight row names dated timed warnings"),
    ),
    BatchEstimates: (
        "batch",
        _record(BatchEstimates, "batch n_events start end status names own pooled note quality"),
    ),
}
_BY_KIND = dict(_RECORDS.values())


def write(contents: Contents) -> bytes:
    arrays: dict[str, list[Any]] = {"reals": [np.zeros(0)], "wholes": [np.zeros(0, np.int64)]}
    offsets = dict.fromkeys(arrays, 0)

    def encode(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            name = "reals" if value.dtype.kind == "f" else "wholes"
            arrays[name].append(value.ravel())
            offsets[name] += value.size
            return {"$array": [name, offsets[name] - value.size, value.shape]}
        if type(value) in _RECORDS:
            kind, record = _RECORDS[type(value)]
            given = {name: attrgetter(path)(value) for name, path in record.fields.items()}
            # The roster's keys are users' text: in a list, none can pass for a tag.
            fields = {k: list(v) if k == "roster" else encode(v) for k, v in given.items()}
            return {"$record": kind, "fields": fields}
        if isinstance(value, dict):
            return {key: encode(each) for key, each in value.items()}
        return [encode(each) for each in value] if isinstance(value, list) else value

    header = contents._asdict() | {"version": VERSION, "state": encode(contents.state)}
    file = io.BytesIO()
    np.savez(
        file,
        header=np.frombuffer(json.dumps(header).encode(), np.uint8),
        reals=np.concatenate(arrays["reals"]),
        wholes=np.concatenate(arrays["wholes"]),
    )
    return file.getvalue()


def read(data: bytes) -> Contents:
    def decode(value: Any) -> Any:
        if isinstance(value, list):
            return [decode(each) for each in value]
        if not isinstance(value, dict):
            return value
        if "$array" in value:
            name, offset, shape = value["$array"]
            return arrays[name][offset : offset + math.prod(shape)].reshape(shape)
        if "$record" not in value:
            return {key: decode(each) for key, each in value.items()}
        fields = {
            key: {name: i for i, name in enumerate(each)} if key == "roster" else decode(each)
            for key, each in value["fields"].items()
        }
        record = _BY_KIND[value["$record"]]
        return record.make(*(fields[name] for name in record.fields))

    try:
        arrays = dict(np.lib.npyio.NpzFile(io.BytesIO(data), allow_pickle=False))
        header = json.loads(arrays["header"].tobytes())
        if header["version"] > VERSION:
            raise FormatError(
                f"This stream was saved in format {header['version']} by a newer remstream; this "
                f"one reads up to format {VERSION}. Upgrade remstream."
            )
        return Contents(header["model"], header["options"], decode(header["state"]))
    except (zipfile.BadZipFile, ValueError, KeyError, TypeError, OSError, EOFError) as error:
        raise FormatError(
            f"This is not a saved stream, or it is damaged ({error}). Restore it from a backup."
        ) from error
