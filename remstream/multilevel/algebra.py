"""Linear algebra on stacks of small matrices, over any leading axes."""

import numpy as np

NEGLIGIBLE = 1e-10
"""Eigenvalues below this, of a matrix scaled to a unit diagonal, are rounding error."""


def square_roots(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each J: A with A'A = J, B with B'B its generalised inverse, and which coefficients lie
    partly in its null space. Scaling first makes the rank independent of the statistics' units.
    """
    diagonal = np.diagonal(matrices, axis1=-2, axis2=-1)
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))[..., None, :]
    values, vectors = np.linalg.eigh(matrices / (scale * scale.mT))
    kept = (values > NEGLIGIBLE)[..., None]
    lengths = np.sqrt(values.clip(NEGLIGIBLE))[..., None]
    undetermined = (~kept * vectors.mT**2).sum(axis=-2) > 1e-6
    return kept * vectors.mT * lengths * scale, kept * vectors.mT / lengths / scale, undetermined


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


def invert_lower(lower: np.ndarray) -> np.ndarray:
    """Inverts many triangular matrices at once, which numpy and scipy only do one by one."""
    inverse = np.zeros_like(lower)
    for i in range(lower.shape[-1]):
        inverse[..., i, i] = 1 / lower[..., i, i]
        row = lower[..., i, None, :i] @ inverse[..., :i, :i]
        inverse[..., i, :i] = row[..., 0, :] * -inverse[..., i, i, None]
    return inverse


def diagonal(vectors: np.ndarray) -> np.ndarray:
    return vectors[..., None] * np.eye(vectors.shape[-1])


def outer(vectors: np.ndarray) -> np.ndarray:
    return vectors[..., :, None] * vectors[..., None, :]
