"""What the upload page suggests for a file: its terms and its batch size."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from remstream.documents import Document
from remstream.errors import InputError
from remstream.model.curves import variable_of
from remstream.model.model import Model
from remstream.terms.families.levels import Level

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

MOST_ATTRIBUTES = 8
MOST_CATEGORIES = 12
BATCH_SIZES = (50, 100, 200, 500, 1_000, 2_000, 5_000, 10_000, 20_000)
MOST_BATCHES = 50


class Offer(NamedTuple):
    term: str
    label: str
    meaning: str
    ticked: bool


def menu(suggested: Model, options: Document) -> dict[str, list[Offer]]:
    """The terms on offer, under headings. Those that this network cannot have are left out."""
    ticked = suggested.to_dict(tables=False)["formula"].removeprefix("~ ").split(" + ")
    others = {
        heading: [t for t in terms if t not in ticked] for heading, terms in HISTORY_TERMS.items()
    }
    attributes = list(_attribute_terms(options.get("actors") or []))
    offers: dict[str, list[Offer]] = {}
    for heading, terms in ({"Suggested": ticked} | others | {"Attributes": attributes}).items():
        for term in terms:
            if meaning := _meaning(term, options):
                label = term.replace(LOG, "").replace("()", "")
                offers.setdefault(heading, []).append(Offer(term, label, meaning, term in ticked))
    return offers


def batch_size(n_events: int) -> int:
    """A round size that gives the charts a few dozen points."""
    return next((size for size in BATCH_SIZES if n_events <= size * MOST_BATCHES), BATCH_SIZES[-1])


def _attribute_terms(actors: Sequence[Document]) -> Iterator[str]:
    """Terms for the actors' attributes."""
    columns = dict.fromkeys(key for row in actors for key in row if key not in NOT_ATTRIBUTES)
    for column in list(columns)[:MOST_ATTRIBUTES]:
        values = {row.get(column) for row in actors}
        quoted = f'"{column}"' if "'" in column else f"'{column}'"
        is_numeric = all(isinstance(value, int | float) for value in values)
        has_few = 1 < len(values) <= min(MOST_CATEGORIES, len(actors) / 2)
        if has_few or not is_numeric:
            yield f"same({quoted})"
        if is_numeric:
            yield f"difference({quoted})"
        if has_few or is_numeric:
            yield from (f"{role}({quoted})" for role in ("send", "receive"))


def _meaning(term: str, options: Document) -> str | None:
    """What completes "events are likelier ...", or None if no model can have the term."""
    try:
        model = Model(f"~ {term}", **options | {"ordinal": True, "end_formula": None})
    except InputError:
        return None
    (design,) = model.designs.values()
    if isinstance(level := design.coefficients[0][0], Level):
        return f"or less likely with the {variable_of(level)}"
    first, *others = design.meanings
    meaning = first.removeprefix("If positive, events are likelier ").removesuffix(".")
    return f"{meaning}, and so on" if others else meaning
