"""Runs the chains until they have said enough, in memory that does not grow with the run."""

import numpy as np

from remstream.multilevel.algebra import times
from remstream.multilevel.draws import PosteriorDraws
from remstream.multilevel.gibbs import Chains
from remstream.multilevel.network_likelihoods import StackedLikelihoods
from remstream.multilevel.settings import MultilevelOptions
from remstream.progress import Progress

WARM_UP = 200
MOST_DOUBLINGS = 3
WANTED_SHARE = 1 / 4
"""Of the draws kept, the share that should be effective."""


def draw_posterior(
    stacked: StackedLikelihoods, random: np.ndarray, settings: MultilevelOptions, progress: Progress
) -> PosteriorDraws:
    """While the chains fall short, the run is doubled and every other draw is let go."""
    rng = np.random.default_rng(settings.seed)
    chains = Chains(stacked, random, settings.chains, settings.eta, settings.d, rng)
    for done in range(WARM_UP):
        chains.sweep()
        progress("Warming up", done + 1, WARM_UP)

    shape = (settings.chains, settings.draws)
    mean = np.empty((*shape, len(stacked.names)))
    sigma = np.empty((*shape, len(random), len(random)))
    networks = np.empty((*shape, *stacked.shift.shape))
    names, kept = stacked.names, 0
    for n_doublings in range(MOST_DOUBLINGS + 1):
        thinning = 2**n_doublings
        for draw in range(kept):
            for stored in (mean, sigma, networks):
                stored[:, draw] = stored[:, 2 * draw + 1]
        for draw in range(kept, settings.draws):
            for _ in range(thinning):
                chains.sweep()
            mean[:, draw], sigma[:, draw] = chains.mean, np.linalg.inv(chains.precision)
            networks[:, draw] = chains.mean[:, None]
            networks[:, draw][..., random] += chains.delta
            progress("Sampling", (draw + 1) * thinning, settings.draws * thinning)
        new_network = mean.copy()
        noise = rng.standard_normal(sigma.shape[:-1])
        new_network[..., random] += times(np.linalg.cholesky(sigma), noise)
        posterior = PosteriorDraws(
            names, [names[i] for i in random], settings.seed, mean, sigma, networks, new_network
        )
        wanted = WANTED_SHARE * settings.chains * settings.draws
        if not posterior.poor(wanted):
            break
        kept = settings.draws // 2
    return posterior
