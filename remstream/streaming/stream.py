"""A model that stays current as batches of events arrive."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from remstream.errors import InputError, suggest
from remstream.estimation.prior import Prior
from remstream.estimation.quadratic import NetworkLikelihood, Quadratic
from remstream.events import Events, Moment
from remstream.history import History
from remstream.model.model import Model
from remstream.progress import Progress, silent
from remstream.results import BatchEstimates, Result, result_of
from remstream.streaming import serialization
from remstream.streaming.state import PooledState, Rule, StreamState

POOLINGS = ("fixed", "bayes", "sequential")


class Stream:
    """Fits each batch against the whole history before it, and pools the fits.

    docs/pooling.md explains `pooling`, `prior` and `discount`. `quality` scores each batch with
    the estimates from before it. `keep_history` keeps every batch's estimates, for `.plot()`.
    """

    def __init__(
        self,
        model: Model,
        *,
        pooling: str = "fixed",
        prior: Prior | dict[str, Any] | None = None,
        discount: float = 1.0,
        quality: bool = False,
        keep_history: bool = True,
    ) -> None:
        prior = prior if prior is None or isinstance(prior, Prior) else Prior.from_dict(prior)
        _check(model, pooling, prior, discount)
        model.covariates.refuse_conflicts()
        self.model = model
        self._rules = {}
        all_names = [name for names in model.names.values() for name in names]
        for side, names in model.names.items():
            normal = prior.quadratic(names, all_names) if prior else Quadratic.zero(len(names))
            self._rules[side] = Rule(pooling, float(discount), bool(quality), normal)
        self._options = {
            "pooling": pooling,
            "prior": prior and prior.to_dict(),
            "discount": float(discount),
            "quality": bool(quality),
            "keep_history": bool(keep_history),
        }
        self._state = StreamState(
            History(),
            {side: PooledState.none(len(names)) for side, names in model.names.items()},
            {side: [] for side in model.names},
            0,
        )

    @property
    def n_events(self) -> int:
        """How many events the stream has taken, those still waiting included."""
        return self._state.history.n_events

    @property
    def last(self) -> Moment | None:
        return self._state.history.last

    def update(self, events: Any, progress: Progress = silent) -> dict[str, BatchEstimates]:
        """Takes one batch, and says what it did to each side. An error changes nothing."""
        return self.pool_batch(self.model.read(events), None, progress)

    def pool_batch(
        self, events: Events, end: Moment | None, progress: Progress
    ) -> dict[str, BatchEstimates]:
        """`update` for events that the model has read, with an optional end of observation."""
        # numba loads here, so that a process which only reads streams never waits for it.
        from remstream.engine.likelihood.total import Batch
        from remstream.engine.likelihood.warmup import warm_up
        from remstream.streaming.pooling import update

        if not len(events):
            raise InputError("The batch has no events. Send at least one.")
        history, posteriors, records, n_batches = self._state
        events = history.follow(events)
        warm_up(progress)
        posteriors, outcomes = dict(posteriors), {}
        for side, design in self.model.designs.items():
            batch, rule = Batch(self.model, design, history, events, end), self._rules[side]
            posteriors[side], status, own, note, quality = update(
                posteriors[side], rule, batch, progress
            )
            pooled = None
            if posteriors[side].started:
                estimate, covariance = posteriors[side].moments(rule)
                pooled = np.array([estimate, np.sqrt(np.diag(covariance))])
            span = events.moment(0).plain(), events.moment(-1).plain()
            outcomes[side] = BatchEstimates(
                n_batches + 1, len(events), *span, status, design.names, own, pooled, note, quality
            )
        history = history.after(events, self.model)
        if self._options["keep_history"]:
            for side, outcome in outcomes.items():
                records[side].append(outcome)
        self._state = StreamState(history, posteriors, records, n_batches + 1)
        return outcomes

    def estimates(self) -> Result:
        """The pooled estimates. Before the first fit they are empty, and `reason` says why."""
        state, sides = self._state, {}
        for side, design in self.model.designs.items():
            posterior, rule = state.posteriors[side], self._rules[side]
            sides[side] = posterior.estimates(design, rule, self.n_events, state.n_batches)
            sides[side].sample = self.model.sample
            sides[side].history = list(state.records[side])
        return result_of(sides)

    def plot(self, *args: Any, **options: Any) -> Any:
        return self.estimates().plot(*args, **options)

    def amend(self, actors: Any = None, ties: Any = None) -> None:
        """Adds rows on actors or ties: entries, exits and new values, from after the last event."""
        self.model = self.model.amended(actors, ties, self.last)

    def quadratics(self) -> dict[str, NetworkLikelihood]:
        """What the events say of each side's coefficients, prior aside, even while they wait."""
        quadratics = {}
        for side, design in self.model.designs.items():
            posterior = self._state.posteriors[side]
            if posterior.waiting and posterior.waiting.known:
                quadratics[side] = posterior.waiting.known
            elif posterior.waiting:
                from remstream.estimation.mle import likelihood_of, quadratic_of

                history, events = posterior.waiting[:2]
                likelihood = likelihood_of(self.model, design, events, history)
                quadratics[side] = quadratic_of(likelihood, self.n_events)
            elif posterior.started:
                quadratics[side] = NetworkLikelihood(
                    design.names, posterior.likelihood, self.n_events
                )
            else:
                quadratics[side] = NetworkLikelihood.empty(design.names)
        return quadratics

    def to_bytes(self, with_model: bool = True) -> bytes:
        model = self.model.to_dict() if with_model else None
        return serialization.write(self._state, model=model, options=self._options)

    @classmethod
    def from_bytes(cls, data: bytes, model: Model | None = None) -> "Stream":
        """`model` stands in for the saved one, which it must equal but for amendments."""
        contents = serialization.read(data)
        if model is None and contents["model"] is None:
            raise InputError("This stream was saved without its model. Give the model too.")
        stream = cls(model or Model.from_dict(contents["model"] or {}), **contents["options"])
        stream._state = contents["state"]
        return stream

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the stream to a file. An interruption leaves the old file whole."""
        target = Path(path)
        draft = target.with_name(f".{target.name}.{os.getpid()}.part")
        try:
            with draft.open("wb") as file:
                file.write(self.to_bytes())
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Stream":
        return cls.from_bytes(Path(path).read_bytes())

    def __repr__(self) -> str:
        return f"Stream({self.model!r}, {self.n_events} events, {self._state.n_batches} batches)"


def _check(model: Model, pooling: str, prior: Prior | None, discount: float) -> None:
    if pooling not in POOLINGS:
        hint = suggest(str(pooling), POOLINGS)
        raise InputError(f"Unknown pooling {pooling!r}. {hint}Use {', '.join(POOLINGS)}.")
    if prior is not None and pooling == "fixed":
        raise InputError("Fixed pooling takes no prior. Use bayes or sequential pooling.")
    if isinstance(discount, bool) or not isinstance(discount, int | float) or not 0 < discount <= 1:
        raise InputError(f"discount is {discount!r}; expected a number above 0 and at most 1.")
    if model.riskset == "active":
        raise InputError(
            "A stream cannot know which dyads will be active. List them under dyads, or use the "
            "full or the growing risk set."
        )
    if model.riskset == "full" and model.growing:
        raise InputError("A stream with the full risk set needs its actors. Give them.")
