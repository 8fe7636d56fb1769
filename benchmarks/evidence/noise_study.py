"""Every term under every option: no effect in noise, and a simulated one recovered.

A case is a term with one choice of options in one kind of model. The cases come from the catalogue
and the terms' own parameters, so a new term joins unasked.
"""

import random
from collections import defaultdict
from datetime import UTC, datetime
from itertools import islice, product
from typing import NamedTuple

import numpy as np
import polars as pl

from benchmarks.common import markdown
from remstream import Model, fit, simulate
from remstream.errors import EstimationError, InputError
from remstream.terms.arguments import SCALINGS
from remstream.terms.catalogue import TERMS

N_EVENTS = 500  # one an hour
EFFECT = 3  # in the standard errors of the fit to noise
ORIGIN = datetime(2020, 1, 1, tzinfo=UTC)

CHOICES = {  # for a parameter that a term has, the ways to write it
    "variable": ["'x'"],
    "from": ["9, 17"],
    "scaling": [f"scaling='{scaling}'" for scaling in SCALINGS],
    "memory": [
        "memory='full'",
        "memory='window', memory_value=8",
        "memory='interval', memory_value=c(2, 12)",
        "memory='decay', memory_value=5",
    ],
    "unique": ["", "unique=TRUE"],
    "active": ["", "active=TRUE"],
    "combine": ["", "combine='product'"],
}
WRAPPERS = ["{}", "since({}, breaks=c(2, 8))"]
STEPS = {"time": "breaks=c('2020-01-07', '2020-01-14')", "age": "breaks=c(2, 6)"}
SMOOTHS = {  # each is tested as a whole, in this kind of model
    "smooth(since(reciprocity()))": "temporal",
    "smooth(since(inertia()))": "receivers",
    "smooth(time())": "temporal",
    "smooth(age())": "ends",
    "smooth(inertia())": "ordinal",
}


class Kind(NamedTuple):
    """A likelihood and a risk set."""

    options: dict = {}  # noqa: RUF012 (never changed)
    side: str = "tie"
    n_actors: int = 6
    on_a_grid: bool = False  # of whole hours, with ties; `simulate` makes none such


TYPED = {"types": ["a", "b"], "riskset_by_type": True}
KINDS = {
    "temporal": Kind(),
    "ordinal": Kind({"ordinal": True}),
    "senders": Kind(side="sender"),
    "senders, ordinal": Kind({"ordinal": True}, "sender"),
    "receivers": Kind(side="receiver"),
    "undirected": Kind({"directed": False}),
    "two-mode": Kind({"two_mode": True}, n_actors=8),
    "by type": Kind(TYPED),
    "tied times": Kind(on_a_grid=True),
    "growing": Kind({"riskset": "growing"}, n_actors=40),
    "listed dyads": Kind(
        {"dyads": [(f"a{s}", f"a{(s + k) % 6}") for s in range(6) for k in (1, 2, 5)]}
    ),
    "sampled": Kind({"sample": 20}, n_actors=10),
    "sampled, ordinal": Kind({"sample": 20, "ordinal": True}, n_actors=10),
    "loops": Kind({"self_loops": True}),
    "starts": Kind({"end_formula": "~ 1"}, "start"),
    "starts, exclusive": Kind({"end_formula": "~ 1", "exclusive": True}, "start", 12),
    "ends": Kind({"formula": "~ 1"}, "end"),
}
FORMULAS = {"tie": "formula", "start": "formula"}


class Case(NamedTuple):
    name: str
    options: tuple[str, ...]
    wrapper: str
    kind: str

    @property
    def formula(self):
        return "~ " + self.wrapper.format(f"{self.name}({', '.join(self.options)})")

    @property
    def labels(self):
        """The groups in which the case is counted."""
        shown = [each.split(",")[0] for each in self.options if "=" in each and self.name in TERMS]
        return [self.name, self.kind, *shown, *["since"][: self.wrapper != "{}"]]

    def model(self, **changes):
        kind, rng = KINDS[self.kind], np.random.default_rng(0)
        actors = [{"name": f"a{i}", "x": i % 3} for i in range(kind.n_actors)]
        if kind.options.get("two_mode"):
            actors = [row | {"mode": ("sender", "receiver")[i % 2]} for i, row in enumerate(actors)]
        tables = {"actors": actors}
        if self.name == "tie":
            dyads = [each for each in members(kind) if each[0] != each[1]]
            tables["ties"] = [{"sender": s, "receiver": r, "x": rng.random()} for s, r in dyads]
        formula = {FORMULAS.get(kind.side, f"{kind.side}_formula"): self.formula}
        return Model(origin=ORIGIN, time_unit="hours", **tables | formula | kind.options | changes)


def members(kind):
    """The dyads at risk."""
    pairs = product(range(kind.n_actors), repeat=2)
    if kind.options.get("two_mode"):
        pairs = [(s, r) for s, r in pairs if s % 2 == 0 and r % 2 == 1]
    elif not kind.options.get("self_loops"):
        pairs = [
            (s, r) for s, r in pairs if s < r or (s > r and kind.options.get("directed", True))
        ]
    return kind.options.get("dyads") or [(f"a{s}", f"a{r}") for s, r in pairs]


def cases_of(name, rng):
    """The term's cases that a model accepts, in random order."""
    if name in STEPS:
        written = [(STEPS[name],)]
    else:
        parameters = TERMS[name].parameters(name)
        written = product(*(ways for key, ways in CHOICES.items() if key in parameters))
    cases = [
        Case(name, tuple(filter(None, options)), wrapper, kind)
        for options, wrapper, kind in product(written, WRAPPERS, KINDS)
    ]
    rng.shuffle(cases)
    for case in cases:
        try:
            case.model()
        except InputError:
            continue
        yield case


