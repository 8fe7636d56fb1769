"""How a stream pools: the options that users give, checked."""

import math
from typing import Any, NamedTuple

from remstream.documents import Document
from remstream.errors import InputError, suggest
from remstream.estimation.prior import Prior, as_prior
from remstream.estimation.sandwich import ErrorChoice
from remstream.model.model import Model, whole_number
from remstream.terms.families.levels import Period
from remstream.terms.memory import Memory

POOLINGS = ("exact", "dynamic", "fixed", "bayes", "sequential")
USUAL_TOLERANCE = 0.25
SMALLEST_TOLERANCE = 0.001  # the exact fit itself stops at half of this


class StreamOptions(NamedTuple):
    """The arguments of Stream, under their names."""

    pooling: str
    prior: Prior | None
    discount: float
    quality: bool
    keep_history: bool
    tolerance: float | None
    se: str
    blocks: int
    half_life: float | None  # in the model's time units
    half_life_events: float | None
    batch_size: int | None
    false_alarm_rate: float

    @classmethod
    def checked(cls, model: Model, **given: Any) -> "StreamOptions":
        raw = cls(**given)
        if raw.pooling not in POOLINGS:
            hint = suggest(str(raw.pooling), POOLINGS)
            raise InputError(f"Unknown pooling {raw.pooling!r}. {hint}Use {', '.join(POOLINGS)}.")
        se, blocks = ErrorChoice.checked(raw.se, raw.blocks)
        options = raw._replace(
            prior=as_prior(raw.prior),
            discount=_positive("discount", raw.discount, most=1),
            quality=bool(raw.quality),
            keep_history=bool(raw.keep_history),
            tolerance=_tolerance(raw.tolerance, raw.pooling),
            se=se,
            blocks=blocks,
            half_life=_half_life(raw.half_life, model),
            false_alarm_rate=_false_alarm_rate(raw.false_alarm_rate),
        )
        if raw.half_life_events is not None:
            events = _positive("half_life_events", raw.half_life_events)
            options = options._replace(half_life_events=events)
        if raw.batch_size is not None:
            size = whole_number("batch_size", raw.batch_size, 1, 2**62)
            options = options._replace(batch_size=size)
        options._refuse_conflicts(model)
        return options

    @property
    def exact(self) -> bool:
        return self.pooling == "exact"

    @property
    def discounting(self) -> Document:
        """The ways of discounting old events that are in use."""
        ways = {
            "discount": None if self.discount == 1 else self.discount,
            "half_life": self.half_life,
            "half_life_events": self.half_life_events,
        }
        return {name: value for name, value in ways.items() if value is not None}

    def to_dict(self) -> Document:
        return self._asdict() | {"prior": self.prior and self.prior.to_dict()}

    def _refuse_conflicts(self, model: Model) -> None:
        if self.discounting and any(isinstance(each, Period) for each in model.statistics):
            raise InputError(
                f"With {', '.join(self.discounting)} a stream forgets the early periods, which "
                "time() compares the later ones with. Leave out one of the two."
            )
        if self.prior is not None and self.pooling == "fixed":
            raise InputError(
                "Fixed pooling takes no prior. Use exact, dynamic, bayes or sequential pooling."
            )
        if len(self.discounting) > 1:
            raise InputError(f"Give only one of {' and '.join(self.discounting)}.")
        if self.discounting and self.exact:
            raise InputError(
                f"Exact pooling weighs all events alike, so it takes no "
                f"{', '.join(self.discounting)}. Use sequential pooling to discount old events."
            )
        if self.discounting and self.pooling == "dynamic":
            raise InputError(
                f"Dynamic pooling learns how fast to forget, so it takes no "
                f"{', '.join(self.discounting)}. Leave that out, or use sequential pooling."
            )
        if self.se != "model" and not self.exact:
            raise InputError(
                f"se={self.se!r} needs the scores at the exact fit, which {self.pooling} pooling "
                "does not reach. Use exact pooling."
            )


def refuse_unfit_model(model: Model) -> None:
    """Refuses a model that needs to know all events in advance."""
    if model.riskset == "active":
        raise InputError(
            "A stream cannot know which dyads will be active. List them under dyads, or use the "
            "full or the growing risk set."
        )
    if model.riskset == "full" and model.growing:
        raise InputError("A stream with the full risk set needs its actors. Give them.")
    if model.uses_types and model.types is None:
        raise InputError("A stream cannot know which types will come. Declare them under types.")
    if any(design.random for design in model.designs.values()):
        raise InputError(
            "Actor random effects such as (1 | sender) are estimated from all events at once, so a "
            "stream cannot have them. Fit without batches, or use degree terms such as "
            "outdegreeSender(scaling='log1p') in the stream."
        )
    model.covariates.refuse_conflicts()


def _positive(name: str, value: Any, most: float = math.inf) -> float:
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    if not is_number or not 0 < value <= min(most, 1e200):
        limit = f" and at most {most}" if most < math.inf else ""
        raise InputError(f"{name} is {value!r}; expected a number above 0{limit}.")
    return float(value)


def _false_alarm_rate(value: Any) -> float:
    if not isinstance(value, float) or not 0 < value < 1:
        raise InputError(
            f"false_alarm_rate is {value!r}; expected a number between 0 and 1, such as 0.01."
        )
    return float(value)


def _tolerance(value: Any, pooling: str) -> float | None:
    if value is None:
        return USUAL_TOLERANCE if pooling == "exact" else None
    if pooling != "exact":
        raise InputError(
            f"tolerance applies to exact pooling, and the pooling is {pooling!r}. Use exact "
            "pooling, or leave the tolerance out."
        )
    if _positive("tolerance", value) < SMALLEST_TOLERANCE:
        raise InputError(
            f"tolerance is {value!r}; expected at least {SMALLEST_TOLERANCE} standard errors."
        )
    return float(value)


def _half_life(value: Any, model: Model) -> float | None:
    if value is None:
        return None
    try:
        return Memory.parse("decay", value, model.unit_seconds).half_life
    except InputError:
        raise InputError(
            f"half_life is {value!r}; expected a positive length of time, such as 30 or '7d'."
        ) from None
