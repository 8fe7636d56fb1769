"""How well coefficients from before a batch foresee it."""

import numpy as np

from remstream.documents import Document
from remstream.engine.likelihood.controls import Box
from remstream.engine.likelihood.full_riskset import BatchLikelihood
from remstream.engine.likelihood.sampling import SECONDS_PER_VALUE, Sets, draw_rows, event_sets
from remstream.kernels.codes import RATE_ONLY

RIVALS = 99
TOP = 0.05
FEWEST_RANKED = 50


def score_batch(chunk: BatchLikelihood, beta: np.ndarray, baseline_only: np.ndarray) -> Document:
    """Costs a pass without derivatives, and a look at some rivals of some events."""
    summary = chunk.summary
    if chunk.batch.model.sample:
        null = chunk.evaluate(baseline_only).loglik
    else:
        null = summary.null_loglik(baseline_only[0] if chunk.temporal else None)
    gain = (chunk.evaluate(beta, order=RATE_ONLY).loglik - null) / summary.n_modelled
    return {
        "gain": float(gain) if np.isfinite(gain) else None,
        "top_share": _top_share(chunk, beta),
    }


def _top_share(chunk: BatchLikelihood, beta: np.ndarray) -> float:
    """The share of events that rank in the top 5% of their rivals. Equal rates share the places."""
    box = Box(chunk.batch)
    sets = event_sets(chunk.batch, np.round(RIVALS * box.draws_per_hit).astype(int))
    affordable = chunk.summary.seconds / 3 / (SECONDS_PER_VALUE * RIVALS * len(beta))
    stride = max(1, int(len(sets.steps) / max(affordable, FEWEST_RANKED)))
    shares = []
    for rows in draw_rows(chunk, box, Sets(*(column[::stride] for column in sets))):
        predictor = np.einsum("p,pn->n", beta, rows.values)
        lead = predictor - predictor[rows.starts][rows.sets]
        above, level, everyone = (
            np.add.reduceat(rows.weights * which, rows.starts)
            for which in (lead > 1e-9, np.abs(lead) <= 1e-9, 1)
        )
        shares.append(np.clip((TOP * everyone - above) / level, 0, 1))
    return float(np.concatenate(shares).mean())
