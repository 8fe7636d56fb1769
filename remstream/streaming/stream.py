"""A model that stays current as batches of events arrive."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import accumulate, zip_longest
from pathlib import Path
from typing import TYPE_CHECKING, Any

from remstream.errors import InputError
from remstream.estimation.annotation import annotate, definitions_of, describe
from remstream.estimation.prior import Prior, priors_by_side
from remstream.estimation.quadratic import NetworkLikelihood
from remstream.events import Events, Moment
from remstream.history import History
from remstream.model.model import Model, require_model, whole_number
from remstream.progress import Progress, silent
from remstream.results import BatchEstimates, Result, result_of
from remstream.streaming import pieces, reporting, serialization
from remstream.streaming.changes import USUAL_FALSE_ALARM_RATE
from remstream.streaming.exact.block_likelihoods import BlockLikelihoods
from remstream.streaming.options import StreamOptions, refuse_unfit_model
from remstream.streaming.past import Past, appended, events_after, past_of
from remstream.streaming.state import PooledState, Rule, StreamState
from remstream.streaming.upgrades import with_stored_timing

if TYPE_CHECKING:
    from remstream.assessment.forecasting import Forecaster
    from remstream.assessment.results import Prediction


class Stream:
    """Fits each batch against the whole history before it, and pools the fits.

    Parameters
    ----------
    model : Model
    pooling : {"fixed", "exact", "dynamic", "sequential", "bayes"}
        "exact" stays on the exact fit of all events so far, and is the one to publish. "dynamic"
        follows effects that move. docs/pooling.md compares all five.
    prior : Prior or dict, optional
        For every pooling but "fixed".
    discount : float
        Multiplies the weight of all earlier batches before each new one.
    half_life : float or str, optional
        In place of `discount`: the time, such as 30 or "7d", after which a batch counts half.
    half_life_events : float, optional
        The same, as a number of later events.
    tolerance : float, optional
        How far exact pooling may lie from the exact fit, in standard errors; 0.25 by default.
    se : {"model", "robust", "blocks"}
        The standard errors to report. The last two allow for a wrong model, and need exact pooling.
    blocks : int, optional
        How many blocks of batches `se="blocks"` compares; 30 by default.
    batch_size : int, optional
        Smaller batches count provisionally, and are pooled as one once this many events have come.
    false_alarm_rate : float
        The chance that a test flags a change in effects where there is none.
    quality : bool
        Whether to score each batch with the estimates from before it.
    keep_history : bool
        Whether to keep every batch's estimates, for `plot`.
    past : callable, optional
        For a caller who stores the events anyway: `past(start, stop)` yields those at these
        positions. Without it, exact pooling keeps all events in the stream.

    Examples
    --------
    >>> from remstream import Model, Stream, simulate
    >>> model = Model("~ psABBA()", actors=list("abcde"))
    >>> events = simulate(model, [-3, 1.5], 600, seed=1)
    >>> stream = Stream(model, pooling="exact")
    >>> for batch in events.iter_slices(200):
    ...     _ = stream.update(batch)
    >>> estimates = stream.estimates()
    >>> estimates.n_events, estimates.distance <= 0.25
    (600, True)
    """

    def __init__(
        self,
        model: Model,
        *,
        pooling: str = "fixed",
        prior: Prior | dict[str, Any] | None = None,
        discount: float = 1.0,
        half_life: float | str | None = None,
        half_life_events: float | None = None,
        tolerance: float | None = None,
        se: str = "model",
        blocks: int | None = None,
        batch_size: int | None = None,
        false_alarm_rate: float = USUAL_FALSE_ALARM_RATE,
        quality: bool = False,
        keep_history: bool = True,
        past: Past | None = None,
    ) -> None:
        require_model(model)
        self._options = StreamOptions.checked(
            model,
            pooling=pooling,
            prior=prior,
            discount=discount,
            half_life=half_life,
            half_life_events=half_life_events,
            tolerance=tolerance,
            se=se,
            blocks=blocks,
            batch_size=batch_size,
            false_alarm_rate=false_alarm_rate,
            quality=quality,
            keep_history=keep_history,
        )
        refuse_unfit_model(model)
        self.model, self.past = model, past
        priors = priors_by_side(self._options.prior, model.names)
        self._rules = {side: Rule(self._options, normal) for side, normal in priors.items()}
        self._state = StreamState(
            History(),
            {side: PooledState.none(len(names)) for side, names in model.names.items()},
            {side: [] for side in model.names},
            n_batches=0,
            events=[],
        )
        self._likelihoods = BlockLikelihoods()
        self._forecast: tuple[StreamState, Model, Forecaster] | None = None

    @property
    def n_events(self) -> int:
        """How many events the stream has taken, those still waiting included."""
        return self._state.history.n_events

    @property
    def n_provisional(self) -> int:
        """How many events have gathered since the last batch that was pooled by the rule."""
        posteriors = self._state.posteriors.values()
        return min(len(each.waiting.events) if each.waiting else 0 for each in posteriors)

    @property
    def last(self) -> Moment | None:
        """The time of the latest event."""
        return self._state.history.last

    @property
    def caught_up(self) -> bool:
        """Whether exact pooling is within its tolerance. Other poolings always are."""
        return self._side_behind(self._state) is None

    @property
    def cached_bytes(self) -> int:
        """About how much memory exact pooling holds only to be faster."""
        return self._likelihoods.n_bytes

    def update(
        self,
        events: Any,
        progress: Progress = silent,
        *,
        provisional: bool | None = None,
        catch_up: bool = True,
    ) -> dict[str, BatchEstimates]:
        """Takes one batch. An error changes nothing.

        Parameters
        ----------
        events : path, frame or list of dicts
            None may be older than the last batch.
        progress : callable, optional
            Called with what is being done, how much of it is done, and the total if known.
        provisional : bool, optional
            Whether the batch counts only provisionally, until one that does not pools all the
            gathered events as one. By default the stream's `batch_size` decides.
        catch_up : bool
            With False, exact pooling returns at once and leaves the rest to `catch_up`.

        Returns
        -------
        dict of BatchEstimates
            What the batch did to each side: "tie", or "sender" and "receiver".

        Examples
        --------
        >>> from remstream import Model, Stream, simulate
        >>> model = Model("~ psABBA()", actors=list("abcde"))
        >>> events = simulate(model, [-3, 1.5], 400, seed=1)
        >>> stream = Stream(model, batch_size=200)
        >>> [stream.update(batch)["tie"].status for batch in events.iter_slices(100)]
        ['provisional', 'pooled', 'provisional', 'pooled']
        """
        running = self._state.history.running(self.model) if self.model.has_durations else None
        batch = self.model.read(events, self.last, running)
        for warning in () if isinstance(events, Events) else batch.warnings:
            warnings.warn(warning, stacklevel=2)
        return self.pool_batch(batch, None, progress, provisional=provisional, catch_up=catch_up)

    def pool_batch(
        self,
        events: Events,
        end: Moment | None,
        progress: Progress,
        *,
        provisional: bool | None = None,
        catch_up: bool = True,
    ) -> dict[str, BatchEstimates]:
        """`update` for events that the model has read, with an optional end of observation."""
        # numba loads here, so that a process which only reads streams never waits for it.
        from remstream.engine.likelihood.total import Batch
        from remstream.engine.likelihood.warmup import warm_up
        from remstream.streaming.pooling import update

        if not len(events):
            raise InputError("The batch has no events. Send at least one.")
        before = self._state
        events = before.history.follow(events)
        if provisional is None:
            provisional = self.n_provisional + len(events) < (self._options.batch_size or 0)
        warm_up(progress)
        model, posteriors, records = self._with_breaks(events), {}, {}
        for side, design in model.designs.items():
            batch = Batch(model, design, before.history, events, end)
            posteriors[side], records[side] = update(
                before.posteriors[side],
                self._rules[side],
                batch,
                before.n_batches + 1,
                provisional,
                progress,
            )
        keeps_events = self._options.exact and self.past is None
        state = before._replace(
            history=before.history.after(events, self.model),
            posteriors=posteriors,
            n_batches=before.n_batches + 1,
            events=appended(before.events, events) if keeps_events else before.events,
        )
        if model is not self.model and any(each.has_estimates for each in posteriors.values()):
            state = state._replace(formulas=model.formulas)
        if self._options.exact:
            self._likelihoods.checkpoints.offer(before.history)
            self._likelihoods.end = end and (state.history.n_events, end)
        if catch_up:
            try:
                state = self._retaken(state, model, None, progress)
            except BaseException:
                self._likelihoods = BlockLikelihoods()  # it may hold the refused batch
                raise
        outcomes = {
            side: reporting.with_pooled(record, state.posteriors[side], self._rules[side])
            for side, record in records.items()
        }
        if self._options.keep_history:
            for side, outcome in outcomes.items():
                state.records[side].append(outcome)
        self._state, self._forecast = state, None
        if state.formulas:
            self.model = model
        return outcomes

    def _with_breaks(self, events: Events) -> Model:
        """The model with any breaks and knots that it leaves out, chosen from all events so far.

        They are chosen anew with each batch, until one gives an estimate.
        """
        from remstream.estimation.breaks import with_breaks  # loads numba

        if not any(design.unsettled for design in self.model.designs.values()):
            return self.model
        waiting = next(iter(self._state.posteriors.values())).waiting
        so_far = Events.concat([waiting.events, events]) if waiting else events
        model = with_breaks(self.model, so_far, lasting=True)
        priors_by_side(self._options.prior, model.names)  # refuses one on names that are now gone
        return model

    def catch_up(self, progress: Progress = silent, steps: int | None = None) -> bool:
        """Brings exact pooling within its tolerance, after `update(..., catch_up=False)`.

        Parameters
        ----------
        progress : callable, optional
        steps : int, optional
            The most blocks to take again in this call, each for one pass over its events.

        Returns
        -------
        bool
            Whether the stream has caught up.

        Examples
        --------
        >>> from remstream import Model, Stream, simulate
        >>> model = Model("~ psABBA()", actors=list("abcde"))
        >>> stream = Stream(model, pooling="exact", tolerance=0.01)
        >>> for batch in simulate(model, [-3, 1.5], 600, seed=1).iter_slices(200):
        ...     _ = stream.update(batch, catch_up=False)
        >>> stream.caught_up, stream.catch_up()
        (False, True)
        """
        steps = None if steps is None else whole_number("steps", steps, 1, 2**62)
        state = self._retaken(self._state, self.model, steps, progress)
        for side, records in state.records.items():
            if records and state is not self._state:
                records[-1] = reporting.with_pooled(
                    records[-1], state.posteriors[side], self._rules[side]
                )
        self._state = state
        return self.caught_up

    def _side_behind(self, state: StreamState) -> str | None:
        behind = (s for s, rule in self._rules.items() if not state.posteriors[s].caught_up(rule))
        return next(behind, None)

    def _retaken(
        self, state: StreamState, model: Model, steps: int | None, progress: Progress
    ) -> StreamState:
        """The state once it has caught up, or after so many steps towards that."""
        n_steps = 0
        while n_steps != steps and (side := self._side_behind(state)):
            from remstream.engine.likelihood.warmup import warm_up
            from remstream.streaming.exact.catching_up import step

            warm_up(progress)
            progress("Catching up", n_steps, None)
            past = self.past or past_of(state.events)
            likelihood_of = partial(self._likelihoods.of, model, model.designs[side], past)
            posterior = step(state.posteriors[side], self._rules[side], likelihood_of, progress)
            state = state._replace(posteriors=state.posteriors | {side: posterior})
            n_steps += 1
        return state

    def estimates(self) -> Result:
        """The pooled estimates. Before the first fit they are empty, and `reason` says why.

        Returns
        -------
        Estimates or ActorEstimates

        Examples
        --------
        >>> from remstream import Model, Stream
        >>> Stream(Model("~ inertia()")).estimates().reason
        'No events have been fitted yet.'
        """
        state, sides = self._state, {}
        data, doubts = reporting.what_was_read(self.model, state.history)
        for side, design in self.model.designs.items():
            posterior, rule = state.posteriors[side], self._rules[side]
            estimates = reporting.estimates_of(
                posterior, rule, design, self.n_events, state.n_batches
            )
            describe(estimates, self.model, design, data)
            estimates.warnings[:0] = [*reporting.older_rules(self.model, state), *doubts]
            estimates.history = reporting.history_of(state.records[side], rule)
            sides[side] = annotate(estimates, self.model, design)
        return result_of(sides)

    def predict(
        self, top: int = 10, sender: str | None = None, at: Any = None, candidates: Any = None
    ) -> "Prediction":
        """The likeliest next events, or the scores of given ones, by the current estimates.

        Parameters
        ----------
        top : int
            How many to list.
        sender : str, optional
            Lists only this sender's events, with probabilities among those.
        at : number or date-time, optional
            A later time at which to read windows, recency and the calendar.
        candidates : path, frame or list of dicts, optional
            Events to score, each on the history before its time. Only a stream that keeps its
            events, as under exact pooling, can score those older than its last.

        Returns
        -------
        Prediction

        Examples
        --------
        >>> from remstream import Model, Stream, simulate
        >>> model = Model("~ psABBA()", actors=list("abcde"))
        >>> events = simulate(model, [-3, 1.5], 200, seed=1)
        >>> stream = Stream(model)
        >>> _ = stream.update(events)
        >>> stream.predict(top=1).to_dict()["events"][0]["sender"] == events["receiver"][-1]
        True
        """
        from remstream.assessment.forecasting import Forecaster, checked_candidates  # loads numba

        state, kept = self._state, self._forecast
        if kept is None or kept[0] is not state or kept[1] is not self.model:
            kept = state, self.model, Forecaster(self.model, state.history, self.estimates())
            self._forecast = kept
        if candidates is None:
            return kept[2].predict(top, sender, at)
        past = self.past or (past_of(state.events) if state.events else None)
        candidates = checked_candidates(self.model, state.history, candidates, sender, at)
        return kept[2].score(candidates, past and past(0, state.history.n_events))

    def plot(self, *args: Any, **options: Any) -> Any:
        """A chart of the estimates; see `Estimates.plot` for the arguments.

        Returns
        -------
        plotly.graph_objects.Figure

        Examples
        --------
        >>> from remstream import Model, Stream, simulate
        >>> model = Model("~ psABBA()", actors=list("abcde"))
        >>> stream = Stream(model)
        >>> _ = stream.update(simulate(model, [-3, 1.5], 200, seed=1))
        >>> figure = stream.plot("history")
        """
        return self.estimates().plot(*args, **options)

    def amend(self, actors: Any = None, ties: Any = None) -> None:
        """Adds rows on actors or ties, which hold from after the last event.

        Parameters
        ----------
        actors, ties : path, frame or list, optional
            Entries, exits and new values, in the form that `Model` takes.

        Examples
        --------
        >>> from remstream import Model, Stream
        >>> stream = Stream(Model("~ inertia()", actors=["ann", "bob"]))
        >>> stream.amend(actors=[{"name": "cy"}])
        >>> stream.update([{"time": 1, "sender": "cy", "receiver": "ann"}])["tie"].n_events
        1
        """
        self.model = self.model.amended(actors, ties, self.last)

    def quadratics(self) -> dict[str, NetworkLikelihood]:
        """What the events say of each side's coefficients, prior aside, even while they wait.

        Returns
        -------
        dict
            For each side, what `pool_networks` takes of one network.

        Examples
        --------
        >>> from remstream import Model, Stream
        >>> Stream(Model("~ inertia()")).quadratics()["tie"].inestimable
        ['baseline', 'inertia']
        """
        known = {}
        for side, design in self.model.designs.items():
            posterior, rule = self._state.posteriors[side], self._rules[side]
            if posterior.has_estimates:
                known[side] = reporting.network_likelihood(
                    posterior, rule, design.names, self.n_events
                )
            elif posterior.waiting is None or design.unsettled:
                known[side] = NetworkLikelihood.empty(design.names)
            elif posterior.waiting.known:
                known[side] = posterior.waiting.known
            else:
                from remstream.estimation.mle import likelihood_of, quadratic_of

                history, events = posterior.waiting[:2]
                likelihood = likelihood_of(self.model, design, events, history)
                known[side] = quadratic_of(likelihood, self.n_events)
            known[side] = replace(known[side], definitions=definitions_of(self.model, design))
        return known

    def to_bytes(self, with_model: bool = True) -> bytes:
        """The whole stream, as `save` writes it.

        Parameters
        ----------
        with_model : bool
            With False, `from_bytes` must be given the model.

        Returns
        -------
        bytes

        Examples
        --------
        >>> from remstream import Model, Stream
        >>> Stream.from_bytes(Stream(Model("~ inertia()")).to_bytes())
        Stream(Model(formula='~ inertia()'), 0 events, 0 batches)
        """
        model = self.model.to_dict() if with_model else None
        options, timing = self._options.to_dict(), self.model.timing
        return serialization.write(self._state, model=model, options=options, timing=timing)

    @classmethod
    def from_bytes(
        cls, data: bytes, model: Model | None = None, past: Past | None = None
    ) -> "Stream":
        """The stream that `to_bytes` gave.

        Parameters
        ----------
        data : bytes
        model : Model, optional
            Stands in for the saved one, which it must equal but for amendments.
        past : callable, optional
            Needed again if an exactly pooled stream was made with it.

        Returns
        -------
        Stream

        Examples
        --------
        >>> from remstream import Model, Stream
        >>> model = Model("~ inertia()")
        >>> Stream.from_bytes(Stream(model).to_bytes(with_model=False), model).n_events
        0
        """
        contents = serialization.read(data)
        if model is None and contents.get("model") is None:
            raise InputError("This stream was saved without its model. Give the model too.")
        model = with_stored_timing(model or Model.from_dict(contents["model"]), contents)
        stream = cls._restored(contents["state"], model, contents["options"], past)
        n_kept = sum(map(len, stream._state.events))
        if stream._options.exact and past is None and n_kept < stream.n_events:
            raise InputError(
                "This stream was saved without its events, which exact pooling needs. Open it with "
                "Stream.from_bytes(data, past=...)."
            )
        if model.growing and stream._state.n_older_batches and stream._options.exact:
            return stream._fitted_again()
        return stream

    @classmethod
    def _restored(
        cls, state: StreamState, model: Model, options: dict[str, Any], past: Past | None
    ) -> "Stream":
        if state.formulas and state.formulas != model.formulas:
            model = model.with_formulas(state.formulas)
        stream = cls(model, **options, past=past)
        stream._state = state
        return stream

    def _fitted_again(self) -> "Stream":
        """An exactly pooled stream made anew, batch by batch or, without a history, by blocks."""
        state, again = self._state, Stream(self.model, **self._options.to_dict(), past=self.past)
        past, records = self.past or past_of(state.events), next(iter(state.records.values()))
        blocks = max((each.blocks for each in state.posteriors.values()), key=len)
        stops = [*accumulate(each.n_events for each in records)] or [each.stop for each in blocks]
        for stop, record in zip_longest(stops, records):
            events = events_after(again._state.history, past, stop)
            provisional = record is not None and record.status == "provisional"
            again.pool_batch(events, None, silent, provisional=provisional)
        again._state = again._state._replace(n_batches=state.n_batches)
        return again

    def to_pieces(self) -> dict[str, bytes]:
        """The stream without its model, history and events, in pieces of which a batch changes few.

        For the service, like `snapshot` and `from_pieces`.
        """
        return pieces.split(self._state, self._options.to_dict())

    def snapshot(self) -> bytes:
        """The history, which spares `from_pieces` replaying the events up to here."""
        return pieces.snapshot(self._state)

    @classmethod
    def from_pieces(
        cls, saved: Mapping[str, bytes], model: Model, past: Past, snapshot: bytes | None = None
    ) -> "Stream":
        """The stream that `to_pieces` gave. `snapshot` may be of the same moment or any earlier."""
        state, options = pieces.join(saved, model, past, snapshot)
        return cls._restored(state, model, options, past)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the stream to a file. An interruption leaves the old file whole.

        Parameters
        ----------
        path : str or path

        Examples
        --------
        >>> from remstream import Model, Stream
        >>> Stream(Model("~ inertia()")).save("mail.stream")
        """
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
        """Opens a stream that this or an earlier release has saved.

        Parameters
        ----------
        path : str or path

        Returns
        -------
        Stream

        Examples
        --------
        >>> from remstream import Model, Stream
        >>> Stream(Model("~ inertia()")).save("mail.stream")
        >>> Stream.load("mail.stream").n_events
        0
        """
        return cls.from_bytes(Path(path).read_bytes())

    def __repr__(self) -> str:
        return f"Stream({self.model!r}, {self.n_events} events, {self._state.n_batches} batches)"
