"""What the upload page suggests for a file: its kind of network, its terms, its batch size."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from remstream.documents import TIE, Document
from remstream.errors import InputError
from remstream.events import Events
from remstream.model.model import Model

NETWORKS = {"directed": "Directed", "undirected": "Undirected", "two_mode": "Two-mode"}

# Counts grow without bound. On a log scale, the busiest pair does not decide the fit.
LOG = "(scaling='log1p')"
HISTORY_TERMS = {
    "The pair's past": [f"inertia{LOG}", f"reciprocity{LOG}", "rrankSend()", "rrankReceive()"],
    "Activity and popularity": [
        f"outdegreeSender{LOG}",
        f"indegreeReceiver{LOG}",
        f"indegreeSender{LOG}",
        f"outdegreeReceiver{LOG}",
        f"totaldegreeDyad{LOG}",
    ],
    "Shared partners": [f"{name}{LOG}" for name in ("otp", "itp", "osp", "isp", "sp", "fourCycle")],
    "Taking turns": ["psABBA()", "psABAB()", "psABAY()", "psABBY()"],
}
NOT_ATTRIBUTES = ("name", "time", "entry", "exit", "mode")

EVENTS_TO_GUESS = 50  # fewer can look undirected or two-mode by chance
LEAST_EXAMPLES = 5  # of a pattern, for its term to be ticked; with none, it has no estimate
ACTORS_FOR_TRIADS = 500  # with more, triads make the first fit slow
MOST_ATTRIBUTES = 8
MOST_CATEGORIES = 12
BATCH_SIZES = (50, 100, 200, 500, 1_000, 2_000, 5_000, 10_000, 20_000)
MOST_BATCHES = 50


class Offer(NamedTuple):
    term: str
    label: str
    meaning: str
    ticked: bool


def network_of(events: Events) -> tuple[str, str | None]:
    """The kind of network that the events look like, and why if it is not directed."""
    if len(events) < EVENTS_TO_GUESS:
        return "directed", None
    if not np.isin(events.sender, events.receiver).any():
        return "two_mode", "No sender ever receives, so this is taken as a two-mode network."
    forth, back = _dyads(events)
    if not np.isin(back, forth).any() and len(np.unique(forth)) <= len(events) / 2:
        return (
            "undirected",
            "Each pair occurs in one order only, so events are taken as undirected.",
        )
    return "directed", None


def model_options(network: str) -> dict[str, Any]:
    return {"directed": network != "undirected", "two_mode": network == "two_mode"}


def menu(events: Events, network: str, actors: Sequence[Document] | None) -> dict[str, list[Offer]]:
    """The terms on offer, under headings. Those that this network cannot have are left out."""
    ticked = _ticked(events, network)
    offers: dict[str, list[Offer]] = {}
    for heading, terms in HISTORY_TERMS.items():
        for term in terms:
            name = term.partition("(")[0]
            if meaning := _meaning(term, network):
                offers.setdefault(heading, []).append(Offer(term, name, meaning, name in ticked))
    for term, is_ticked in _attribute_terms(actors or []):
        if meaning := _meaning(term, network, actors):
            offers.setdefault("Attributes", []).append(Offer(term, term, meaning, is_ticked))
    return offers


def batch_size(n_events: int) -> int:
    """A round size that gives the charts a few dozen points."""
    return next((size for size in BATCH_SIZES if n_events <= size * MOST_BATCHES), BATCH_SIZES[-1])


def _dyads(events: Events) -> tuple[np.ndarray, np.ndarray]:
    """A number for each event's dyad, and one for its reverse."""
    sender, receiver = events.sender.astype(np.int64), events.receiver.astype(np.int64)
    return sender * len(events.names) + receiver, receiver * len(events.names) + sender


def _ticked(events: Events, network: str) -> set[str]:
    forth, back = _dyads(events)
    if network == "undirected":
        forth = np.minimum(forth, back)
    answers = (back[1:] == forth[:-1]) & events.opens_time_point()[1:]
    examples = {
        "inertia": len(events) - len(np.unique(forth)),
        "reciprocity": np.isin(back, forth).sum(),
        "psABBA": answers.sum(),
    }
    ticked = {name for name, count in examples.items() if count >= LEAST_EXAMPLES}
    ticked |= {"outdegreeSender", "indegreeReceiver"}
    if network == "undirected":
        ticked.add("totaldegreeDyad")
    if len(events.names) <= ACTORS_FOR_TRIADS and len(events) >= 10 * len(events.names) >= 50:
        ticked |= {"otp", "sp"}
    return ticked


def _attribute_terms(actors: Sequence[Document]) -> Iterator[tuple[str, bool]]:
    """Terms for the actors' attributes. Only homophily in a few categories is ticked."""
    columns = dict.fromkeys(key for row in actors for key in row if key not in NOT_ATTRIBUTES)
    for column in list(columns)[:MOST_ATTRIBUTES]:
        values = {row.get(column) for row in actors}
        quoted = f'"{column}"' if "'" in column else f"'{column}'"
        is_numeric = all(isinstance(value, int | float) for value in values)
        has_few = 1 < len(values) <= min(MOST_CATEGORIES, len(actors) / 2)
        if has_few or not is_numeric:
            yield f"same({quoted})", has_few
        if is_numeric:
            yield f"difference({quoted})", False
        if has_few or is_numeric:
            yield from ((f"{role}({quoted})", False) for role in ("send", "receive"))


def _meaning(term: str, network: str, actors: Sequence[Document] | None = None) -> str | None:
    """What completes "events are likelier ...", or None if no model can have the term."""
    try:
        model = Model(f"~ {term}", actors=actors, ordinal=True, **model_options(network))
    except InputError:
        return None
    first, *others = model.meanings[TIE]
    meaning = first.removeprefix("If positive, events are likelier ").removesuffix(".")
    return f"{meaning}, and so on" if others else meaning
