"""The commands that put a fit to use: predict, diagnose and compare."""

from dataclasses import asdict
from functools import partial
from typing import Annotated

import typer

from remstream.errors import InputError
from remstream.reading import ReadOptions
from remstream_service.cli import outputs
from remstream_service.cli.analysis import check_outputs, title_of
from remstream_service.cli.flags import (
    ONLY_WITH_BATCHES,
    EndFlag,
    EventsArgument,
    JsonFlag,
    LevelFlag,
    ModelFlags,
    PoolingFlags,
    ReportFlag,
    flag,
    grouped,
    moment,
    read_sequence,
    switch,
)
from remstream_service.cli.terminal import print_result, progress_bar

FORMULAS = ("formula", "sender_formula", "receiver_formula")

HoldoutFlag = Annotated[
    int | None, flag("N", "Leave the last N events out of the fit, and score only those.")
]

commands = typer.Typer()


@commands.command()
@grouped
def predict(
    events: EventsArgument,
    model: ModelFlags,
    *,
    top: Annotated[int, flag("K", "How many events to list. Default: 10.")] = 10,
    sender: Annotated[str | None, flag("NAME", "List this actor's events only.")] = None,
    at: Annotated[
        str | None, flag("TIME", "Read windows, recency and the calendar at this later time.")
    ] = None,
    candidates: Annotated[
        str | None, flag("FILE", "Score these events, each on the history before its time.")
    ] = None,
    end: EndFlag = None,
    batches: PoolingFlags,
    json: JsonFlag = False,
    reading: ReadOptions,
) -> None:
    """Fit a model, and list the likeliest next events or score given ones."""
    from remstream import prediction
    from remstream.assessment.candidates import read_candidates
    from remstream.assessment.views import prediction_text

    options = batches.for_file()
    with progress_bar() as progress:
        progress("Reading", 0, None)
        built, sequence = model.load(events, reading)
        found = prediction.predict(
            sequence,
            built,
            top=top,
            sender=sender,
            at=moment("--at", at, reading),
            candidates=candidates and read_candidates(candidates, built, **asdict(reading)),
            end=moment("--end", end, reading),
            progress=progress,
            **options,
        )
    print_result(found.to_dict(), prediction_text, found.warnings, json)


@commands.command()
@grouped
def diagnose(
    events: EventsArgument,
    model: ModelFlags,
    *,
    holdout: HoldoutFlag = None,
    simulations: Annotated[
        int, flag("N", "Compare the events with N sequences drawn from the fit.")
    ] = 0,
    end: EndFlag = None,
    batches: PoolingFlags,
    level: LevelFlag = 0.95,
    json: JsonFlag = False,
    report: ReportFlag = None,
    residuals: Annotated[str | None, flag("FILE.csv", "Also write every event's scores.")] = None,
    reading: ReadOptions,
) -> None:
    """Say how well a model fits: ranks, log loss and residuals."""
    from remstream import diagnostics
    from remstream.assessment.views import diagnostics_text, diagnostics_warnings

    options = batches.for_file()
    check_outputs(events, model, report, residuals, level=level)
    with progress_bar() as progress:
        progress("Reading", 0, None)
        built, sequence = model.load(events, reading, holdout)
        found = diagnostics.diagnose(
            sequence,
            built,
            holdout=holdout,
            simulations=simulations,
            end=moment("--end", end, reading),
            progress=progress,
            **options,
        )
    document = found.to_dict(level, events=json)
    print_result(document, diagnostics_text, diagnostics_warnings(document), json)
    if residuals:
        outputs.write(residuals, outputs.as_csv(found.to_frame()))
    if report:
        outputs.write(report, [found.report_html(title_of(events), level)])


@commands.command()
@partial(grouped, without={*FORMULAS, "batch_size", *ONLY_WITH_BATCHES})
def compare(
    events: EventsArgument,
    formula: Annotated[list[str] | None, flag("F", "Give it once for each model.")] = None,
    sender_formula: Annotated[
        list[str] | None, flag("F", "Actor-oriented: once for each model, or once for all.")
    ] = None,
    receiver_formula: Annotated[list[str] | None, flag("F", "Likewise.")] = None,
    *,
    model: ModelFlags,
    holdout: HoldoutFlag = None,
    no_ranks: Annotated[
        bool, switch("--no-ranks", "Only estimates, AIC and BIC, which is quicker.")
    ] = False,
    end: EndFlag = None,
    errors: PoolingFlags,
    level: LevelFlag = 0.95,
    json: JsonFlag = False,
    reading: ReadOptions,
) -> None:
    """Fit several formulas to the same events, side by side."""
    from remstream import comparison
    from remstream.assessment.views import comparison_text, comparison_warnings
    from remstream.model.model import Model
    from remstream.reading.roles import Needs

    formulas = _of_each_model(formula, sender_formula, receiver_formula)
    options = errors.for_file()
    check_outputs(events, model, level=level)
    with progress_bar() as progress:
        progress("Reading", 0, None)
        shared = model.options(reading)
        models = [Model(**shared | each) for each in formulas]
        needs = {key: any(m.read_options[key] for m in models) for key in Needs._fields}
        found = comparison.compare(
            read_sequence(events, reading, needs),
            models,
            holdout=holdout,
            ranks=not no_ranks,
            end=moment("--end", end, reading),
            progress=progress,
            **options,
        )
    document = found.to_dict(level)
    print_result(document, comparison_text, comparison_warnings(document), json)


def _of_each_model(*lists: list[str] | None) -> list[dict[str, str]]:
    """Each model's formulas. A flag that is given once holds for all models."""
    given = {name: texts for name, texts in zip(FORMULAS, lists, strict=True) if texts}
    count = max(map(len, given.values()), default=0)
    if count < 2:
        raise InputError(
            "Give two or more models, as in --formula '~ inertia()' --formula '~ otp()'."
        )
    if any(len(texts) not in (1, count) for texts in given.values()):
        raise InputError(f"Give each kind of formula once for each of the {count} models, or once.")
    return [{name: texts[i % len(texts)] for name, texts in given.items()} for i in range(count)]
