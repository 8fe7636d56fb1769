"""Index arithmetic that the reader and the engine share."""

import numpy as np


def group_positions(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For groups of these sizes laid end to end: each item's group, and its place in it."""
    groups = np.repeat(np.arange(len(counts)), counts)
    return groups, np.arange(len(groups)) - (np.cumsum(counts) - counts)[groups]


def alike(columns: list[np.ndarray]) -> np.ndarray:
    """For each row, the position of the first row that equals it in all columns."""
    order = np.lexsort(columns)
    opens = np.ones(len(order), bool)
    opens[1:] = np.any([column[order[1:]] != column[order[:-1]] for column in columns], axis=0)
    first = np.empty(len(order), np.int64)
    first[order] = order[opens][np.cumsum(opens) - 1]
    return first
