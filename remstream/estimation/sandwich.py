"""Standard errors that allow for a wrong model: J⁻¹ (Σ u u′) J⁻¹ over groups' scores u."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from remstream.documents import differing_errors
from remstream.errors import InputError, chosen, suggest
from remstream.estimation.quadratic import NetworkLikelihood, Quadratic, covariance_of
from remstream.model.model import whole_number
from remstream.results import Estimates

SE_TYPES = ("model", "robust", "blocks")
USUAL_BLOCKS = 30
MOST_BLOCKS = 1_000


class ErrorChoice(NamedTuple):
    """Which standard errors a user has asked for."""

    se: str = "model"
    blocks: int = USUAL_BLOCKS

    @classmethod
    def checked(cls, se: Any, blocks: Any) -> "ErrorChoice":
        if se not in SE_TYPES:
            hint = suggest(str(se), SE_TYPES)
            raise InputError(f"Unknown se {se!r}. {hint}Use {', '.join(SE_TYPES)}.")
        if blocks is None:
            return cls(se)
        blocks = whole_number("blocks", blocks, 2, MOST_BLOCKS)
        if se != "blocks" and blocks != USUAL_BLOCKS:
            raise InputError(f"blocks is {blocks}, but se is {se!r}. Set se to 'blocks' too.")
        return cls(se, blocks)


class Meat(NamedTuple):
    """The middle of a sandwich: the variance of the score, as groups of time points show it."""

    matrix: np.ndarray  # (P, P)
    df: int | None = None
    scores: np.ndarray | None = None  # (blocks, P), if it is over blocks

    @classmethod
    def over_blocks(cls, scores: np.ndarray, block_of: np.ndarray) -> "Meat | None":
        """From scores (n, P) and the rising block number of each. None with only one block."""
        sums = np.add.reduceat(scores, np.flatnonzero(np.diff(block_of, prepend=-1)))
        count = len(sums)
        return cls(sums.T @ sums * count / (count - 1), count - 1, sums) if count > 1 else None

    def around(self, covariance: np.ndarray, prior: Quadratic | None = None) -> np.ndarray:
        """The sandwich. A prior counts as information whose stated variance is right."""
        matrix = self.matrix if prior is None else self.matrix + prior.information
        sandwich = covariance @ matrix @ covariance
        return (sandwich + sandwich.T) / 2


class ScoreProducts(NamedTuple):
    """Σ u u′ over a run of time points, kept so that runs add up even if cut inside a point."""

    total: np.ndarray  # (P, P)
    first: np.ndarray  # (P,): the score of the first time point
    last: np.ndarray
    first_point: int
    last_point: int

    @classmethod
    def of(cls, points: np.ndarray, scores: np.ndarray) -> "ScoreProducts":
        ends = scores[0].copy(), scores[-1].copy()
        return cls(scores.T @ scores, *ends, int(points[0]), int(points[-1]))

    def then(self, later: "ScoreProducts") -> "ScoreProducts":
        total, first, last = self.total + later.total, self.first, later.last
        if self.last_point == later.first_point:
            cross = np.outer(self.last, later.first)
            total, joined = total + cross + cross.T, self.last + later.first
            first = joined if self.first_point == self.last_point else first
            last = joined if later.first_point == later.last_point else last
        return ScoreProducts(total, first, last, self.first_point, later.last_point)


def meats_of_time_points(scores: np.ndarray, blocks: int, n_points: int) -> dict[str, Meat]:
    """Both meats, from the scores of `n_points` time points and perhaps of a last wait."""
    numbers = np.minimum(np.arange(len(scores)), n_points - 1)
    over_blocks = Meat.over_blocks(scores, numbers * blocks // max(n_points, 1))
    if over_blocks is None:
        return {}
    return {"robust": Meat(scores.T @ scores), "blocks": over_blocks}


def with_errors(
    estimates: Estimates, meats: dict[str, Meat], se: str, prior: Quadratic | None
) -> Estimates:
    """The estimates with the standard errors `se` in place of the model's, and all types listed."""
    covariances = {name: meat.around(estimates.covariance, prior) for name, meat in meats.items()}
    known = {"model": {"se": estimates.se.tolist(), "df": None}}
    for name, covariance in covariances.items():
        errors = np.sqrt(np.maximum(np.diag(covariance), 0))
        if (errors > 0).all():
            known[name] = {"se": errors.tolist(), "df": meats[name].df}
    warnings = [*estimates.warnings, *_comparison(known, se)]
    if se == "blocks" and se in known:
        warnings += _slow_drift(estimates, meats[se])
    estimates = replace(estimates, standard_errors=known, warnings=warnings)
    if se == "model" or se not in known:
        return estimates
    return replace(estimates, covariance=covariances[se], se_type=se, df=meats[se].df)


def _slow_drift(estimates: Estimates, meat: Meat) -> list[str]:
    """Blocks are taken to be independent. Warns if their scores are autocorrelated."""
    assert meat.scores is not None
    pulls = meat.scores @ estimates.covariance
    pulls -= pulls.mean(axis=0)
    correlations = (pulls[1:] * pulls[:-1]).sum(axis=0) / np.maximum((pulls**2).sum(axis=0), 1e-300)
    # Independent blocks give correlations with a standard deviation of 1 / √blocks.
    slow = chosen(estimates.names, correlations > 3 / np.sqrt(len(pulls)))
    if not slow:
        return []
    return [
        f"The blocks' scores are autocorrelated for {', '.join(slow)}: these effects drift more "
        "slowly than a block is long, so even the block errors are too small. Use fewer blocks, "
        f"such as {max(len(pulls) // 6, 2)}."
    ]


def _comparison(known: dict[str, Any], se: str) -> list[str]:
    """What a reader should know of how the types of standard error compare."""
    if se not in known:
        return [
            f"These are the model's standard errors: se={se!r} needs at least two blocks or time "
            "points, and so more events or batches."
        ]
    return differing_errors(known, se)


def with_covariance(known: NetworkLikelihood, meats: dict[str, Meat], se: str) -> NetworkLikelihood:
    """The network with the same estimate and the sandwich `se` as its covariance, if it has one.

    Blocks that are no more than the coefficients give a singular sandwich. Its standard errors
    then go with the model's correlations.
    """
    if se not in meats or _singular(known.quadratic.information):
        return known
    estimate, model = known.quadratic.moments()
    covariance = meats[se].around(model)
    if not (np.diag(covariance) > 0).all():
        return known
    ratios = np.sqrt(np.diag(covariance) / np.diag(model))
    if _singular(covariance):
        covariance = model * np.outer(ratios, ratios)
    information = covariance_of(covariance)
    quadratic = Quadratic(information, information @ estimate)
    return replace(known, quadratic=quadratic, se_type=se, se_ratio=float(np.median(ratios)))


def _singular(matrix: np.ndarray) -> bool:
    scale = np.sqrt(np.maximum(np.diag(matrix), 1e-150))
    return bool(np.linalg.eigvalsh(matrix / np.outer(scale, scale))[0] < 1e-9)
