"""Flags that several commands share, in groups.

A command under `@grouped` takes a group as one argument, and its user sees a flag for each field.
Values are checked by the library, which has the better messages.
"""

import inspect
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import Field, asdict, dataclass, fields, is_dataclass
from functools import wraps
from typing import TYPE_CHECKING, Annotated, Any, get_args

import typer

from remstream.errors import InputError
from remstream.reading.options import FOR_TABLES, ReadOptions
from remstream_service.cli.terminal import warn

if TYPE_CHECKING:
    from remstream.events import Events, Moment
    from remstream.model.model import Model

EVENTS_ONLY = {field.name for field in fields(ReadOptions)} - set(FOR_TABLES)
FOR_TIMES = ("encoding", "decimal", "date_order", "unix_time", "timezone")
ONLY_WITH_BATCHES = (
    "pooling",
    "tolerance",
    "discount",
    "half_life",
    "half_life_events",
    "false_alarm_rate",
)


def flag(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, show_default=False)


def switch(name: str, text: str) -> Any:
    return typer.Option(name, help=text)


EventsArgument = Annotated[
    str,
    typer.Argument(
        metavar="EVENTS",
        help="A CSV, TSV, JSON, Parquet, Excel, OpenDocument, R, Stata or SPSS file, or - for "
        "standard input.",
    ),
]
SeFlag = Annotated[
    str | None, flag("model|robust|blocks", "The type of standard errors. Default: model.")
]
BlocksFlag = Annotated[
    int | None, flag("G", "How many blocks of time --se blocks compares. Default: 30.")
]
EndFlag = Annotated[str | None, flag("TIME", "When observation ended.")]
JsonFlag = Annotated[bool, switch("--json", "Print one JSON document instead of a table.")]
LevelFlag = Annotated[float, flag("X", "The level of the intervals. Default: 0.95.")]
ReportFlag = Annotated[str | None, flag("FILE.html", "Also write a page of charts and tables.")]
SchedulerFlag = Annotated[str | None, flag("ADDRESS", "Fit on the Dask cluster at this address.")]
OutputFlag = Annotated[
    str | None,
    typer.Option("--output", "-o", metavar="FILE", help="Write here, not to standard output."),
]


