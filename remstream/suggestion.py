"""A sensible model for some events, chosen by a plain rule and never by how well it fits."""

import re
import sys
from dataclasses import replace
from typing import Any

import numpy as np

from remstream.documents import END, Document
from remstream.engine.likelihood.full_riskset import BatchLikelihood
from remstream.engine.likelihood.total import Likelihood
from remstream.engine.likelihood.warmup import warm_up
from remstream.errors import EstimationError, InputError
from remstream.estimation.breaks import resolved
from remstream.estimation.mle import likelihood_of, maximum
from remstream.events import Events
from remstream.history import pack
from remstream.model.model import Model
from remstream.reading import read_events
from remstream.reading.roles import END as END_HEADINGS
from remstream.reading.roles import folded

EXAMPLES = 5  # a term needs so many events at which it is not 0
EVENTS_PER_TERM = 25
MOST_TRIED = 1_000  # with so few events, terms are tried to see whether they have estimates
EVENTS_TO_GUESS = 50  # fewer can look undirected or two-mode by chance
MOST_EXACT = 50_000_000  # events × actors, unless the model is temporal and directed
NETWORK_OPTIONS: dict[str, Document] = {
    "directed": {},
    "undirected": {"directed": False},
    "two_mode": {"two_mode": True},
}


def _since(*counts: str) -> list[str]:
    return [f"smooth(since({count}()))" for count in counts]


def _log(*counts: str) -> list[str]:
    return [f"{count}(scaling='log1p')" for count in counts]


# The terms for each kind of network, and for what ends; the most telling first.
TERMS = {
    "directed": [
        *_since("inertia", "reciprocity"),
        *_log("inertia"),
        *_since("outdegreeSender", "indegreeSender", "indegreeReceiver", "outdegreeReceiver"),
        *_log("reciprocity", "outdegreeSender", "indegreeReceiver"),
        *("psABAB()", "psABBA()", "rrankSend()", "rrankReceive()"),
    ],
    "undirected": [
        *_since("inertia"),
        *_log("inertia"),
        *_since("totaldegreeDyad"),
        *_log("totaldegreeDyad"),
        *("psABAB()", "psABAY()"),
    ],
    "two_mode": [
        *_since("inertia"),
        *_log("inertia"),
        *_since("outdegreeSender", "indegreeReceiver"),
        *_log("outdegreeSender", "indegreeReceiver"),
        *("psABAB()", "rrankSend()"),
    ],
    END: ["smooth(age())", *_log("inertia")],
}


def suggest(events: Any, **options: Any) -> Model:
    """A tie-oriented model of the time since past events, their counts, and turn-taking.

    It takes a fixed list of terms for the kind of network, and keeps those that the events can
    estimate. docs/good-model.md has the rule.

    Parameters
    ----------
    events : path, pandas or polars frame, or list of dicts
    **options
        Those of `Model`, such as `actors`. What is left out is taken from the events: whether they
        are undirected, two-mode or untimed, and whether they have loops, types or ends.

    Returns
    -------
    Model

    Examples
    --------
    >>> from remstream import Model, simulate, suggest
    >>> events = simulate(Model("~ 1", actors=list("abcdef"), directed=False), [0], 60, seed=1)
    >>> suggest(events)
    Model(formula="~ smooth(since(inertia())) + inertia(scaling='log1p')", directed=False)
    """
    return model_for(*read_with_options(events, options, {}))


def suggested(
    source: Any, options: Document, reading: Document | None = None, holdout: int | None = None
) -> tuple[Events, Model]:
    """The events and their model, which a warning on the events spells out.

    `options` are the model's and `reading` the reader's. Held-out events choose no term.
    """
    events, completed = read_with_options(source, options, reading or {})
    is_held_out = isinstance(holdout, int) and 0 < holdout < len(events)
    model = model_for(events[: len(events) - (holdout or 0)] if is_held_out else events, completed)
    document, flags = model.to_dict(tables=False), []
    for name in ["formula", *sorted(completed.keys() - options.keys())]:
        flag = "--undirected" if name == "directed" else f"--{name.replace('_', '-')}"
        flags.append(flag if isinstance(document[name], bool) else f'{flag} "{document[name]}"')
    note = f"No formula was given, so this model is used: {' '.join(flags)}"
    return replace(events, warnings=(note, *events.warnings)), model


def model_for(events: Events, options: Document) -> Model:
    """`options` are those of `read_with_options`."""
    network = "two_mode" if options.get("two_mode") else "directed"
    terms = ["loop()"] if options.get("self_loops") else []
    terms += TERMS[network if options.get("directed", True) else "undirected"]
    if events.type is not None:  # plain inertia stands for the commonest type and the rare ones
        counts = np.bincount(events.type)
        common = [i for i in np.argsort(-counts)[1:] if counts[i] * EVENTS_PER_TERM >= len(events)]
        terms += [f"inertia(scaling='log1p', type={events.types[i]!r})" for i in common]
    formulas = {"formula": _formula(terms, events, options, "formula")}
    if options.get("riskset_by_type"):
        formulas["formula"] += " + FEtype()"
    if options.get("end_formula") == "":
        formulas["end_formula"] = _formula(TERMS[END], events, options, "end_formula")
    return Model(**options | formulas)


