"""What a multilevel fit reports."""

from dataclasses import dataclass, field
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import stdtrit

from remstream.documents import Document, coefficient_rows, curves_at
from remstream.errors import InputError
from remstream.multilevel.draws import PosteriorDraws
from remstream.results import Presentable, TwoSided

if TYPE_CHECKING:
    import polars as pl


@dataclass(eq=False)
class NetworkEstimates:
    """One network, alone and after borrowing from the others.

    Attributes
    ----------
    name : str
    n_events, n_modelled : int or None
        None if the network was given as a pair (estimate, covariance).
    inestimable : list of str
        The coefficients that it cannot estimate alone.
    own, shrunken : ndarray of shape (2, P)
        Estimates and standard errors. `own` has NaN for the inestimable.
    data : dict or None
        What was read: `n_actors`, `n_dyads`, `start`, `end` and `riskset`.
    random_effects : dict or None
        Its actors' effects and their sds, if the formula has a term such as ``(1 | sender)``.

    Examples
    --------
    >>> from remstream import pool_networks
    >>> fits = {"north": (0.2, 0.01), "south": (0.5, 0.01), "west": (0.8, 0.01)}
    >>> north = pool_networks(fits, names=["inertia"]).networks[0]
    >>> north.name, north.own[0].round(3).tolist(), north.shrunken[0].round(3).tolist()
    ('north', [0.2], [0.233])
    """

    name: str
    n_events: int | None
    inestimable: list[str]
    own: np.ndarray
    shrunken: np.ndarray
    data: Document | None = None
    random_effects: Document | None = None
    n_modelled: int | None = None