@dataclass(frozen=True)
class ModelFlags:
    formula: Annotated[str | None, flag("F", "Such as '~ inertia() + reciprocity()'.")] = None
    sender_formula: Annotated[str | None, flag("F", "Actor-oriented: who acts next.")] = None
    receiver_formula: Annotated[str | None, flag("F", "Actor-oriented: whom they choose.")] = None
    end_formula: Annotated[str | None, flag("F", "For events that last: what ends next.")] = None
    exclusive: Annotated[bool, switch("--exclusive", "An actor has one event at a time.")] = False
    self_loops: Annotated[bool, switch("--self-loops", "Actors can send to themselves.")] = False
    timing: Annotated[
        str | None, flag("exact|remstats", "When windows and recency are read. Default: exact.")
    ] = None
    actors: Annotated[str | None, flag("FILE", "The actors' names and attributes.")] = None
    ordinal: Annotated[bool, switch("--ordinal", "Use only the order of the events.")] = False
    undirected: Annotated[bool, switch("--undirected", "Events have no direction.")] = False
    two_mode: Annotated[bool, switch("--two-mode", "Senders and receivers are two sets.")] = False
    riskset: Annotated[str | None, flag("full|active|growing", "The dyads that could occur.")] = (
        None
    )
    dyads: Annotated[str | None, flag("FILE", "The only dyads that could occur.")] = None
    banned: Annotated[str | None, flag("FILE", "Dyads that cannot occur.")] = None
    ties: Annotated[str | None, flag("FILE", "Attributes of dyads, for tie().")] = None
    memory: Annotated[
        str | None, flag("full|window|interval|decay", "How past events count. Default: full.")
    ] = None
    memory_value: Annotated[
        str | None, flag("X[,Y]", "The window, interval or half-life, such as 30 or 7d.")
    ] = None
    time_unit: Annotated[
        str | None, flag("UNIT", "The unit of rates and plain times. Default: seconds.")
    ] = None
    origin: Annotated[str | None, flag("TIME", "When observation began.")] = None
    burn_in: Annotated[
        str | None, flag("TIME", "Events up to and including this time only make the history.")
    ] = None
    types: Annotated[str | None, flag("A,B", "The event types. Default: those in the file.")] = None
    modelled_types: Annotated[
        str | None, flag("A,B", "The types that are outcomes; the others only make the history.")
    ] = None
    riskset_by_type: Annotated[
        bool, switch("--riskset-by-type", "Put every dyad at risk once for each type.")
    ] = False
    sample: Annotated[int | None, flag("N", "Sample N dyads per time point as controls.")] = None
    seed: Annotated[int | None, flag("N", "Seeds all random numbers.")] = None

    def options(self, reading: ReadOptions) -> dict[str, Any]:
        """The keyword arguments of `Model` that were given, with tables and times read."""
        from remstream.reading import read_actors, read_dyads

        options = _given(asdict(self) | {"timezone": reading.timezone})
        tables = [name for name in ("actors", "dyads", "banned", "ties") if name in options]
        for column in ("name_column", "entry_column", "exit_column"):
            if getattr(reading, column) is not None and not tables:
                warn(f"{flag_of(column)} is not used, since there is no table. Give --actors.")
        for table in tables:
            read, path = read_actors if table == "actors" else read_dyads, options[table]
            options[table] = read(
                path, warn=lambda text, path=path: warn(f"{path}: {text}"), **reading.for_tables()
            )
        for name in options.keys() & {"origin", "burn_in"}:
            options[name] = moment(flag_of(name), options[name], reading)
        for name in options.keys() & {"types", "modelled_types"}:
            options[name] = [part.strip() for part in options[name].split(",")]
        if options.pop("undirected", False):
            options["directed"] = False
        return options

    def build(self, reading: ReadOptions, actors: Any = None) -> "Model":
        """The model, with its tables read. `actors` stand in for --actors."""
        from remstream.model.model import Model

        if not (self.formula or self.sender_formula or self.receiver_formula):
            raise InputError(
                "Give a model: --formula '~ inertia() + reciprocity()', for example, or "
                "--sender-formula and --receiver-formula."
            )
        return Model(**self.options(reading) | _given({"actors": actors}))

    def load(
        self, source: str, reading: ReadOptions, holdout: int | None = None
    ) -> tuple["Model", "Events"]:
        """The model, and the events as it needs them. Without a formula, one is suggested."""
        if {self.formula, self.sender_formula, self.receiver_formula} != {None}:
            model = self.build(reading)
            return model, read_sequence(source, reading, model.read_options)
        from remstream.suggestion import suggested

        events, model = suggested(source, self.options(reading), _given(asdict(reading)), holdout)
        return model, events


def read_sequence(source: str, reading: ReadOptions, of_model: dict[str, Any]) -> "Events":
    from remstream.reading import read_events

    return read_events(source, **reader_options(reading, of_model))


def reader_options(reading: ReadOptions, of_model: dict[str, Any]) -> dict[str, Any]:
    """For `read_events` and `read_networks`: a model's `read_options`, unless flags differ."""
    if reading.type_column is not None and not of_model["typed"]:
        warn(
            "--type-column is not used, since the model has no event types. Add a term such as "
            "inertia(consider_type='separate')."
        )
    return of_model | _given(asdict(reading))


@dataclass(frozen=True)
class PoolingFlags:
    """How the coefficients are estimated: in one fit, or in pooled batches."""

    se: SeFlag = None
    blocks: BlocksFlag = None
    prior_mean: Annotated[
        str | None, flag("X", "For all coefficients, each in turn (0,1) or by name (inertia=1).")
    ] = None
    prior_sd: Annotated[str | None, flag("X", "The prior's sd, written as its mean is.")] = None
    batch_size: Annotated[int | None, flag("N", "Fit batches of N events and pool them.")] = None
    pooling: Annotated[
        str | None,
        flag("RULE", "For batches: exact, dynamic, fixed, bayes or sequential. Default: fixed."),
    ] = None
    tolerance: Annotated[
        float | None,
        flag("X", "How many standard errors exact pooling may be off. Default: 0.25."),
    ] = None
    discount: Annotated[
        float | None, flag("X", "Below 1, earlier batches fade by this factor.")
    ] = None
    half_life: Annotated[
        str | None, flag("TIME", "Earlier batches fade by half in this time, such as 30 or 7d.")
    ] = None
    half_life_events: Annotated[
        float | None, flag("N", "Earlier batches fade by half over N events.")
    ] = None
    false_alarm_rate: Annotated[
        float | None,
        flag("X", "The chance that a batch is wrongly flagged as a change. Default: 0.01."),
    ] = None

    def options(self) -> dict[str, Any]:
        """The keyword arguments of `fit` that were given. The prior is a plain dict."""
        options = _given(asdict(self))
        mean, sd = options.pop("prior_mean", None), options.pop("prior_sd", None)
        if sd is not None:
            options["prior"] = {
                "mean": per_coefficient("--prior-mean", mean or "0"),
                "sd": per_coefficient("--prior-sd", sd),
            }
        elif mean is not None:
            raise InputError("--prior-mean needs --prior-sd, which says how firm the prior is.")
        if self.half_life is not None:
            with suppress(ValueError):  # the library reads durations such as 7d
                options["half_life"] = float(self.half_life)
        return options

    def for_file(self) -> dict[str, Any]:
        """`options` for a fit of a file, which has batches only if their size is given."""
        options = self.options()
        needless = [flag_of(name) for name in ONLY_WITH_BATCHES if name in options]
        if needless and self.batch_size is None:
            raise InputError(
                f"Give --batch-size with {' and '.join(needless)}; an exact fit has no batches."
            )
        return options


