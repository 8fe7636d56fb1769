"""The commands that work on files: fit, multilevel, simulate and statistics."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from remstream.errors import InputError
from remstream.reading import ReadOptions
from remstream_service.cli import outputs
from remstream_service.cli.cluster import executor_at
from remstream_service.cli.flags import (
    EVENTS_ONLY,
    BlocksFlag,
    EndFlag,
    EventsArgument,
    JsonFlag,
    LevelFlag,
    ModelFlags,
    OutputFlag,
    PoolingFlags,
    ReportFlag,
    SchedulerFlag,
    SeFlag,
    flag,
    grouped,
    moment,
    per_coefficient,
    reader_options,
    split_names,
    switch,
)
from remstream_service.cli.terminal import print_estimates, progress_bar, warn

if TYPE_CHECKING:
    from remstream.model.model import Model

commands = typer.Typer()


@commands.command()
@grouped
def fit(
    events: EventsArgument,
    model: ModelFlags,
    *,
    end: EndFlag = None,
    batches: PoolingFlags,
    level: LevelFlag = 0.95,
    json: JsonFlag = False,
    report: ReportFlag = None,
    scheduler: SchedulerFlag = None,
    reading: ReadOptions,
) -> None:
    """Fit a model to a file: exactly, or in pooled batches."""
    import remstream

    options = batches.for_file()
    if scheduler and batches.batch_size is not None:
        raise InputError("--scheduler is for exact fits; batches follow each other on one machine.")
    check_outputs(events, model, report, level=level)
    with progress_bar() as progress:
        progress("Reading", 0, None)
        built, sequence = model.load(events, reading)
        with executor_at(scheduler) as executor:
            result = remstream.fit(
                sequence,
                built,
                end=moment("--end", end, reading),
                quality=report is not None and batches.batch_size is not None,
                executor=executor,
                progress=progress,
                **options,
            )
    _present(result, events, level, json, report)


@commands.command()
@grouped
def multilevel(
    events: EventsArgument,
    by: Annotated[str, flag("COLUMN", "The column that tells the networks apart.")],
    model: ModelFlags,
    *,
    method: Annotated[
        str, flag("reml|ml|bayes", "How networks are pooled. Default: reml.")
    ] = "reml",
    random: Annotated[
        str | None, flag("A,B", "The coefficients that vary between networks. Default: all.")
    ] = None,
    chains: Annotated[int | None, flag("N", "bayes: the number of chains. Default: 4.")] = None,
    iterations: Annotated[
        int | None, flag("N", "bayes: draws kept from each chain. Default: 1000.")
    ] = None,
    eta: Annotated[float | None, flag("X", "bayes: η of the prior on Σ. Default: 2.")] = None,
    prior_scale: Annotated[
        float | None, flag("X", "bayes: d of the prior on Σ. Default: 10.")
    ] = None,
    draws: Annotated[str | None, flag("FILE.csv", "bayes: write the posterior draws.")] = None,
    se: SeFlag = None,
    blocks: BlocksFlag = None,
    level: LevelFlag = 0.95,
    json: JsonFlag = False,
    report: ReportFlag = None,
    scheduler: SchedulerFlag = None,
    reading: ReadOptions,
) -> None:
    """Fit many networks, and pool them with random effects."""
    from remstream.multilevel import fit_multilevel
    from remstream.reading import read_networks

    sampler: dict[str, Any] = {"chains": chains, "draws": iterations, "eta": eta, "d": prior_scale}
    sampler = {name: value for name, value in sampler.items() if value is not None}
    if method != "bayes" and (sampler or draws):
        raise InputError(
            "--chains, --iterations, --eta, --prior-scale and --draws need --method bayes."
        )
    check_outputs(events, model, report, draws, level=level)
    with progress_bar() as progress:
        progress("Reading", 0, None)
        built = model.build(reading)
        networks = read_networks(events, by, **reader_options(reading, built.read_options))
        with executor_at(scheduler) as executor:
            result = fit_multilevel(
                networks,
                built,
                by=by,
                method=method,
                random=random and [name.strip() for name in split_names(random)],
                se=se or "model",
                blocks=blocks,
                seed=model.seed,
                executor=executor,
                progress=progress,
                **sampler,
            )
    _present(result, events, level, json, report)
    if draws:
        outputs.write(draws, outputs.as_csv(_draws_of(result)))


@commands.command()
@partial(grouped, without={"sample", "burn_in", "modelled_types", *EVENTS_ONLY})
def simulate(
    n_events: Annotated[int, flag("N", "How many events to draw.")],
    model: ModelFlags,
    *,
    n_actors: Annotated[int | None, flag("N", "Actors 1 to N, in place of --actors.")] = None,
    coefficients: Annotated[
        str | None, flag("X,Y", "In formula order (-3,0.5) or by name (baseline=-3,inertia=0.5).")
    ] = None,
    sender_coefficients: Annotated[str | None, flag("X,Y", "For --sender-formula.")] = None,
    receiver_coefficients: Annotated[str | None, flag("X,Y", "For --receiver-formula.")] = None,
    end_coefficients: Annotated[str | None, flag("X,Y", "For --end-formula.")] = None,
    random_effects: Annotated[
        str | None, flag("WHO=SD", "The sd of each random effect, such as sender=0.5,receiver=1.")
    ] = None,
    output: OutputFlag = None,
    reading: ReadOptions,
) -> None:
    """Draw events from a model, as CSV."""
    import remstream
    from remstream.documents import END, START, TIE, by_side
    from remstream.limits import MAX_ACTORS

    if (n_actors is None) == (model.actors is None):
        raise InputError("Give the actors with either --actors FILE or --n-actors N.")
    if n_actors is not None and not 2 <= n_actors <= MAX_ACTORS:
        raise InputError(f"--n-actors is {n_actors}; expected a number from 2 to {MAX_ACTORS:,}.")
    check_outputs(None, model, output)
    built = model.build(reading, actors=[*range(1, n_actors + 1)] if n_actors else None)
    first = START if built.has_durations else TIE  # the side of --formula
    given = {first: coefficients, END: end_coefficients}
    given |= {"sender": sender_coefficients, "receiver": receiver_coefficients}
    values = {}
    for side, text in given.items():
        prefix = "--" if side == first else f"--{side}-"
        if text is None and side in built.names:
            raise InputError(f"Give {prefix}coefficients for {', '.join(built.names[side])}.")
        if text is not None:
            if side not in built.names:
                raise InputError(f"{prefix}coefficients needs {prefix}formula.")
            value = per_coefficient(f"{prefix}coefficients", text)
            values[side] = [value] if isinstance(value, float) else value
    spreads = _spreads(built, random_effects)
    with progress_bar() as progress:
        frame = remstream.simulate(
            built,
            by_side(values),
            n_events,
            seed=model.seed,
            random_effects=spreads,
            progress=progress,
        )
    for warning in built.warnings:
        warn(warning)
    outputs.write(output, outputs.as_csv(frame))


def _spreads(model: "Model", text: str | None) -> dict[str, float]:
    """The standard deviation of each of the model's random effects. One number stands for all."""
    wanted = [who for design in model.designs.values() for who in design.random]
    if text is None and not wanted:
        return {}
    if not wanted:
        raise InputError("--random-effects needs a term such as (1 | sender) in the formula.")
    given = None if text is None else per_coefficient("--random-effects", text)
    if isinstance(given, float):
        return dict.fromkeys(wanted, given)
    if not isinstance(given, dict) or set(given) != set(wanted):
        example = ",".join(f"{who}=0.5" for who in wanted)
        raise InputError(f"Give the sd of each random effect, as in --random-effects {example}.")
    return given


