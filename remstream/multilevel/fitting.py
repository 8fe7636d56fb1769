"""From the events of many networks to a multilevel result."""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

from remstream.documents import TIE, Document
from remstream.engine.threads import n_threads
from remstream.errors import InputError
from remstream.estimation.quadratic import Guess, NetworkLikelihood
from remstream.events import Events
from remstream.model.model import Model
from remstream.multilevel.network_likelihoods import require_networks
from remstream.multilevel.pooling import pool
from remstream.multilevel.refit_at_mode import Guesses, Quadratics, evidence_of, retaken
from remstream.multilevel.results import ActorMultilevelEstimates, MultilevelEstimates
from remstream.multilevel.settings import Settings
from remstream.multilevel.splitting import Split
from remstream.progress import Progress, silent
from remstream.reading import read_events, read_networks


class Network(NamedTuple):
    events: Events
    model: Model


def fit_multilevel(
    events: Any,
    model: Model,
    *,
    by: str = "network",
    method: str = "reml",
    random: Sequence[str] | str | None = None,
    seed: int | None = None,
    chains: int = 4,
    draws: int = 1000,
    eta: float = 2.0,
    d: float = 10.0,
    executor: Executor | None = None,
    progress: Progress = silent,
) -> MultilevelEstimates | ActorMultilevelEstimates:
    """Fits the model to each network, then pools the fits with random effects.

    `events` is a file or frame whose column `by` names the networks, or a dict from each name to
    its events. The same column in the model's tables gives each network its own rows. Networks
    are fitted on `executor`, by default a thread for each core. The other options are those of
    `pool_networks`.
    """
    if not isinstance(model, Model):
        raise InputError(f"model is {model!r}; expected a Model, as in Model('~ inertia()').")
    sequences = _read(events, model, by)
    require_networks(len(sequences))
    names = list(dict.fromkeys(name for side in model.names.values() for name in side))
    settings = Settings(method, random, seed, chains, draws, eta, d).checked(names, len(sequences))
    split = Split(model, sequences, by)
    networks = {name: _admitted(name, split) for name in sequences}

    with nullcontext(executor) if executor else ThreadPoolExecutor(n_threads()) as workers:

        def refit(guesses: Guesses) -> Quadratics:
            some = {name: networks[name] for name in guesses}
            return _fit_all(some, guesses, workers, progress) if some else {}

        own = _fit_all(networks, {}, workers, progress)
        alone, pooled = evidence_of(own), retaken(own, settings, refit)
    results = {side: pool(pooled[side], settings, progress, alone[side]) for side in alone}
    read_warnings = dict.fromkeys(text for each in sequences.values() for text in each.warnings)
    for side, result in results.items():
        result.meanings = model.meanings[side]
        result.warnings[:0] = [*read_warnings, *split.warnings]
    return results[TIE] if TIE in results else ActorMultilevelEstimates(**results)


def _read(source: Any, model: Model, by: str) -> dict[str, Events]:
    options: Document = {"self_loops": model.two_mode, "timezone": model.timezone}
    if not isinstance(source, Mapping) or by in source:  # the latter is a dict of columns
        return read_networks(source, by, **options)
    sequences = {}
    for name, each in source.items():
        with _naming(str(name)):
            events = sequences[str(name)] = read_events(each, **options)
            if not len(events):
                raise InputError("It has no events. Leave it out.")
    return sequences


def _admitted(name: str, split: Split) -> Network:
    events = split.networks[name]
    with _naming(name):
        model = split.model_of(name)
        if problems := model.problems(events):
            raise InputError.of(problems)
    return Network(events, model)


@contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise type(error)(f"Network {name!r}: {error}", error.problems) from None


def _fit_all(
    networks: Mapping[str, Network], guesses: Guesses, workers: Executor, progress: Progress
) -> Quadratics:
    label = "Refitting small networks" if guesses else "Fitting networks"
    sizes = {name: len(network.events) for name, network in networks.items()}
    # The largest go first, so that no worker is left alone with one at the end.
    order = sorted(sizes, key=lambda name: -sizes[name])
    futures = {name: workers.submit(_fit_one, networks[name], guesses.get(name)) for name in order}
    fits, done, total = {}, 0, sum(sizes.values())
    try:
        for name, future in futures.items():
            progress(label, done, total)
            with _naming(name):
                fits[name] = future.result()
            done += sizes[name]
    finally:
        for name in futures.keys() - fits.keys():
            futures[name].cancel()
    progress(label, done, total)
    return {name: fits[name] for name in networks}


def _fit_one(network: Network, guesses: dict[str, Guess] | None) -> dict[str, NetworkLikelihood]:
    from remstream.estimation.mle import quadratic  # pooling alone should not wait for numba

    return quadratic(network.events, network.model, guesses=guesses)
