"""The options of a multilevel fit, checked before any network is fitted."""

import math
import secrets
from collections.abc import Iterable
from numbers import Real
from typing import Any, NamedTuple

from remstream.errors import InputError, TooLargeError, suggest
from remstream.model.model import whole_number

METHODS = ("reml", "ml", "bayes")
MAX_CHAINS = 64
MIN_DRAWS = 20
MAX_DRAWS = 1_000_000
MAX_STORED_VALUES = 500_000_000


class MultilevelOptions(NamedTuple):
    method: str
    random: Any  # once checked, a list of names
    seed: Any  # once checked, a whole number
    chains: int
    draws: int
    eta: float
    d: float

    def checked(self, names: list[str], n_networks: int) -> "MultilevelOptions":
        """These options as given by a user, with `random` and `seed` filled in."""
        if self.method not in METHODS:
            hint = suggest(str(self.method), METHODS)
            raise InputError(f"Unknown method {self.method!r}. {hint}Use {', '.join(METHODS)}.")
        seed = secrets.randbits(32) if self.seed is None else self.seed
        checked = MultilevelOptions(
            self.method,
            random_names(self.random, names),
            whole_number("seed", seed, 0, 2**63 - 1),
            whole_number("chains", self.chains, 1, MAX_CHAINS),
            whole_number("draws", self.draws, MIN_DRAWS, MAX_DRAWS),
            _positive("eta", self.eta),
            _positive("d", self.d),
        )
        stored = checked.chains * checked.draws * len(names) * (n_networks + len(names))
        if self.method == "bayes" and stored > MAX_STORED_VALUES:
            raise TooLargeError(
                f"{self.chains} chains of {self.draws:,} draws of these networks would take "
                f"{stored * 8e-9:,.1f} GB; the limit is {MAX_STORED_VALUES * 8e-9:.0f} GB. "
                "Ask for fewer draws."
            )
        return checked


def random_names(random: Any, names: list[str]) -> list[str]:
    """Checks which of the coefficients `names` a user wants to vary between networks."""
    if random is None:
        return names
    if isinstance(random, str):
        random = [random] if random in names else [part.strip() for part in random.split(",")]
    if not isinstance(random, Iterable):
        raise InputError(f"random is {random!r}; expected a list of coefficient names.")
    wanted = [name for name in random if name != ""]
    for name in wanted:
        if name not in names:
            raise InputError(
                f"{name!r} cannot be random, as it is not a coefficient. "
                f"{suggest(str(name), names)}The coefficients are {', '.join(names)}."
            )
    return wanted


def _positive(name: str, value: Any) -> float:
    if not (isinstance(value, Real) and 0 < float(value) < math.inf):
        raise InputError(f"{name} is {value!r}; expected a positive number.")
    return float(value)
