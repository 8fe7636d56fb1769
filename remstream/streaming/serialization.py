"""The format of a saved stream.

A NumPy .npz file of three arrays, and never a pickle: `header` is UTF-8 JSON, and `reals` (float64)
and `wholes` (int64) hold all arrays end to end. In the header an array stands as
{"$array": [name, offset, shape]}, and a record as {"$record": its kind, "fields": {...}}.

RECORDS lists the kinds and their fields, which are part of the format. To change them, raise
VERSION and add a step to upgrades.py. To rename only an attribute, note it under `attributes`.
"""

import io
import json
import math
import zipfile
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from remstream.documents import Document
from remstream.engine.likelihood.sampled.error import SamplingError
from remstream.errors import FormatError
from remstream.estimation.quadratic import NetworkLikelihood, Quadratic
from remstream.estimation.sandwich import ScoreProducts
from remstream.events import COLUMNS, Events, Moment
from remstream.history import DyadTotals, History, Log
from remstream.results import BatchEstimates
from remstream.streaming.changes import Watch
from remstream.streaming.drift import Drift
from remstream.streaming.dynamic import Dynamics
from remstream.streaming.dynamic_steps import Steps
from remstream.streaming.exact.blocks import Block, Sensitivity
from remstream.streaming.exact.staleness import Leverage
from remstream.streaming.state import PooledState, StreamState, WaitingEvents
from remstream.streaming.track_record import TrackRecord
from remstream.streaming.upgrades import upgraded

VERSION = 3


class SavedClass(NamedTuple):
    """How one class is saved."""

    cls: type
    fields: str  # the saved names, separated by spaces
    attributes: Mapping[str, str] = {}  # for a saved name, the attribute if that has another

    def fields_of(self, value: Any) -> dict[str, Any]:
        return {name: getattr(value, self._attribute(name)) for name in self.fields.split()}

    def build(self, fields: dict[str, Any]) -> Any:
        return self.cls(**{self._attribute(name): fields[name] for name in self.fields.split()})

    def _attribute(self, name: str) -> str:
        return self.attributes.get(name, name)


RECORDS = {
    "state": SavedClass(
        StreamState, "history posteriors records n_batches events formulas n_older_batches"
    ),
    "history": SavedClass(
        History, "roster debut totals recent unended n_events start logistic_sample"
    ),
    "dyad totals": SavedClass(
        DyadTotals, "dyad weights time remainder point debut debut_time type n_events"
    ),
    "log": SavedClass(Log, "time remainder sender receiver weight point type is_start"),
    "moment": SavedClass(Moment, "time remainder dated"),
    "events": SavedClass(Events, " ".join(COLUMNS) + " row names dated timed warnings types"),
    "posterior": SavedClass(
        PooledState,
        "likelihood drift n_modelled exposure way waiting"
        " provisional n_own blocks leverage n_retaken watch dynamics sampling_error"
        " n_outcomes n_provisional_outcomes roughness track_record",
    ),
    "block": SavedClass(Block, "start stop quadratic centre spread beta sensitivity products"),
    "leverage": SavedClass(Leverage, "weights rows"),
    "sensitivity": SavedClass(Sensitivity, "estimate se"),
    "score products": SavedClass(ScoreProducts, "total first last first_point last_point"),
    "track record": SavedClass(TrackRecord, "n_scored n_failed last_failed batch"),
    "sampling error": SavedClass(SamplingError, "variance bias"),
    "quadratic": SavedClass(Quadratic, "information shift"),
    "drift": SavedClass(Drift, "n_batches information mean q weights means qs latest"),
    "watch": SavedClass(
        Watch,
        "gathered n_gathered first_batch level level_noise squares n_differences n_tests"
        " n_changes latest",
    ),
    "dynamics": SavedClass(Dynamics, "steps gathered n_gathered n_wild n_set_aside"),
    "steps": SavedClass(
        Steps, "unit n_events levels variances squares log_variances n_errors chosen"
    ),
    "waiting": SavedClass(WaitingEvents, "history events reason known"),
    "network likelihood": SavedClass(
        NetworkLikelihood, "names quadratic n_events inestimable se_type se_ratio"
    ),
    "batch": SavedClass(
        BatchEstimates,
        "batch n_events start end status names own pooled note quality changes surprises df motion",
    ),
}
_KINDS = {record.cls: kind for kind, record in RECORDS.items()}


def write(state: Any, **plain: Any) -> bytes:
    """Saves a record, and beside it values that are JSON already. Equal input gives equal bytes."""
    encoder = _Encoder()
    header = plain | {"version": VERSION, "state": encoder.encode(state)}
    file = io.BytesIO()
    np.savez(
        file,
        header=np.frombuffer(json.dumps(header).encode(), np.uint8),
        reals=np.concatenate(encoder.arrays["reals"]),
        wholes=np.concatenate(encoder.arrays["wholes"]),
    )
    return file.getvalue()


def read(data: bytes) -> Document:
    """What `write` was given, with the record under "state", in today's form."""
    try:
        arrays = dict(np.lib.npyio.NpzFile(io.BytesIO(data), allow_pickle=False))
        header = json.loads(arrays["header"].tobytes())
        if header["version"] > VERSION:
            raise FormatError(
                f"This stream was saved in format {header['version']} by a newer remstream; this "
                f"one reads up to format {VERSION}. Upgrade remstream."
            )
        return header | {"state": _Decoder(arrays, header["version"]).decode(header["state"])}
    except (zipfile.BadZipFile, ValueError, KeyError, TypeError, OSError, EOFError) as error:
        raise FormatError(
            f"This is not a saved stream, or it is damaged ({error}). Restore it from a backup."
        ) from error


class _Encoder:
    """Turns records into JSON, and collects their arrays."""

    def __init__(self) -> None:
        self.arrays: dict[str, list[np.ndarray]] = {
            "reals": [np.zeros(0)],
            "wholes": [np.zeros(0, np.int64)],
        }
        self.sizes = {"reals": 0, "wholes": 0}

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.ndarray):
            name = "reals" if value.dtype.kind == "f" else "wholes"
            offset = self.sizes[name]
            self.arrays[name].append(value.ravel())
            self.sizes[name] += value.size
            return {"$array": [name, offset, value.shape]}
        if type(value) in _KINDS:
            kind = _KINDS[type(value)]
            fields = RECORDS[kind].fields_of(value)
            if kind == "history":
                # The roster's keys are users' text: in a list, none can pass for a tag.
                fields["roster"] = list(fields["roster"])
            return {"$record": kind, "fields": self.encode(fields)}
        if isinstance(value, dict):
            return {key: self.encode(each) for key, each in value.items()}
        if isinstance(value, list):
            return [self.encode(each) for each in value]
        return value


class _Decoder(NamedTuple):
    """Builds records from the JSON of any version, the innermost first."""

    arrays: dict[str, np.ndarray]
    version: int

    def decode(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self.decode(each) for each in value]
        if not isinstance(value, dict):
            return value
        if "$array" in value:
            name, offset, shape = value["$array"]
            return self.arrays[name][offset : offset + math.prod(shape)].reshape(shape)
        if "$record" in value:
            kind, fields = upgraded(value["$record"], self.decode(value["fields"]), self.version)
            if kind == "history":
                fields["roster"] = {key: position for position, key in enumerate(fields["roster"])}
            if kind == "log":
                fields["is_start"] = fields["is_start"].astype(bool)
            return RECORDS[kind].build(fields)
        return {key: self.decode(each) for key, each in value.items()}
