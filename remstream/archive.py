"""The format of a saved stream.

A NumPy .npz file of three arrays, and never a pickle: `header` is UTF-8 JSON, and `reals` (float64)
and `wholes` (int64) hold all arrays end to end. In the header an array stands as
{"$array": [name, offset, shape]}, and a record as {"$record": its kind, "fields": {...}}. The kinds
and their fields' names are part of the format: changing one needs a new VERSION and a migration.
"""

import dataclasses
import io
import json
import math
import zipfile
from typing import Any, NamedTuple

import numpy as np

from remstream.drift import Drift
from remstream.errors import FormatError
from remstream.events import Events, Moment
from remstream.history import Folded, History, Log
from remstream.pooling import Quadratic
from remstream.posterior import Posterior, Waiting
from remstream.results import BatchEstimates, Document

VERSION = 1


class StreamState(NamedTuple):
    history: History
    posteriors: dict[str, Posterior]
    records: dict[str, list[BatchEstimates]]
    n_batches: int


class Contents(NamedTuple):
    model: Document | None
    options: Document
    state: StreamState


_KINDS: dict[str, Any] = {
    "state": StreamState,
    "history": History,
    "folded": Folded,
    "log": Log,
    "moment": Moment,
    "posterior": Posterior,
    "drift": Drift,
    "waiting": Waiting,
    "quadratic": Quadratic,
    "events": Events,
    "batch": BatchEstimates,
}
_KIND_OF = {record: kind for kind, record in _KINDS.items()}


def write(contents: Contents) -> bytes:
    arrays: dict[str, list[Any]] = {"reals": [np.zeros(0)], "wholes": [np.zeros(0, np.int64)]}
    offsets = dict.fromkeys(arrays, 0)

    def encode(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            name = "reals" if value.dtype.kind == "f" else "wholes"
            arrays[name].append(value.ravel())
            offsets[name] += value.size
            return {"$array": [name, offsets[name] - value.size, value.shape]}
        if type(value) in _KIND_OF:
            given = vars(value) if dataclasses.is_dataclass(value) else value._asdict()
            # The roster's keys are users' text: in a list, none can pass for a tag.
            fields = {k: list(v) if k == "roster" else encode(v) for k, v in given.items()}
            return {"$record": _KIND_OF[type(value)], "fields": fields}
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
        return _KINDS[value["$record"]](**fields)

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
