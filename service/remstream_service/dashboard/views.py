"""What each page shows, gathered from the documents that the JSON routes serve."""

from remstream.charts.sides import DRAWN_BATCHES, Side, split
from remstream.documents import Document
from remstream_service.documents import Documents
from remstream_store.errors import ConflictError, NotFoundError

SHOWN_REJECTED = 20


def stream(documents: Documents, name: str, level: float) -> Document:
    status = documents.stream(name)
    try:
        refit = documents.latest_refit(name, level)
    except NotFoundError:
        refit = None
    return {"stream": status, "refit": refit, "level": level}


def stream_details(documents: Documents, known: Document) -> Document:
    status, refit, level = known["stream"], known["refit"], known["level"]
    name = status["name"]
    exact = split(refit["estimates"]) if refit and refit["estimates"] else {}
    sides = []
    for side, estimates in split(documents.estimates(name, level)).items():
        history = documents.history(name, level=level, side=side, thin=DRAWN_BATCHES)
        meanings = status["meanings"][side]
        sides.append(Side(side, estimates, history["batches"], meanings, exact.get(side)))
    rejected = documents.rejected(name, limit=SHOWN_REJECTED, newest=True)
    return {"sides": sides, "rejected": rejected["rejected"]}


def group(
    documents: Documents, name: str, method: str, random: str | None, level: float
) -> Document:
    members = [status for status in documents.streams()["streams"] if status["group"] == name]
    fit, reason = None, None
    try:
        fit = documents.group_estimates(name, method, random, level)
    except ConflictError as error:
        reason = str(error)
    meanings = documents.stream(members[0]["name"])["meanings"] if members else {}
    asked = {"name": name, "method": method, "level": level}
    return asked | {"streams": members, "fit": fit, "reason": reason, "meanings": meanings}


def group_details(known: Document) -> Document:
    fits = split(known["fit"]) if known["fit"] else {}
    meanings = known["meanings"]
    return {
        "sides": [Side(side, fit, meanings=meanings.get(side, {})) for side, fit in fits.items()]
    }
