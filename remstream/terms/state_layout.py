"""Which row of the state, and which column of the clock, holds what."""

import math
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np

from remstream.covariates import Changes, Covariates
from remstream.kernels.network import MARKED_IN
from remstream.terms.memory import Memory

_PATH_SHAPES = {  # see kernels/paths.py
    "chain": (True, False, 2),
    "shared receiver": (True, True, 2),
    "shared sender": (False, False, 2),
    "four-cycle": (False, False, 3),
}


class RowAllocator:
    """Hands out rows by key, on first use. A key is its kind followed by its details."""

    def __init__(self, reserved: int = 0) -> None:
        self._rows: dict[tuple[Hashable, ...], int] = {}
        self.blank = [0.0] * reserved  # what each row holds before any event

    def __call__(self, *key: Hashable, count: int = 1, blank: float = 0.0) -> int:
        if key not in self._rows:
            self._rows[key] = len(self.blank)
            self.blank += [blank] * count
        return self._rows[key]

    def each(self, kind: str) -> Iterator[tuple[Any, ...]]:
        """The row and the details of every key of one kind."""
        return ((row, *key[1:]) for key, row in self._rows.items() if key[0] == kind)

    def filled(self, length: int) -> np.ndarray:
        return np.repeat(np.array(self.blank)[:, None], length, axis=1)


class StateLayout:
    """Programs ask for what they read; the updates then keeps exactly that up to date."""

    def __init__(self, tracks_paths: bool) -> None:
        self.tracks_paths = tracks_paths  # if not, paths are counted for each dyad asked about
        self.cells = RowAllocator()
        self.actors = RowAllocator(reserved=MARKED_IN + 1)
        self.clock = RowAllocator()
        self._rules: list[tuple[int, ...]] = []

    def weights(self, memory: Memory) -> int:
        """The cells' row of remembered weights; the next row counts their events."""
        self.degrees(memory)
        if memory.decays:
            self.clock("fade", memory)
        return self.cells("weight", memory, count=2)

    def degrees(self, memory: Memory) -> int:
        """The actors' rows of weight sent, events sent, weight received and events received."""
        return self.actors("degree", memory, count=4)

    def last_time(self, detail: str = "") -> int:
        """When a dyad last occurred, or an actor last sent ("out") or received ("in")."""
        return (self.actors if detail else self.cells)("time", detail, blank=-math.inf)

    def path_rule(self, memory: Memory, shape: str, unique: bool) -> int:
        target = self.cells("paths", memory, shape, unique) if self.tracks_paths else -1
        rule = (self.weights(memory), target, unique, *_PATH_SHAPES[shape])
        if rule not in self._rules:
            self._rules.append(rule)
        return self._rules.index(rule)

    def fading_rows(self, memory: Memory) -> list[tuple[int, int]]:
        """The rows that decay, each as a cell row and an actor row of which one is -1."""
        paths = [row for row, fading, *_ in self.cells.each("paths") if fading == memory]
        cells = [(row, -1) for row in (self.weights(memory), *paths)]
        return [*cells, (-1, self.degrees(memory)), (-1, self.degrees(memory) + 2)]

    def attributes(self, covariates: Covariates) -> Iterator[tuple[int, Changes]]:
        """Each row of actor attributes, with the values it takes."""
        for row, name, of, level, centred in self.actors.each("attribute"):
            changes = covariates.actor_attribute(name, of)
            values = (
                changes.values if level is None else changes.values == changes.levels.index(level)
            )
            yield row, changes._replace(values=values - float(values[0]) * centred)

    @property
    def rules(self) -> np.ndarray:
        return np.array(self._rules, np.int64).reshape(-1, 6)
