"""Flags that several commands share, in groups.

A command under `@grouped` takes a group as one argument, and its user sees a flag for each field.
Values are checked by the library, which has the better messages.
"""

import inspect
from collections.abc import Callable, Collection
from dataclasses import Field, asdict, dataclass, fields, is_dataclass
from functools import wraps
from typing import TYPE_CHECKING, Annotated, Any, get_args

import typer

from remstream.errors import InputError
from remstream.reading import ReadOptions
from remstream_service.cli.terminal import warn

if TYPE_CHECKING:
    from remstream.events import Events, Moment
    from remstream.model.model import Model

# These say how values are written. The other reading options describe one file.
EVERY_FILE = ("encoding", "decimal", "date_order", "unix_time", "timezone")
EVENTS_ONLY = {field.name for field in fields(ReadOptions)} - {*EVERY_FILE, "name_column"}


def flag(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, show_default=False)


def switch(name: str, text: str) -> Any:
    return typer.Option(name, help=text)


EventsArgument = Annotated[
    str,
    typer.Argument(
        metavar="EVENTS", help="A CSV, TSV, Excel, Parquet or JSON file, or - for standard input."
    ),
]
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
    memory: Annotated[str, flag("full|window|interval|decay", "How past events count.")] = "full"
    memory_value: Annotated[
        str | None, flag("X[,Y]", "The window, interval or half-life, such as 30 or 7d.")
    ] = None
    time_unit: Annotated[
        str | None, flag("UNIT", "The unit of rates and plain times. Default: seconds.")
    ] = None
    origin: Annotated[str | None, flag("TIME", "When observation began.")] = None
    sample: Annotated[int | None, flag("N", "Sample N dyads per time point as controls.")] = None
    seed: Annotated[int | None, flag("N", "Seeds all random numbers.")] = None

    def build(self, reading: ReadOptions, actors: Any = None) -> "Model":
        """The model, with its tables read. `actors` stand in for --actors."""
        from remstream.model.model import Model
        from remstream.reading import read_actors, read_dyads

        options = asdict(self)
        if not (self.formula or self.sender_formula or self.receiver_formula):
            raise InputError(
                "Give a model: --formula '~ inertia() + reciprocity()', for example, or "
                "--sender-formula and --receiver-formula."
            )
        for table in ("actors", "dyads", "banned", "ties"):
            if (path := options[table]) is not None:
                options[table] = (read_actors if table == "actors" else read_dyads)(
                    path,
                    warn=lambda text, path=path: warn(f"{path}: {text}"),
                    name_column=reading.name_column,
                    **_for_every_file(reading),
                )
        if actors is not None:
            options["actors"] = actors
        options["directed"] = not options.pop("undirected")
        options["origin"] = moment("--origin", self.origin, reading)
        return Model(**options | {"seed": self.seed or 0}, timezone=reading.timezone)

    def read(self, source: str, reading: ReadOptions) -> "Events":
        from remstream.reading import read_events

        return read_events(source, self_loops=self.two_mode, **asdict(reading))


@dataclass(frozen=True)
class PoolingFlags:
    batch_size: Annotated[int | None, flag("N", "Fit batches of N events and pool them.")] = None
    pooling: Annotated[
        str | None, flag("fixed|bayes|sequential", "How batches are pooled. Default: fixed.")
    ] = None
    prior_mean: Annotated[
        str | None, flag("X", "For all coefficients, each in turn (0,1) or by name (inertia=1).")
    ] = None
    prior_sd: Annotated[str | None, flag("X", "The prior's sd, written as its mean is.")] = None
    discount: Annotated[
        float | None, flag("X", "Below 1, earlier batches fade by this factor.")
    ] = None

    def options(self) -> dict[str, Any]:
        """The keyword arguments of `fit` that were given. The prior is a plain dict."""
        if self.prior_mean is not None and self.prior_sd is None:
            raise InputError("--prior-mean needs --prior-sd, which says how firm the prior is.")
        prior = None
        if self.prior_sd is not None:
            prior = {
                "mean": per_coefficient("--prior-mean", self.prior_mean or "0"),
                "sd": per_coefficient("--prior-sd", self.prior_sd),
            }
        options = {
            "batch_size": self.batch_size,
            "pooling": self.pooling,
            "prior": prior,
            "discount": self.discount,
        }
        return {name: value for name, value in options.items() if value is not None}


def per_coefficient(name: str, text: str) -> float | list[float] | dict[str, float]:
    """Reads "1.5", "1.5,0" or "baseline=1.5,inertia=0"."""
    pairs = [part.rpartition("=") for part in text.split(",")]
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


def moment(name: str, text: str | None, reading: ReadOptions) -> "Moment | None":
    """A time given in a flag, spelled as in the files or in ISO 8601."""
    from remstream.reading import parse_time

    if text is None:
        return None
    try:
        try:
            return parse_time(text, **_for_every_file(reading), date_format=reading.date_format)
        except InputError:
            if not reading.date_format:
                raise
            return parse_time(text, **_for_every_file(reading))
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _for_every_file(reading: ReadOptions) -> dict[str, Any]:
    return {name: getattr(reading, name) for name in EVERY_FILE}


def _parameter(field: Field[Any]) -> inspect.Parameter:
    annotation: Any = field.type
    if text := field.metadata.get("help"):  # the library's options know nothing of typer
        if annotation is bool:
            annotation = Annotated[bool, switch("--" + field.name.replace("_", "-"), text)]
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
