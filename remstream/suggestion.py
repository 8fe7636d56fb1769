"""A sensible model for some events, chosen by a plain rule and without fitting anything."""

import re
import sys
from dataclasses import replace
from typing import Any

import numpy as np

from remstream.documents import END, Document
from remstream.engine.likelihood.total import Batch, make_batch_likelihood
from remstream.engine.likelihood.warmup import warm_up
from remstream.errors import InputError
from remstream.events import Events
from remstream.history import History, pack
from remstream.model.model import Model
from remstream.reading import read_events
from remstream.reading.roles import END as END_HEADINGS
from remstream.reading.roles import folded

EXAMPLES = 5  # a term needs so many events at which it is not 0
EVENTS_PER_TERM = 25
EVENTS_TO_GUESS = 50  # fewer can look undirected or two-mode by chance
MOST_EXACT = 50_000_000  # events × actors, unless the model is temporal and directed


def _since(*counts: str) -> list[str]:
    return [f"smooth(since({count}()))" for count in counts]


def _log(*counts: str) -> list[str]:
    return [f"{count}(scaling='log1p')" for count in counts]


# The terms for each kind of network, and for what ends; the most telling first.
TERMS = {
    "directed": [
        *_since("inertia", "reciprocity"),
        *_log("inertia"),
        *_since("outdegreeSender", "indegreeSender", "indegreeReceiver"),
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
    estimate. Nothing is fitted. docs/good-model.md has the rule.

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
    return suggested(events, options)[1]


def suggested(
    source: Any, options: Document, reading: Document | None = None, holdout: int | None = None
) -> tuple[Events, Model]:
    """The events and their model. A warning on the events says what that is.

    `options` are the model's and `reading` the reader's. Held-out events choose no term.
    """
    if given := [name for name in options if name.endswith("formula") and name != "end_formula"]:
        raise InputError(f"A suggested model has its own formula. Leave out {given[0]}.")
    events = _read(source, options, reading or {})
    seen = events[:-holdout] if isinstance(holdout, int) and 0 < holdout < len(events) else events
    guessed = _guessed(events, options)
    options = guessed | options
    network = "two_mode" if options.get("two_mode") else "directed"
    terms = list(TERMS[network if options.get("directed", True) else "undirected"])
    if options.get("self_loops"):
        terms.insert(0, "loop()")
    terms += [f"inertia(scaling='log1p', type={name!r})" for name in events.types[1:]]
    if events.end is not None and "end_formula" not in options:
        options["end_formula"] = "~ 1"
        guessed["end_formula"] = options["end_formula"] = _formula(TERMS[END], seen, options, END)
    model = Model(_formula(terms, seen, options), **options)
    flags = " ".join(_flag(name, value) for name, value in guessed.items())
    note = (
        f"No formula was given, so this one is used: {model!r}. To edit it, start from "
        f'--formula "{model.to_dict(tables=False)["formula"]}" {flags}'
    )
    return replace(events, warnings=(note.strip(), *events.warnings)), model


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
        return (
            "undirected",
            "Each pair occurs in one order only, so events are taken as undirected.",
        )
    return "directed", None


def _read(source: Any, options: Document, reading: Document) -> Events:
    """Reads the events with their loops, and again if they turn out to have types or ends."""
    if isinstance(source, str) and source == "-":
        source = sys.stdin.buffer
    if hasattr(source, "read"):
        source = source.read()
    reading = {name: options.get(name) for name in ("timezone", "type_column")} | reading
    asks_for_types = options.keys() & {"types", "modelled_types", "riskset_by_type"}
    needs = {
        "self_loops": bool(options.get("two_mode")) or not reading.get("drop_self_loops"),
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
        raise InputError("There are no events. Expected rows of time, sender and receiver.")
    return events


def _guessed(events: Events, options: Document) -> Document:
    """The options of a model that the events call for, and that were not given."""
    guessed: Document = {}
    if not options.keys() & {"directed", "two_mode"}:
        by_network = {"undirected": {"directed": False}, "two_mode": {"two_mode": True}}
        guessed |= by_network.get(network_of(events)[0], {})
    known = guessed | options
    if (events.sender == events.receiver).any() and not known.get("two_mode"):
        guessed["self_loops"] = True
    if not events.timed:
        guessed["ordinal"] = True
    is_quick = known.get("directed", True) and events.timed and not known.get("ordinal")
    if not is_quick and len(events) * len(events.names) > MOST_EXACT:
        guessed["sample"] = 50
    return {name: value for name, value in guessed.items() if name not in options}


def _formula(terms: list[str], events: Events, options: Document, side: str | None = None) -> str:
    """The first of the terms that have enough examples, as many as the events can carry."""
    # A curve of the time since a count rose is 0 just where the count is.
    counts = {term: re.sub(r"smooth\(since\((.*)\)\)", r"\1", term) for term in terms}
    distinct = [each for each in dict.fromkeys(counts.values()) if each != "smooth(age())"]
    written = {"formula": "~ 1", "end_formula" if side else "formula": "~ " + " + ".join(distinct)}
    # A sampled model makes no plans for a sum over its risk set.
    model = Model(**options | written | {"sample": 1, "memory": "full", "memory_value": None})
    events = model.read(events)
    model = model.resolved(events)
    design = model.designs[side or next(iter(model.designs))]
    warm_up()
    part = make_batch_likelihood(Batch(model, design, History(), events), among=0)
    values = part.replay().of_events().values[-len(distinct) :] if part else np.zeros((0, 0))
    n_modelled, examples = values.shape[1], dict(zip(distinct, values != 0, strict=False))

    def is_estimable(term: str) -> bool:
        """Dummies also need an event at which they are all 0."""
        found = examples.get(counts[term], np.arange(n_modelled) > 0)
        return found.sum() >= EXAMPLES and ("log1p" in term or not found.all())

    kept = list(filter(is_estimable, terms))
    if not kept and not design.temporal:
        raise InputError("These events are too few to suggest a model of their order. Give more.")
    return "~ " + (" + ".join(kept[: max(1, n_modelled // EVENTS_PER_TERM)]) or "1")


def _flag(name: str, value: Any) -> str:
    if name == "directed":
        return "--undirected"
    return f"--{name.replace('_', '-')}" + ("" if value is True else f' "{value}"')