def noise(kind, rng):
    """Poisson times and evenly drawn dyads, made without the library."""
    hours = np.cumsum(rng.exponential(size=N_EVENTS))
    senders, receivers = np.array(members(kind))[rng.integers(len(members(kind)), size=N_EVENTS)].T
    events = {"time": np.ceil(hours) if kind.on_a_grid else hours}
    events |= {"sender": senders, "receiver": receivers}
    if "types" in kind.options:
        events["type"] = rng.choice(kind.options["types"], N_EVENTS)
    if kind.side in ("start", "end"):
        events["end"] = hours + rng.exponential(4, N_EVENTS)
    frame = pl.DataFrame(events)
    if "end" in events:
        frame = frame.filter(can_start(frame, kind.options.get("exclusive")))
    times = pl.col([column for column in ("time", "end") if column in events])
    return frame.with_columns(((times * 3600 + ORIGIN.timestamp()) * 1e6).cast(pl.Datetime("us")))


def can_start(events, exclusive):
    """Leaves out the starts of a dyad that is running or, if exclusive, of a busy actor."""
    free_from, kept = defaultdict(float), []
    for start, sender, receiver, end in events.rows():
        needed = [sender, receiver] if exclusive else [(sender, receiver)]
        kept.append(all(free_from[each] < start for each in needed))
        if kept[-1]:
            free_from |= dict.fromkeys(needed, end)
    return kept


class Outcome(NamedTuple):
    """The error of one of the term's coefficients, in standard errors; None if it has none."""

    case: Case
    on_noise: float | None = None
    on_effect: float | None = None


def outcome_of(case, rng, with_effect):
    kind, model = KINDS[case.kind], case.model()
    column = rng.choice(np.flatnonzero(np.array(model.names[kind.side]) != "baseline"))
    try:
        result = fit(noise(kind, rng), model)
    except EstimationError:  # the statistic is constant here, or too rare
        return Outcome(case)
    null = result.sides[kind.side]
    outcome = Outcome(case, null.estimate[column] / null.se[column])
    # A growing risk set is simulated as a full one, in which these two scalings differ.
    rescaled = case.kind == "growing" and {"scaling='std'", "scaling='prop'"} & set(case.options)
    if not with_effect or kind.on_a_grid or rescaled:
        return outcome

    # The other coefficients move with this one, so that the overall rate stays.
    move = rng.choice([-1, 1]) * EFFECT * null.se[column] - null.estimate[column]
    truth = null.estimate + move * null.covariance[column] / null.covariance[column, column]
    sides = {side: each.estimate for side, each in result.sides.items()} | {kind.side: truth}
    source, seed = case.model(riskset=None), int(rng.integers(2**32))
    events = simulate(source, sides.get("tie", sides), N_EVENTS, seed=seed)
    try:
        found = fit(events, model).sides[kind.side]
    except EstimationError:
        return outcome
    return outcome._replace(on_effect=(found.estimate - truth)[column] / found.se[column])


def outcomes(seed, n_cases, n_effects):
    """So many cases for each term, the first `n_effects` of them with a simulated effect too."""
    for number, name in enumerate([*TERMS, *STEPS]):
        rng = np.random.default_rng([seed, number])
        cases = list(islice(cases_of(name, random.Random(f"{seed} {name}")), n_cases))
        assert cases, f"No model accepts {name}(). Add what it needs to CHOICES or KINDS."
        for position in range(n_cases):
            yield outcome_of(cases[position % len(cases)], rng, position < n_effects)


def by_group(found, field):
    groups = defaultdict(list)
    for outcome in found:
        for label in ["all", *outcome.case.labels]:
            z = getattr(outcome, field)
            groups[label] += [] if z is None else [z]
    return {label: np.array(values) for label, values in groups.items()}


def smooth_p_values(formula, seed, runs):
    case, rng = Case("", (), formula, SMOOTHS[formula]), np.random.default_rng(seed)
    kind, model = KINDS[case.kind], case.model()
    fits = (fit(noise(kind, rng), model).sides[kind.side] for _ in range(runs))
    return np.array([each.to_dict()["curves"][0]["p"] for each in fits])


def cells(z):
    if not len(z):
        return [0, "", ""]
    return [f"{len(z):,}", f"{z.mean():+.2f}", f"{(np.abs(z) > 1.96).mean():.1%}"]


def run(seed, runs=60):
    """`runs` counts the cases of each term."""
    found = list(outcomes(seed, runs, runs // 10))
    on_noise, on_effect = by_group(found, "on_noise"), by_group(found, "on_effect")
    labels = sorted(on_noise, key=lambda label: (label != "all", label not in KINDS, label))
    rows = [[label, *cells(on_noise[label]), *cells(on_effect[label])] for label in labels]
    for formula in SMOOTHS:
        rejected = (smooth_p_values(formula, seed, runs) < 0.05).mean()
        rows.append([formula, runs, "", f"{rejected:.1%}", "", "", ""])
    headings = ["Cases", "Tests on noise", "Mean z", "Rejected"]
    table = markdown([*headings, "Tests on an effect", "Mean error, in se", "Not covered"], rows)
    n_failed = sum(each.on_noise is None for each in found)
    return f"{table}\n\n{n_failed} of {len(found):,} cases had no estimate."