@commands.command()
@partial(grouped, without={"sample", "seed"})
def statistics(
    events: EventsArgument,
    model: ModelFlags,
    *,
    start: Annotated[int, flag("N", "Skip the first N events; they still make history.")] = 0,
    stop: Annotated[int | None, flag("N", "Stop after the Nth event. Default: the last.")] = None,
    observed: Annotated[
        bool, switch("--observed", "Only the dyads that occurred, not all at risk.")
    ] = False,
    output: OutputFlag = None,
    reading: ReadOptions,
) -> None:
    """Export a model's statistics for a stretch of events, as CSV."""
    import remstream

    check_outputs(events, model, output)
    with progress_bar() as progress:
        progress("Reading", 0, None)
        built, sequence = model.load(events, reading)
        progress("Computing statistics", 0, None)
        frame = remstream.statistics(sequence, built, start=start, stop=stop, observed=observed)
    for warning in dict.fromkeys(
        [*built.read(sequence).warnings, *built.resolved(sequence).warnings]
    ):
        warn(warning)
    outputs.write(output, outputs.as_csv(frame))


def check_outputs(
    events: str | None, model: ModelFlags, *files: str | None, level: float = 0.95
) -> None:
    """Refuses now what would otherwise fail once the work is done."""
    if not 0 < level < 1:
        raise InputError(f"--level is {level:g}; expected a number between 0 and 1, such as 0.95.")
    for path in files:
        outputs.check_writable(path, events, model.actors, model.dyads, model.banned, model.ties)


def title_of(events: str) -> str:
    return "Events" if events == "-" else Path(events).name


def _present(result: Any, events: str, level: float, json: bool, report: str | None) -> None:
    print_estimates(result.to_dict(level), json)
    if report:
        from remstream.charts import report_html

        outputs.write(report, [report_html(result, title=title_of(events), level=level)])


def _draws_of(result: Any) -> Any:
    """One table of draws. Those of an actor-oriented model carry their side in each heading."""
    import polars as pl

    from remstream.documents import TIE

    tables = {side: each.draws(networks=True) for side, each in result.sides.items()}
    if TIE in tables:
        return tables[TIE]
    keys = ("chain", "draw")
    sides = [t.select(pl.exclude(keys).name.prefix(f"{side}.")) for side, t in tables.items()]
    return pl.concat([next(iter(tables.values())).select(keys), *sides], how="horizontal")