@dataclass(eq=False, repr=False)
class MultilevelEstimates(Presentable):
    """The mean coefficients over networks, their spread Σ, and each network's coefficients.

    Attributes
    ----------
    names : list of str
        The P coefficients. `labels`, if known, add what sets each apart.
    random : list of str
        The R of them that vary between networks, in formula order.
    method : {"reml", "ml", "bayes"}
    estimate, covariance : ndarray of shape (P,) and (P, P)
        The means, and the covariance of their estimates.
    sigma : ndarray of shape (R, R)
        The covariance between networks.
    networks : list of NetworkEstimates
    warnings, meanings : list of str
        What to know before trusting the result; a plain sentence on each coefficient.
    loglik : float or None
        For "ml" and "reml", if every network estimates every coefficient.
    posterior : PosteriorDraws or None
        For "bayes". The method `draws` gives it as a table.
    data : dict or None
        What was read: the networks' `n_actors` and `n_dyads` summed, the first `start`, the
        last `end`, and the `riskset`.
    se_type : {"model", "robust", "blocks"} or None
        Which covariance the networks' own fits have, if that is known.
    sample : int or None
        The controls for each event if networks were fitted by sampling; the fewest if they differ.
    curves : list of dict or None
        The mean curve of each spline.

    Examples
    --------
    >>> from remstream import pool_networks
    >>> fits = {"north": (0.2, 0.01), "south": (0.5, 0.01), "west": (0.8, 0.01)}
    >>> result = pool_networks(fits, names=["inertia"])
    >>> result.method, result.sigma.round(3).tolist()
    ('reml', [[0.08]])
    """

    names: list[str]
    random: list[str]
    method: str
    estimate: np.ndarray
    covariance: np.ndarray
    sigma: np.ndarray
    networks: list[NetworkEstimates]
    warnings: list[str] = field(default_factory=list)
    meanings: list[str] = field(default_factory=list)
    loglik: float | None = None
    posterior: PosteriorDraws | None = None
    data: Document | None = None
    se_type: str | None = None
    sample: int | None = None
    curves: list[Document] | None = None
    labels: list[str] | None = None

    @property
    def se(self) -> np.ndarray:
        """The standard errors of the means; for "bayes", their posterior sds."""
        return np.sqrt(np.diag(self.covariance))

    @property
    def sd(self) -> np.ndarray:
        """The standard deviations of the random coefficients between networks."""
        return np.sqrt(np.diag(self.sigma))

    @property
    def correlation(self) -> np.ndarray:
        """Their correlations; NaN where a standard deviation is 0."""
        with np.errstate(invalid="ignore"):
            return (self.sigma / np.outer(self.sd, self.sd)).clip(-1, 1)

    def coefficients(self, level: float = 0.95) -> list[Document]:
        """The means, with Wald intervals or for "bayes" equal-tailed credible intervals.

        Parameters
        ----------
        level : float, default 0.95
            The intervals' coverage.

        Returns
        -------
        list of dict
            For each coefficient: `name`, `estimate`, `se`, `lower`, `upper`, `z` and `p`.

        Examples
        --------
        >>> from remstream import pool_networks
        >>> fits = {"north": (0.2, 0.01), "south": (0.5, 0.01), "west": (0.8, 0.01)}
        >>> (row,) = pool_networks(fits, names=["inertia"]).coefficients()
        >>> round(row["lower"], 2), round(row["upper"], 2)
        (0.16, 0.84)
        """
        rows = coefficient_rows(self.names, self.estimate, self.se, level)
        return _credible(rows, self.posterior.mean, level) if self.posterior else rows

    def prediction(self, level: float = 0.95) -> list[Document]:
        """Where the coefficients of a new network are expected to lie.

        Parameters
        ----------
        level : float, default 0.95
            The intervals' coverage.

        Returns
        -------
        list of dict
            For each coefficient: `name`, `estimate`, `lower` and `upper`.

        Examples
        --------
        >>> from remstream import pool_networks
        >>> fits = {"north": (0.2, 0.01), "south": (0.5, 0.01), "west": (0.8, 0.01)}
        >>> (row,) = pool_networks(fits, names=["inertia"]).prediction(level=0.5)
        >>> round(row["lower"], 2), round(row["upper"], 2)
        (0.23, 0.77)
        """
        rows = [
            {key: row[key] for key in ("name", "estimate", "lower", "upper")}
            for row in self.coefficients(level)
        ]
        if self.posterior:
            return _credible(rows, self.posterior.new_network, level)
        for name, sd in zip(self.random, self.sd, strict=True):
            i = self.names.index(name)
            # Student's t allows for Σ being estimated from these few networks.
            freedom = max(sum(name not in each.inestimable for each in self.networks) - 1, 1)
            margin = stdtrit(freedom, (1 + level) / 2) * np.hypot(sd, self.se[i])
            rows[i]["lower"], rows[i]["upper"] = (self.estimate[i] + [-margin, margin]).tolist()
        return rows

    def draws(self, *, networks: bool = False) -> "pl.DataFrame":
        """The posterior of a fit by "bayes".

        Parameters
        ----------
        networks : bool, default False
            Whether to add a column for each coefficient of each network.

        Returns
        -------
        polars.DataFrame
            One row for each draw.

        Examples
        --------
        >>> from remstream import pool_networks
        >>> fits = {"north": (0.2, 0.01), "south": (0.5, 0.01), "west": (0.8, 0.01)}
        >>> result = pool_networks(fits, names=["inertia"], method="bayes", draws=20, seed=1)
        >>> result.draws().columns
        ['chain', 'draw', 'mean[inertia]', 'sd[inertia]']
        """
        import polars as pl

        if self.posterior is None:
            raise InputError(f"A fit by {self.method!r} has no draws. Use the method 'bayes'.")
        chain, draw = np.indices(self.posterior.mean.shape[:2]) + 1
        columns = {"chain": chain, "draw": draw} | self.posterior.columns()
        correlation = self.posterior.correlation
        for (i, first), (j, second) in combinations(enumerate(self.random), 2):
            columns[f"cor[{first},{second}]"] = correlation[..., i, j]
        if networks:
            for k, network in enumerate(self.networks):
                for i, name in enumerate(self.names):
                    columns[f"network[{network.name},{name}]"] = self.posterior.networks[..., k, i]
        return pl.DataFrame({label: values.ravel() for label, values in columns.items()})

    def to_dict(self, level: float = 0.95) -> Document:
        """The result as the JSON document that the command and the service give.

        Parameters
        ----------
        level : float, default 0.95
            The intervals' coverage.

        Returns
        -------
        dict

        Examples
        --------
        >>> from remstream import pool_networks
        >>> fits = {"north": (0.2, 0.01), "south": (0.5, 0.01), "west": (0.8, 0.01)}
        >>> document = pool_networks(fits, names=["inertia"]).to_dict()
        >>> document["n_networks"], round(document["between"][0]["sd"], 3)
        (3, 0.283)
        """
        document = {
            "method": self.method,
            "n_networks": len(self.networks),
            "n_events": _total([each.n_events for each in self.networks]),
            "level": level,
            "coefficients": self.coefficients(level),
            "covariance": self.covariance.tolist(),
            "random": list(self.random),
            "sigma": self.sigma.tolist(),
            "between": self._between(level),
            "correlation": [[_nullable(x) for x in row] for row in self.correlation.tolist()],
            "prediction": self.prediction(level),
            "networks": [self._network(k, level) for k in range(len(self.networks))],
            "warnings": list(self.warnings),
        }
        document |= _known(
            n_modelled=_total([each.n_modelled for each in self.networks]),
            labels=self.labels,
            loglik=self.loglik,
            data=self.data,
            se_type=self.se_type,
            sample=self.sample,
        )
        if self.curves:
            document["curves"] = curves_at(self.curves, level, None)
        if self.posterior:
            document["sampler"] = self.posterior.to_dict()
        return document

    def _between(self, level: float) -> list[Document]:
        rows = [
            {"name": name, "sd": sd, "lower": None, "upper": None}
            for name, sd in zip(self.random, self.sd.tolist(), strict=True)
        ]
        return _credible(rows, self.posterior.sd, level) if self.posterior else rows

    def _network(self, k: int, level: float) -> Document:
        network = self.networks[k]
        own, shrunken = (
            coefficient_rows(self.names, values[0], values[1], level)
            for values in (network.own, network.shrunken)
        )
        if self.posterior:
            shrunken = _credible(shrunken, self.posterior.networks[:, :, k], level)
        return {
            "name": network.name,
            "n_events": network.n_events,
            "inestimable": list(network.inestimable),
            "own": {"coefficients": [{key: _nullable(row[key]) for key in row} for row in own]},
            "shrunken": {"coefficients": shrunken},
        } | _known(
            n_modelled=network.n_modelled, data=network.data, random_effects=network.random_effects
        )


