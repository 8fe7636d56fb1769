"""Brings the records of older saved streams to today's format, one version at a time."""

from typing import Any

import numpy as np

from remstream.engine.likelihood.sampled.error import SamplingError
from remstream.estimation.quadratic import Quadratic
from remstream.events import COLUMNS
from remstream.history import NO_EVENTS
from remstream.model.model import Model
from remstream.streaming.changes import Watch
from remstream.streaming.track_record import TrackRecord

Fields = dict[str, Any]


def _from_1(kind: str, fields: Fields) -> tuple[str, Fields]:
    match kind:
        case "history":
            fields["totals"] = fields.pop("folded")
            fields["logistic_sample"] = True
        case "folded":
            kind = "dyad totals"
            fields["n_events"] = np.ones(len(fields["time"]), np.int64)  # only new samples read it
            fields["type"] = np.zeros(len(fields["time"]), np.int64)
        case "log":
            fields["type"] = np.zeros(len(fields["time"]), np.int64)
        case "events":
            fields |= {"type": None, "types": ()}
        case "posterior":
            fields["likelihood"] = Quadratic(fields.pop("information"), fields.pop("shift"))
            fields["exposure"] = fields.pop("volume")
            fields["n_own"] = float(fields["drift"].n_batches)
            fields["watch"] = Watch.none(len(fields["likelihood"].shift))
            fields |= {"dynamics": None, "noise": None}
            fields |= {"provisional": None, "blocks": [], "leverage": None, "n_retaken": 0}
        case "quadratic":
            kind = "network likelihood"
            fields |= {"se_type": "model", "se_ratio": 1.0}
            fields["quadratic"] = Quadratic(fields.pop("information"), fields.pop("shift"))
        case "state":
            fields["events"] = []
        case "batch":
            fields |= {"changes": None, "surprises": None, "df": None, "motion": None}
    return kind, fields


def _from_2(kind: str, fields: Fields) -> tuple[str, Fields]:
    match kind:
        case "events":
            fields = dict.fromkeys(COLUMNS) | fields
        case "history":
            fields["unended"] = NO_EVENTS
        case "log":
            fields["is_start"] = np.zeros(len(fields["time"]), bool)
        case "dyad totals":
            fields["debut_time"] = fields["time"]  # only since() reads it, which no older model has
        case "posterior":
            count = float(fields["n_modelled"])  # a discount leaves a fraction, and no true count
            fields["n_outcomes"] = int(count) if count.is_integer() else None
            fields["n_provisional_outcomes"] = 0  # until they are pooled
            noise = fields.pop("noise")
            error = None if noise is None else SamplingError(noise, np.zeros(len(noise)))
            fields |= {"sampling_error": error, "roughness": None, "track_record": TrackRecord()}
        case "state":
            is_fitted = any(each.has_estimates for each in fields["posteriors"].values())
            fields |= {"formulas": None, "n_older_batches": fields["n_batches"] if is_fitted else 0}
    return kind, fields


STEPS = [_from_1, _from_2]
"""The first step leads from format 1 to 2, the next from 2 to 3, and so on."""


def upgraded(kind: str, fields: Fields, version: int) -> tuple[str, Fields]:
    """Today's kind and fields of a record saved in `version`. Records inside it are built."""
    for step in STEPS[version - 1 :]:
        kind, fields = step(kind, fields)
    return kind, fields


def with_stored_timing(model: Model, stored: Fields) -> Model:
    """The model under the timing that was stored with it. Before there was a choice, none was."""
    timing = stored.get("timing", "remstats")
    if not model.timing_matters or model.timing == timing:
        return model
    return Model.from_dict(model.to_dict() | {"timing": timing})
