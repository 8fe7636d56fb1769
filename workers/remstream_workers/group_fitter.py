"""The multilevel fit over a group's streams, from what each has pooled so far."""

import logging
from collections.abc import Mapping, Sequence
from functools import partial

from remstream.documents import Document, by_side
from remstream.errors import EstimationError, InputError
from remstream.estimation.quadratic import NetworkLikelihood
from remstream.model.model import Model
from remstream_store import fits, groups, jobs, streams
from remstream_store.database import Database
from remstream_store.errors import ConflictError
from remstream_workers.caches import Models

# These say who is at risk, from when, or how events are read and fitted. They do not change what a
# coefficient means.
MAY_DIFFER = ("riskset", "origin", "burn_in", "type_column", "timezone", "sample", "seed")

SEED = 0  # so that the same batches give the same answer, whichever worker computes it
NOT_SMOOTHED = (
    "A group pools the levels of smooth() without their penalty. For a smooth mean curve, give the "
    "streams' events to remstream multilevel."
)

logger = logging.getLogger(__name__)


def fit_group(database: Database, models: Models, job: jobs.Job) -> None:
    with database.read() as tx:
        start = groups.of_job(tx, job.id)
        members = streams.statuses(tx, group=start.group_name)
        own_models = {member.name: models.served(tx, member) for member in members}
        known = {member.name: fits.quadratics(tx, member.id) for member in members}
        estimates = {member.name: fits.estimates(tx, member.id) for member in members}
    basis = groups.basis_of(members)
    outcome = start.outcome
    if outcome is None or basis != start.basis:
        try:
            require_two(members)
            _require_one_model(own_models)
            document = _pool(own_models, known, estimates, start.options)
            batches = {member.name: member.n_batches for member in members}
            outcome = {"document": document | {"batches": batches}}
        except (ConflictError, InputError, EstimationError) as error:
            outcome = {"error": str(error)}
        logger.info("fitted group", extra={"group": start.group_name, "streams": len(members)})
    database.commit(partial(groups.commit, job=job, start=start, basis=basis, outcome=outcome))


def require_two(members: Sequence[streams.Status]) -> None:
    fitted = sum(member.n_batches > 0 for member in members)
    if fitted < 2:
        raise ConflictError(
            f"A multilevel fit needs at least 2 streams with fitted batches, and the group has "
            f"{fitted}. Add streams to it, or send them events."
        )


def _require_one_model(models: Mapping[str, Model]) -> None:
    def essence(model: Model) -> Document:
        options = model.to_dict(tables=False) | {"list of coefficients": model.names}
        return {key: value for key, value in options.items() if key not in MAY_DIFFER}

    essences = {name: essence(model) for name, model in models.items()}
    first = next(iter(essences), "")
    for name, own in essences.items():
        for key in essences[first] | own:
            if own.get(key) != essences[first].get(key):
                raise ConflictError(
                    f"The group's streams have different models: the {key} of {first!r} is "
                    f"{essences[first].get(key)!r}, and that of {name!r} is {own.get(key)!r}. "
                    "Move one of them to another group."
                )


def _pool(
    models: Mapping[str, Model],
    known: Mapping[str, Document | None],
    estimates: Mapping[str, Document],
    options: Document,
) -> Document:
    from remstream.multilevel import pool_networks
    from remstream.multilevel.meta_analysis import note_data

    networks = {name: sides for name, sides in known.items() if sides is not None}
    left_out = [
        f"The stream {name!r} has no fitted batch yet, and is left out."
        for name in known
        if name not in networks
    ]
    model, documents = models[next(iter(networks))], {}
    for side, random in _random_by_side(options["random"], model.names).items():
        result = pool_networks(
            {name: NetworkLikelihood.from_dict(sides[side]) for name, sides in networks.items()},
            method=options["method"],
            random=random,
            seed=SEED,
        )
        result.sample = min(filter(None, (models[name].sample for name in networks)), default=None)
        note_data(result, [estimates[name][side].get("data") for name in networks])
        documents[side] = result.to_dict(options["level"])
        documents[side]["warnings"] += left_out + [NOT_SMOOTHED] * bool(model.designs[side].smooths)
    return by_side(documents)


def _random_by_side(
    random: list[str] | None, names: Mapping[str, list[str]]
) -> dict[str, list[str] | None]:
    return {
        side: None if random is None else [name for name in random if name in own]
        for side, own in names.items()
    }
