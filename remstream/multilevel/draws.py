"""The draws of a Bayesian multilevel fit, and whether they can be trusted."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from remstream.documents import Document
from remstream.multilevel.algebra import outer

LARGEST_RHAT = 1.01
FEWEST_EFFECTIVE_DRAWS = 400


@dataclass(eq=False)
class PosteriorDraws:
    """Draws by chain: C chains of D draws, K networks, P coefficients of which R are random."""

    names: list[str]
    random: list[str]
    seed: int
    mean: np.ndarray  # (C, D, P)
    sigma: np.ndarray  # (C, D, R, R)
    networks: np.ndarray  # (C, D, K, P): each network's coefficients
    new_network: np.ndarray  # (C, D, P): those of a network not yet seen

    @property
    def sd(self) -> np.ndarray:
        return np.sqrt(np.diagonal(self.sigma, axis1=-2, axis2=-1))

    @property
    def correlation(self) -> np.ndarray:
        return self.sigma / outer(self.sd)

    def columns(self) -> dict[str, np.ndarray]:
        """The (C, D) draws of every mean and standard deviation, by label."""
        means = {f"mean[{name}]": self.mean[..., i] for i, name in enumerate(self.names)}
        return means | {f"sd[{name}]": self.sd[..., i] for i, name in enumerate(self.random)}

    @cached_property
    def diagnostics(self) -> list[Document]:
        return [
            {"name": label, "rhat": rhat(draws), "ess": effective_size(draws)}
            for label, draws in self.columns().items()
        ]

    def poor(self, wanted: float = FEWEST_EFFECTIVE_DRAWS) -> list[str]:
        """The parameters on which the chains disagree, or of which they say too little."""
        return [
            row["name"]
            for row in self.diagnostics
            if not (row["rhat"] <= LARGEST_RHAT and row["ess"] >= wanted)
        ]

    def to_dict(self) -> Document:
        return {
            "chains": self.mean.shape[0],
            "draws": self.mean.shape[1],
            "seed": self.seed,
            "converged": not self.poor(),
            "rhat": max(row["rhat"] for row in self.diagnostics),
            "ess": min(row["ess"] for row in self.diagnostics),
            "parameters": self.diagnostics,
        }


def rhat(draws: np.ndarray) -> float:
    """Rank-normalised split R-hat of (C, D) draws: the worse of location and spread."""
    folded = np.abs(draws - np.median(draws))
    spreads = [_spreads(_split_scores(values)) for values in (draws, folded)]
    return float(np.sqrt(max(overall / within for within, overall in spreads)))


def effective_size(draws: np.ndarray) -> float:
    """Bulk effective sample size of (C, D) draws, by Geyer's initial monotone sequence."""
    scores = _split_scores(draws)
    length = scores.shape[1]
    within, overall = _spreads(scores)
    spectrum = np.fft.rfft(scores - scores.mean(axis=1, keepdims=True), 2 * length)
    autocovariance = np.fft.irfft(np.abs(spectrum) ** 2)[:, :length].mean(axis=0) / (length - 1)
    autocorrelation = 1 - (within - autocovariance) / overall
    pairs = autocorrelation[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    time = 2 * np.minimum.accumulate(pairs).clip(0).sum() - 1
    return float(scores.size / max(time, 1 / np.log10(scores.size)))


def _split_scores(draws: np.ndarray) -> np.ndarray:
    """Normal scores of the ranks, with each half of a chain as a chain, so that a trend shows."""
    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    ranks = rankdata(halves).reshape(halves.shape)
    return ndtri((ranks - 3 / 8) / (ranks.size + 1 / 4))


def _spreads(chains: np.ndarray) -> tuple[float, float]:
    """The variance within chains, and the estimate that also counts the variance between them."""
    within = chains.var(axis=1, ddof=1).mean()
    return within, chains.var(axis=1).mean() + chains.mean(axis=1).var(ddof=1)