class ActorMultilevelEstimates(TwoSided[MultilevelEstimates]):
    """The multilevel fit of an actor-oriented model, whose two sides are independent.

    Attributes
    ----------
    sender, receiver : MultilevelEstimates or None
        None for a side without a formula.

    Examples
    --------
    >>> from remstream import Model, fit_multilevel, simulate
    >>> truth = Model("~ psABBA()", actors=list("abcde"))
    >>> teams = {k: simulate(truth, [0, 2], 100, seed=k) for k in range(3)}
    >>> result = fit_multilevel(teams, Model(receiver_formula="~ psABBA()"))
    >>> result.sender, result.receiver.names
    (None, ['psABBA'])
    """


class DurationMultilevelEstimates(TwoSided[MultilevelEstimates]):
    """The multilevel fit of a model of events that last, whose two sides are independent.

    Attributes
    ----------
    start, end : MultilevelEstimates

    Examples
    --------
    >>> from remstream import Model, fit_multilevel, simulate
    >>> model = Model("~ 1", end_formula="~ 1", actors=list("abcde"))
    >>> teams = {k: simulate(model, {"start": [-3], "end": [k]}, 100, seed=k) for k in range(3)}
    >>> fit_multilevel(teams, model).end.sd.round().tolist()
    [1.0]
    """


MultilevelResult = MultilevelEstimates | ActorMultilevelEstimates | DurationMultilevelEstimates


def _credible(rows: list[Document], draws: np.ndarray, level: float) -> list[Document]:
    """The rows with the equal-tailed intervals of (C, D, len(rows)) draws."""
    if not rows:
        return rows
    limits = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=(0, 1)).T.tolist()
    return [
        row | {"lower": lower, "upper": upper}
        for row, (lower, upper) in zip(rows, limits, strict=True)
    ]


def _total(counts: list[int | None]) -> int | None:
    return None if None in counts else sum(filter(None, counts))


def _known(**fields: Any) -> Document:
    return {name: value for name, value in fields.items() if value is not None}


def _nullable(value: Any) -> Any:
    """JSON has no NaN."""
    return None if isinstance(value, float) and np.isnan(value) else value