def _given(options: dict[str, Any]) -> dict[str, Any]:
    return {
        name: value for name, value in options.items() if value is not None and value is not False
    }


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def per_coefficient(name: str, text: str) -> float | list[float] | dict[str, float]:
    """Reads "1.5", "1.5,0" or "baseline=1.5,inertia=0"."""
    # A comma inside brackets belongs to a name, as in I(pmin(inertia, 5))=0.2.
    pairs = [part.rpartition("=") for part in split_names(text)]
    names = [key.strip() for key, _, _ in pairs]
    try:
        values = [float(value) for _, _, value in pairs]
        if not any(names):
            return values if len(values) > 1 else values[0]
        if all(names) and len(set(names)) == len(names):
            return dict(zip(names, values, strict=True))
    except ValueError:
        pass
    raise InputError(
        f"{name} is {text!r}; expected numbers such as -3,0.5, or each with its name once, such "
        "as baseline=-3,inertia=0.5."
    )


def split_names(text: str) -> list[str]:
    """Splits at the commas that are outside brackets."""
    parts, depth = [""], 0
    for character in text:
        depth += {"(": 1, ")": -1}.get(character, 0)
        if character == "," and depth <= 0:
            parts.append("")
        else:
            parts[-1] += character
    return parts


def moment(name: str, text: str | None, reading: ReadOptions) -> "Moment | None":
    """A time given in a flag, spelled as in the files or in ISO 8601."""
    from remstream.reading import parse_time

    if text is None:
        return None
    try:
        try:
            return parse_time(text, **_for_times(reading), date_format=reading.date_format)
        except InputError:
            if not reading.date_format:
                raise
            return parse_time(text, **_for_times(reading))
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _for_times(reading: ReadOptions) -> dict[str, Any]:
    return {name: getattr(reading, name) for name in FOR_TIMES}


def _parameter(field: Field[Any]) -> inspect.Parameter:
    annotation: Any = field.type
    if text := field.metadata.get("help"):  # the library's options know nothing of typer
        if annotation is bool:
            annotation = Annotated[bool, switch(flag_of(field.name), text)]
        else:
            choices = "|".join(get_args(get_args(annotation)[0]))
            metavar = choices or ("NAME" if field.name.endswith("column") else "TEXT")
            annotation = Annotated[str | None, flag(metavar, text)]
    kind = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(field.name, kind, default=field.default, annotation=annotation)


def grouped(command: Callable[..., None], without: Collection[str] = ()) -> Callable[..., None]:
    """Spreads each dataclass argument into flags. Fields named in `without` keep their default."""
    own = inspect.signature(command).parameters
    groups: dict[str, Any] = {n: p.annotation for n, p in own.items() if is_dataclass(p.annotation)}
    members = {name: [f for f in fields(g) if f.name not in without] for name, g in groups.items()}
    parameters: list[inspect.Parameter] = []
    for name, parameter in own.items():
        if name in groups:
            parameters += map(_parameter, members[name])
        else:
            parameters.append(parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY))

    @wraps(command)
    def spread(**values: Any) -> None:
        gathered = {
            name: group(**{field.name: values.pop(field.name) for field in members[name]})
            for name, group in groups.items()
        }
        command(**values, **gathered)

    spread.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    spread.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return spread