def network_of(events: Events) -> tuple[str, str | None]:
    """The kind of network that the events look like, and why if it is not directed."""
    if events.network_kind:
        return events.network_kind.replace("-", "_"), f"The file says {events.network_kind}."
    if len(events) < EVENTS_TO_GUESS:
        return "directed", None
    if not np.isin(events.sender, events.receiver).any():
        return "two_mode", "No sender ever receives, so this is taken as a two-mode network."
    others = events[events.sender != events.receiver]
    forth, back = pack(others.sender, others.receiver), pack(others.receiver, others.sender)
    if not np.isin(back, forth).any() and len(np.unique(forth)) <= len(forth) / 2:
        return "undirected", "Each pair occurs in one order only, so this is taken as undirected."
    return "directed", None


def read_with_options(source: Any, options: Document, reading: Document) -> tuple[Events, Document]:
    """The events, and the options of a model with those added that the events call for.

    If the events have ends, `end_formula` is the one given, or else empty.
    """
    if given := [name for name in options if name.endswith("formula") and name != "end_formula"]:
        raise InputError(f"A suggested model has its own formula. Leave out {given[0]}.")
    events, guessed = _read(source, options, reading), {}
    if not options.keys() & {"directed", "two_mode"}:
        guessed = NETWORK_OPTIONS[network_of(events)[0]]
    known = guessed | options
    is_quick = known.get("directed", True) and events.timed and not known.get("ordinal")
    called_for: Document = {
        "self_loops": bool((events.sender == events.receiver).any()) and not known.get("two_mode"),
        "ordinal": not events.timed,
        "sample": 0 if is_quick or len(events) * len(events.names) <= MOST_EXACT else 50,
    }
    known = {name: value for name, value in called_for.items() if value} | known
    if events.end is not None and not known.get("ordinal"):
        known.setdefault("end_formula", "")
    return events, known


def _read(source: Any, options: Document, reading: Document) -> Events:
    """Reads the events with their loops, and again if they turn out to have types or ends."""
    if isinstance(source, str) and source == "-":
        source = sys.stdin.buffer
    if hasattr(source, "read"):
        source = source.read()
    reading = {name: options.get(name) for name in ("timezone", "type_column")} | reading
    asks_for_types = options.keys() & {"types", "modelled_types", "riskset_by_type"}
    takes_loops = options.get("self_loops", not reading.get("drop_self_loops"))
    needs = {
        "self_loops": bool(options.get("two_mode")) or takes_loops,
        "typed": bool(asks_for_types or reading["type_column"]),
        "ends": "end_formula" in options,
    }
    events = read_events(source, **reading, **needs)
    unused = set(map(folded, events.unused))
    has_ends = events.timed and not options.get("ordinal") and unused & {*END_HEADINGS, "duration"}
    if "type" in unused or has_ends:
        needs |= {"typed": needs["typed"] or "type" in unused, "ends": bool(has_ends)}
        events = read_events(source, **reading, **needs)
    if not len(events):
        why = " ".join(events.warnings) or "Expected rows of time, sender and receiver."
        raise InputError(f"There are no events. {why}")
    return events


def _formula(terms: list[str], events: Events, options: Document, key: str) -> str:
    """The first of the terms that have enough examples, as many as the events can carry."""

    def likelihood(some: list[str], **changes: Any) -> Likelihood:
        formulas = {"formula": "~ 1", "end_formula": "~ 1" if "end_formula" in options else None}
        model = Model(**options | formulas | {key: "~ " + " + ".join(some)} | changes)
        read = model.read(events)
        model = resolved(model, read)
        (design,) = (each for each in model.designs.values() if each.risk_set.formula == key)
        return likelihood_of(model, design, read)

    def has_estimates(some: list[str]) -> bool:
        try:
            return bool(maximum(likelihood(some)))
        except EstimationError:
            return False

    # A curve of the time since a count rose is 0 just where the count is. A sample of 1 spares
    # the plans for a sum over the risk set.
    counts = {term: re.sub(r"smooth\(since\((.*)\)\)", r"\1", term) for term in terms}
    distinct = [each for each in dict.fromkeys(counts.values()) if each != "smooth(age())"]
    warm_up()
    parts = likelihood(distinct, sample=1, memory="full", memory_value=None).each(_at_events)
    values = np.hstack([np.zeros((len(distinct), 0)), *(each[-len(distinct) :] for each in parts)])
    n_modelled, examples = values.shape[1], dict(zip(distinct, values != 0, strict=True))
    kept = []
    for term in terms:
        found = examples.get(counts[term], np.arange(n_modelled) > 0)
        # Dummies also need an event at which they are all 0.
        if found.sum() >= EXAMPLES and ("log1p" in term or not found.all()):
            kept.append(term)
    kept = kept[: max(1, n_modelled // EVENTS_PER_TERM)]
    if kept and n_modelled <= MOST_TRIED and not has_estimates(kept):
        tried, kept = kept, []
        for term in tried:
            kept += [term] if has_estimates([*kept, term]) else []
    if not kept and options.get("ordinal"):
        raise InputError("These events are too few to suggest a model of their order. Give more.")
    return "~ " + (" + ".join(kept) or "1")


def _at_events(part: BatchLikelihood) -> np.ndarray:
    return part.replay().of_events().values
