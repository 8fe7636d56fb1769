"""The state that statistics read: which row holds what, and the rules that keep it up to date.

Terms ask here for what they need. Fitting and simulation then follow the same rules, the one for a
whole batch at once and the other event by event.
"""

from collections.abc import Callable, Hashable
from enum import Enum, auto
from typing import NamedTuple, Protocol

import numpy as np

from remstream.covariates import Changes, Covariates
from remstream.kernels import codes
from remstream.terms.memory import Memory

NO_ROW = -1


class RowAllocator:
    """Hands out rows by key, on first use."""

    def __init__(self, reserved: int = 0) -> None:
        self._rows: dict[tuple[Hashable, ...], int] = {}
        self.blank = [0.0] * reserved  # what each row holds before any event

    def __len__(self) -> int:
        return len(self.blank)

    def __call__(self, *key: Hashable, count: int = 1, blank: float = 0.0) -> int:
        if key not in self._rows:
            self._rows[key] = len(self.blank)
            self.blank += [blank] * count
        return self._rows[key]

    def filled(self, length: int) -> np.ndarray:
        return np.repeat(np.array(self.blank)[:, None], length, axis=1)


class Value(Enum):
    """What an event brings to the state."""

    WEIGHT = auto()  # added while `memory` holds the event
    MARK = auto()  # 1 for each distinct dyad, added for the next time point only
    TIME = auto()
    TIME_POINT = auto()  # its number


class UpdateRule(NamedTuple):
    """What each event of a type, or of any type, does to the state."""

    operation: int  # see kernels/codes.py
    dyad_row: int
    actor_row: int
    value: Value
    type: str | None = None
    memory: Memory = Memory()


class Times(NamedTuple):
    """What all dyads have in common at some steps."""

    elapsed: np.ndarray  # in time units, on the scale of Value.TIME
    n_receivers: np.ndarray  # how many a sender can choose from, lists of dyads aside
    has_previous: np.ndarray  # whether any time point came before


class Tabled(Protocol):
    """A statistic whose values come from a user's table."""

    def changes(self, covariates: Covariates) -> Changes: ...


class Dated(Protocol):
    """A statistic whose values come from the calendar."""

    def values_at(self, times: np.ndarray, timezone: str | None) -> np.ndarray: ...


class StateLayout:
    """The rows of the state, which are by dyad or by actor, and the columns of the clock."""

    def __init__(self, keeps_paths: bool) -> None:
        self.keeps_paths = keeps_paths  # if not, paths are counted for each dyad asked about
        self.dyads = RowAllocator()
        self.actors = RowAllocator(reserved=codes.MARKED_IN + 1)
        self.clock = RowAllocator()
        self.update_rules: list[UpdateRule] = []
        self.actor_attributes: dict[int, Tabled] = {}  # by row
        self.tie_attributes: dict[int, Tabled] = {}
        self.compared_rows: set[int] = set()  # the attributes of which terms read both actors'
        self.calendar: dict[int, Dated] = {}  # by column
        self.timers: dict[int, Callable[[Times], np.ndarray]] = {}
        self.scales: dict[Hashable, int] = {}  # the 'std' statistics inside arithmetic
        self._decaying: dict[Memory, set[tuple[int, int]]] = {}
        self._path_rules: list[tuple[int, ...]] = []

    def on_event(self, rule: UpdateRule) -> None:
        if rule not in self.update_rules:
            self.update_rules.append(rule)

    def timer(self, values: Callable[[Times], np.ndarray]) -> int:
        """The clock's column for a number that all dyads share."""
        self.timers[self.clock(values)] = values
        return self.clock(values)

    def scale_columns(self, statistic: Hashable) -> int:
        """The clock's column for the slope that standardises a statistic; its intercept is next."""
        return self.scales.setdefault(statistic, self.clock("scale", statistic, count=2))

    def decays(self, memory: Memory, dyad_row: int = NO_ROW, actor_row: int = NO_ROW) -> None:
        """Notes a row that holds weights, and so must be rescaled if this memory decays."""
        if memory.decays:
            self.decay_column(memory)
            self._decaying.setdefault(memory, set()).add((dyad_row, actor_row))

    def decay_column(self, memory: Memory) -> int:
        """The clock's column for the factor by which stored weights have decayed."""
        return self.clock("decay", memory, blank=1.0)

    @property
    def decaying(self) -> dict[Memory, list[tuple[int, int]]]:
        return {memory: sorted(rows) for memory, rows in self._decaying.items()}

    def path_rule(self, *fields: int) -> int:
        """The number of a rule for counting paths; kernels/codes.py lists the fields."""
        if fields not in self._path_rules:
            self._path_rules.append(fields)
        return self._path_rules.index(fields)

    @property
    def path_rules(self) -> np.ndarray:
        return np.array(self._path_rules, np.int64).reshape(-1, 6)

    @property
    def needs_link(self) -> np.ndarray:
        """For each of the dyads' rows: whether it is blank until the actors have had an event."""
        others = {*self.tie_attributes, *(rule[codes.TARGET] for rule in self._path_rules)}
        return np.array([row not in others for row in range(len(self.dyads))], bool)

    @property
    def marks_events(self) -> bool:
        return any(rule.value is Value.MARK for rule in self.update_rules)
