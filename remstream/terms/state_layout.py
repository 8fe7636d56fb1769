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
LONGEST_GAP = 64
"""In half-lives. Beside a new weight, one that has decayed for so long is lost in rounding."""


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
    RUNNING = auto()  # 1, added from its start until its end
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
    relative: bool = False  # whether only the ratios of decayed weights matter, as under 'std'
    loops_only: bool = False


class Rise(Enum):
    """What sets the time since back to 0."""

    EVENT = auto()  # of the dyad
    PATH = auto()  # a new one between the dyad's actors
    START = auto()  # of an event of the dyad
    SENT = auto()  # by the actor
    RECEIVED = auto()
    EITHER = auto()


class SinceRule(NamedTuple):
    """Keeps a row at the number of breaks that the time since its last rise has passed.

    Before any rise the row is infinite.
    """

    operation: int
    dyad_row: int
    actor_row: int
    rise: Rise
    breaks: tuple[float, ...]  # in time units
    type: str | None = None
    unique: bool = False  # whether only a dyad's first event counts
    outward: tuple[bool, bool] = (True, True)  # whether each leg of a path points away from its end


class Clock(NamedTuple):
    """What all dyads have in common at some steps."""

    elapsed: np.ndarray  # in time units, on the scale of Value.TIME
    n_receivers: np.ndarray  # how many a sender can choose from, apart from its extra receivers
    has_previous: np.ndarray  # whether any event has entered the history


class Tabled(Protocol):
    """A statistic whose values come from a user's table."""

    def changes(self, covariates: Covariates) -> Changes: ...


class Dated(Protocol):
    """A statistic whose values come from the calendar."""

    def values_at(self, times: np.ndarray, timezone: str | None) -> np.ndarray: ...


class StateLayout:
    """The rows of the state, which are by dyad or by actor, and the columns of the clock."""

    def __init__(self, keeps_paths: bool, loops: bool) -> None:
        self.loops = loops  # whether an actor can be its own receiver
        self.keeps_paths = keeps_paths  # if not, paths are counted for each dyad asked about
        self.dyads = RowAllocator()
        self.actors = RowAllocator(reserved=codes.MARKED_IN + 1)
        self.clock = RowAllocator()
        self.update_rules: list[UpdateRule] = []
        self.since_rules: list[SinceRule] = []
        self.unlinked_rows: set[int] = set()  # of dyads, which need no event to have a value there
        self.loop_row: int | None = None  # 1 for the dyad from an actor to itself
        self.extra_receivers_row: int | None = None  # how many more a sender has than is usual
        self.actor_attributes: dict[int, Tabled] = {}  # by row
        self.tie_attributes: dict[int, Tabled] = {}
        self.compared_rows: set[int] = set()  # the attributes of which terms read both actors'
        self.calendar: dict[int, Dated] = {}  # by column
        self.periods: dict[int, np.ndarray] = {}  # the breaks of time(), by column
        self.timers: dict[int, Callable[[Clock], np.ndarray]] = {}
        self.scales: dict[Hashable, int] = {}  # the 'std' statistics inside arithmetic
        # For each decaying rule: the rows of dyads and of actors, and the power of the decay there.
        self.decaying: dict[UpdateRule, dict[tuple[int, int, int], None]] = {}
        self._path_rules: list[tuple[int, ...]] = []

    def on_event(self, rule: UpdateRule) -> None:
        if rule not in self.update_rules:
            self.update_rules.append(rule)

    def on_rise(self, rule: SinceRule) -> None:
        if rule not in self.since_rules:
            self.since_rules.append(rule)

    def timer(self, values: Callable[[Clock], np.ndarray]) -> int:
        """The clock's column for a number that all dyads share."""
        self.timers[self.clock(values)] = values
        return self.clock(values)

    def scale_columns(self, statistic: Hashable) -> int:
        """The clock's column for the slope that standardises a statistic; its intercept is next."""
        return self.scales.setdefault(statistic, self.clock("scale", statistic, count=2))

    def decays(
        self, rule: UpdateRule, dyad_row: int = NO_ROW, actor_row: int = NO_ROW, power: int = 1
    ) -> None:
        """Notes a row that holds a rule's weights, and so must be rescaled if those decay."""
        if rule.memory.decays:
            self.decay_column(rule)
            self.decaying.setdefault(rule, {})[dyad_row, actor_row, power] = None

    def decay_column(self, rule: UpdateRule) -> int:
        """The clock's column for the factor by which a rule's stored weights have decayed."""
        return self.clock("decay", rule, blank=1.0)

    def path_rule(self, *fields: int) -> int:
        """The number of a rule for counting paths; kernels/codes.py lists the fields."""
        if fields not in self._path_rules:
            self._path_rules.append(fields)
        return self._path_rules.index(fields)

    @property
    def path_rules(self) -> np.ndarray:
        return np.array(self._path_rules, np.int64).reshape(-1, codes.N_PATH_FIELDS)

    @property
    def needs_link(self) -> np.ndarray:
        """For each of the dyads' rows: whether it is blank until the actors have had an event."""
        return np.array([row not in self.unlinked_rows for row in range(len(self.dyads))], bool)

    @property
    def marks_events(self) -> bool:
        return any(rule.value is Value.MARK for rule in self.update_rules)
