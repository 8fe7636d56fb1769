"""What each page shows, gathered from the documents that the JSON routes serve."""

import math
import unicodedata

from remstream.charts.sides import DRAWN_BATCHES, RECENT_BATCHES, Side, split
from remstream.documents import Document, restated
from remstream_service.documents import Documents
from remstream_service.statuses import status_document
from remstream_store import listing
from remstream_store.database import Database
from remstream_store.errors import ConflictError, NotFoundError
from remstream_store.streams import MAX_NAME_LENGTH
from remstream_store.tokens import ANYONE, Token

LATEST_SHOWN = 20  # of the rejections, and of the corrections
PER_PAGE = 50  # streams, and groups


def streams(database: Database, search: str, page: int, token: Token = ANYONE) -> Document:
    # Names have no control characters, and PostgreSQL refuses some of them.
    search = "".join(c for c in search.strip()[:MAX_NAME_LENGTH] if unicodedata.category(c) != "Cc")
    with database.read() as tx:
        groups = list(listing.group_sizes(tx, token, search, limit=PER_PAGE + 1).items())
    return {
        "search": search,
        "listed": listed(database, search, page, token=token),
        "groups": groups[:PER_PAGE],
        "more_groups": len(groups) > PER_PAGE,
    }


def listed(
    database: Database,
    search: str = "",
    page: int = 1,
    group: str | None = None,
    token: Token = ANYONE,
) -> Document:
    """One page of streams. A page past the end is the last one, since streams get deleted."""
    with database.read() as tx:
        counts = listing.count(tx, token, search, group)
        n_pages = max(math.ceil(counts.streams / PER_PAGE), 1)
        page = min(page, n_pages)
        offset = (page - 1) * PER_PAGE
        found = listing.page(tx, token, search, group, offset=offset, limit=PER_PAGE)
    return {
        "streams": [status_document(stream) for stream in found],
        "n_streams": counts.streams,
        "n_parked": counts.parked,
        "page": page,
        "n_pages": n_pages,
        "offset": offset,
    }


def stream(documents: Documents, name: str, level: float, se: str | None) -> Document:
    status = documents.stream(name)
    try:
        refit = documents.latest_refit(name, level)
    except NotFoundError:
        refit = None
    return {"stream": status, "refit": refit, "level": level, "se": se}


def stream_details(documents: Documents, known: Document) -> Document:
    status, refit, level = known["stream"], known["refit"], known["level"]
    name = status["name"]
    exact = split(refit["estimates"]) if refit and refit["estimates"] else {}
    sides = []
    for side, estimates in split(documents.estimates(name, level)).items():
        history = documents.history(name, level=level, side=side, thin=DRAWN_BATCHES)
        if known["se"] in estimates.get("standard_errors", {}):
            estimates = restated(estimates, level, known["se"])
        recent = history["batches"][-RECENT_BATCHES:]
        if status["n_batches"] > DRAWN_BATCHES:
            after = status["n_batches"] - RECENT_BATCHES
            recent = documents.history(name, after, RECENT_BATCHES, level, side)["batches"]
        meanings = status["meanings"][side]
        sides.append(Side(side, estimates, history["batches"], meanings, exact.get(side), recent))
    rejected = documents.rejected(name, limit=LATEST_SHOWN, newest=True)
    corrections = documents.corrections(name)["corrections"][-LATEST_SHOWN:]
    return {"sides": sides, "rejected": rejected["rejected"], "corrections": corrections}


def group(
    documents: Documents,
    name: str,
    members: Document,
    method: str,
    random: str | None,
    level: float,
) -> Document:
    fit, reason = None, None
    try:
        fit = documents.group_estimates(name, method, random, level)
    except ConflictError as error:
        reason = str(error)
    meanings = {}
    if members["streams"]:
        meanings = documents.stream(members["streams"][0]["name"])["meanings"]
    asked = {"name": name, "method": method, "random": random, "level": level}
    return asked | {"listed": members, "fit": fit, "reason": reason, "meanings": meanings}


def group_details(known: Document) -> Document:
    fits = split(known["fit"]) if known["fit"] else {}
    meanings = known["meanings"]
    return {
        "sides": [Side(side, fit, meanings=meanings.get(side, {})) for side, fit in fits.items()]
    }
