"""From the events of many networks to a multilevel result."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import nullcontext
from typing import Any

from remstream.covariates.summary import summarize_events
from remstream.documents import END, TIE
from remstream.engine.threads import n_threads
from remstream.estimation.annotation import labels_of
from remstream.estimation.quadratic import Guess, NetworkLikelihood
from remstream.estimation.sandwich import ErrorChoice
from remstream.history import last_end
from remstream.model.curves import fitted_curves
from remstream.model.model import Model, require_model
from remstream.multilevel.inputs import (
    NetworkInput,
    common_model,
    input_warnings,
    naming,
    network_input,
    read_sequences,
)
from remstream.multilevel.meta_analysis import meta_analysis, note_data
from remstream.multilevel.network_likelihoods import require_networks
from remstream.multilevel.refit_at_mode import Fits, Guesses, refit_until_settled, stacks_by_side
from remstream.multilevel.results import (
    ActorMultilevelEstimates,
    DurationMultilevelEstimates,
    MultilevelResult,
)
from remstream.multilevel.settings import MultilevelOptions
from remstream.multilevel.splitting import Split
from remstream.progress import Progress, silent


def fit_multilevel(
    events: Any,
    model: Model,
    *,
    by: str = "network",
    method: str = "reml",
    random: Sequence[str] | str | None = None,
    se: str = "model",
    blocks: int | None = None,
    seed: int | None = None,
    chains: int = 4,
    draws: int = 1000,
    eta: float = 2.0,
    d: float = 10.0,
    executor: Executor | None = None,
    progress: Progress = silent,
) -> MultilevelResult:
    """Fits a model to each of many networks, and lets its coefficients vary between them.

    Parameters
    ----------
    events : path, frame or dict
        A table whose column `by` names the networks, or a dict from each name to its events.
    model : Model
    by : str, default "network"
        The same column in the model's tables gives each network its own rows.
    se : {"model", "robust", "blocks"}
        Which covariance of each network's estimates is used, as in `fit`.
    blocks : int, optional
        Into how many blocks ``se="blocks"`` cuts each network; 30 by default.
    method, random, seed, chains, draws, eta, d, progress
        As for `pool_networks`.
    executor : concurrent.futures.Executor, optional
        Fits the networks. By default, a thread for each core does.

    Returns
    -------
    MultilevelEstimates, ActorMultilevelEstimates or DurationMultilevelEstimates
        The second for an actor-oriented model, and the third for one with an `end_formula`.

    Raises
    ------
    InputError
        If an option or a network's events cannot be used, or there are fewer than two networks.
    EstimationError
        If no network can estimate some coefficient, or the search does not converge.

    Examples
    --------
    >>> from remstream import Model, fit_multilevel, simulate
    >>> model = Model("~ psABBA()", actors=list("abcde"))
    >>> teams = {k: simulate(model, [k / 2, 2], 200, seed=k) for k in range(6)}
    >>> result = fit_multilevel(teams, model, random=["baseline"])
    >>> result.names, result.random, len(result.networks)
    (['baseline', 'psABBA'], ['baseline'], 6)
    >>> bool(abs(result.estimate[1] - 2) < 3 * result.se[1])
    True
    """
    from remstream.random_effects.fitting import refuse_unsupported  # loads numba

    require_model(model)
    errors = ErrorChoice.checked(se, blocks)
    refuse_unsupported(model, errors.se)
    sequences = read_sequences(events, model, by)
    require_networks(len(sequences))
    model = common_model(model, sequences, by)
    names = list(dict.fromkeys(name for side in model.names.values() for name in side))
    settings = MultilevelOptions(method, random, seed, chains, draws, eta, d).checked(
        names, len(sequences)
    )
    split = Split(model, sequences, by)
    networks = {name: network_input(name, split) for name in sequences}

    with nullcontext(executor) if executor else ThreadPoolExecutor(n_threads()) as workers:

        def refit(guesses: Guesses) -> Fits:
            some = {name: networks[name] for name in guesses}
            return _fit_all(some, guesses, errors, workers, progress) if some else {}

        fits = _fit_all(networks, {}, errors, workers, progress)
        own = stacks_by_side(fits, model, settings)
        at_modes = refit_until_settled(fits, own, model, settings, refit)

    warnings, results = [*input_warnings(model, networks, by), *split.warnings], {}
    data = [
        summarize_events(own.covariates, sequence) | {"riskset": own.riskset_name}
        for sequence, own in networks.values()
    ]
    for side, design in model.designs.items():
        result = meta_analysis(at_modes[side], settings, progress, own[side], errors.se)
        note_data(result, data)
        result.sample, result.meanings = model.sample, design.meanings
        result.labels = labels_of(model, design, data[0])
        result.curves = fitted_curves(design, result.estimate, result.covariance) or None
        result.warnings[:0] = warnings
        results[side] = result
    if TIE in results:
        return results[TIE]
    return (DurationMultilevelEstimates if END in results else ActorMultilevelEstimates)(**results)


def _fit_all(
    networks: Mapping[str, NetworkInput],
    guesses: Guesses,
    errors: ErrorChoice,
    workers: Executor,
    progress: Progress,
) -> Fits:
    label = "Refitting small networks" if guesses else "Fitting networks"
    sizes = {name: len(network.events) for name, network in networks.items()}
    # The largest go first, so that no worker is left alone with one at the end.
    futures = {
        name: workers.submit(_fit_one, networks[name], guesses.get(name), errors)
        for name in sorted(sizes, key=lambda name: -sizes[name])
    }
    fits, done, total = {}, 0, sum(sizes.values())
    try:
        for name, future in futures.items():
            progress(label, done, total)
            with naming(name):
                fits[name] = future.result()
            done += sizes[name]
    finally:
        for name in futures.keys() - fits.keys():
            futures[name].cancel()
    progress(label, done, total)
    return {name: fits[name] for name in networks}


def _fit_one(
    network: NetworkInput, guesses: dict[str, Guess] | None, errors: ErrorChoice
) -> dict[str, NetworkLikelihood]:
    # These load numba, for which `pool_networks` should not wait.
    from remstream.estimation.mle import quadratic
    from remstream.random_effects.fitting import has_random_effects, network_likelihoods

    events, model = network
    end = last_end(events) if model.has_durations and len(events) else None
    if has_random_effects(model) and len(events):
        return network_likelihoods(events, model, guesses, end)
    return quadratic(events, model, guesses=guesses, errors=errors, end=end)
