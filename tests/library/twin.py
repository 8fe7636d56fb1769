"""The slow, obvious twin of the engine: the model written out, sharing no code with remstream.

Everything is recomputed from all earlier events, one dyad at a time.
"""

import math
import statistics
from dataclasses import dataclass, field
from datetime import datetime
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np


@dataclass
class World:
    """A model and its data. A term is a dict of name and options; a coefficient is a list."""

    events: list  # (time, sender, receiver, weight), and the type if there are types
    senders: list
    receivers: list
    coefficients: list
    side: str = "tie"
    directed: bool = True
    ordinal: bool = False
    growing: bool = False
    origin: float | None = None
    end: float | None = None
    unit: float = 1.0
    timezone: str = "UTC"
    allowed: set | None = None
    banned: set = field(default_factory=set)
    spells: dict = field(default_factory=dict)  # actor: [(entry, exit)]
    attributes: dict = field(default_factory=dict)  # (name, actor or dyad): [(since, value)]
    types: list = field(default_factory=list)
    modelled: list | None = None
    by_type: bool = False
    offsets: list = field(default_factory=list)  # terms; their columns follow the coefficients'
    burn_in: float | None = None
    opens: dict = field(default_factory=dict)  # dyad: the time from which it is at risk
    timing: str = "exact"
    loops: bool = False
    ends: list | None = None  # for each event, if they last; then `side` is "start" or "end"
    exclusive: bool = False

    @property
    def terms(self):
        outer = [term for terms in self.coefficients for term in terms] + self.offsets
        return outer + [part for term in outer for part in term.get("parts", [])]

    @property
    def history(self):
        """The events at the times at which they enter it."""
        if self.ends is None:
            return self.events
        return sorted((end, *event[1:]) for event, end in zip(self.events, self.ends, strict=True))

    @property
    def time_points(self):
        last = max(self.events[-1][0], self.end or -math.inf)
        return sorted({event[0] for event in self.events + self.history if event[0] <= last})

    def is_modelled(self, event):
        return self.modelled is None or event[4] in self.modelled

    @property
    def actors(self):
        return list(dict.fromkeys(self.senders + self.receivers))

    @property
    def temporal(self):
        return not self.ordinal and self.side != "receiver"


class Moment:
    """The network as the events at `now` see it, with outside facts read at `at`."""

    def __init__(self, world, now, at):
        self.world, self.now, self.at = world, now, at
        self.looks_ahead = world.timing == "remstats" or not world.temporal
        self.past = self.both_ways(event for event in world.history if event[0] < now)
        self.previous = max((time for time in world.time_points if time < now), default=None)
        lasting = zip(world.events, world.ends or [], strict=False)
        self.running = self.both_ways(event for event, end in lasting if event[0] < now <= end)
        self.started = {event[1:3]: event[0] for event in self.running if world.is_modelled(event)}
        self.present = [actor for actor in world.actors if self.is_present(actor)]
        self.weights = {}

    def both_ways(self, events):
        events = list(events)
        turned = [(t, r, s, *rest) for t, s, r, *rest in events if s != r]
        return events if self.world.directed else sorted(events + turned)

    def is_present(self, actor):
        world = self.world
        if world.growing and not any(actor in e[1:3] for e in world.events if e[0] < self.now):
            return False
        if world.exclusive and any(actor in dyad for dyad in self.started):
            return False
        spells = world.spells.get(actor, [(-math.inf, math.inf)])
        return any(entry <= self.at <= leaves for entry, leaves in spells)

    def is_open(self, s, r):
        """Whether the dyad is at risk if its sender is."""
        world = self.world
        if world.side == "end":
            return (s, r) in self.started
        dyad = (s, r) if world.directed else tuple(sorted((s, r)))
        return (
            r in self.present
            and (s != r or world.loops)
            and (world.allowed is None or dyad in world.allowed)
            and dyad not in world.banned
            and world.opens.get(dyad, -math.inf) <= self.at
            and dyad not in self.started
        )

    def dyads(self):
        world = self.world
        return [
            (s, r)
            for s in world.senders
            for r in world.receivers
            if (s in self.present or world.side == "end") and (world.directed or s <= r)
            if self.is_open(s, r)
        ]

    def of_type(self, wanted):
        return [event[:4] for event in self.past if wanted is None or event[4] == wanted]

    def remembered(self, memory, wanted):
        if (memory, wanted) not in self.weights:
            kind, value = memory
            unit, actors = self.world.unit, self.world.actors
            weights = {(s, r): 0.0 for s in actors for r in actors}
            now = self.now if self.looks_ahead else self.at
            for _, s, r, _, *its_type in self.running if kind == "active" else []:
                if wanted is None or its_type == [wanted]:
                    weights[s, r] = 1.0
            for t, s, r, w in [] if kind == "active" else self.of_type(wanted):
                if kind == "window" and not t >= now - value * unit:
                    continue
                if kind == "interval" and not (now - value[1] * unit <= t < now - value[0] * unit):
                    continue
                fading = 0.5 ** ((self.previous - t) / unit / value) if kind == "decay" else 1
                weights[s, r] += w * fading
            self.weights[memory, wanted] = weights
        return self.weights[memory, wanted]

    def attribute(self, name, owner):
        values = [
            v for since, v in self.world.attributes.get((name, owner), []) if since <= self.at
        ]
        return values[-1] if values else 0.0

    def count(self, term, s, r):
        name, actors = term["name"], self.world.actors
        memory = ("active", None) if term.get("active") else term.get("memory", ("full", None))
        a = self.remembered(memory, term.get("type"))
        join = math.prod if term.get("combine") == "product" else min
        if term.get("unique"):
            a = {dyad: float(weight > 0) for dyad, weight in a.items()}
        paths = {
            "otp": lambda h: join([a[s, h], a[h, r]]),
            "sp": lambda h: join([a[s, h], a[h, r]]),
            "itp": lambda h: join([a[r, h], a[h, s]]),
            "osp": lambda h: join([a[s, h], a[r, h]]),
            "isp": lambda h: join([a[h, s], a[h, r]]),
            "fourCycle": lambda h: sum(
                join([a[s, h], a[peer, h], a[peer, r]]) for peer in actors if peer != s
            ),
        }
        if name in paths:
            return sum(paths[name](h) for h in actors if h not in (s, r))

        def sent(actor):
            return sum(a[actor, h] for h in actors)

        def received(actor):
            return sum(a[h, actor] for h in actors)

        def total(actor):
            return sent(actor) + received(actor) if self.world.directed else sent(actor)

        value = {
            "inertia": lambda: a[s, r],
            "reciprocity": lambda: a[r, s],
            "indegreeSender": lambda: received(s),
            "indegreeReceiver": lambda: received(r),
            "outdegreeSender": lambda: sent(s),
            "outdegreeReceiver": lambda: sent(r),
            "totaldegreeSender": lambda: total(s),
            "totaldegreeReceiver": lambda: total(r),
            "totaldegreeDyad": lambda: total(s) + total(r),
            "degreeMin": lambda: min(total(s), total(r)),
            "degreeMax": lambda: max(total(s), total(r)),
            "degreeDiff": lambda: abs(total(s) - total(r)),
        }[name]()
        if term.get("scaling") != "prop":
            return value
        if name in ("inertia", "reciprocity"):
            whole = sent(s) if name == "inertia" else received(s)
            others = [h for h in self.world.receivers if self.is_open(s, h)]
            return value / whole if whole else 1 / max(len(others), 1)
        whole = sum(a.values()) / (1 if self.world.directed else 2)
        return value / whole / (2 if name.startswith("total") else 1) if whole else 0.0

    def shift(self, letters, s, r, past):
        latest = max((event[0] for event in self.past), default=None)
        last = [(a, b) for t, a, b, _ in past if t == latest]
        if len(letters) == 1:
            was_a, was_b = any(s == a for a, _ in last), any(s == b for _, b in last)
            return {"A": was_a, "B": was_b, "X": bool(last) and not was_a and not was_b}[letters]
        if not self.world.directed:
            if letters == "AB":
                return any({s, r} == {a, b} for a, b in last)
            return any({s, r} != {a, b} and {s, r} & {a, b} for a, b in last)

        def fits(actor, letter, a, b):
            return {"A": actor == a, "B": actor == b}.get(letter, actor not in (a, b))

        return any(fits(s, letters[0], a, b) and fits(r, letters[1], a, b) for a, b in last)

    def last_rise(self, counted, s, r):
        """The latest time point just after which the count is higher than before, or None."""
        known = vars(self.world).setdefault("known", {})  # only to save time
        key = id(counted), s, r, len(self.world.events)
        if key not in known:
            times = sorted({event[0] for event in self.world.history if event[0] < math.inf})
            if key[-1] not in known:
                afters = [math.nextafter(time, math.inf) for time in times]
                known[key[-1]] = [Moment(self.world, after, after) for after in afters]
            counts = [0, *(moment.count(counted, s, r) for moment in known[key[-1]])]
            known[key] = [t for t, (a, b) in zip(times, pairwise(counts), strict=True) if b > a]
        return max((time for time in known[key] if time < self.now), default=None)

    def level(self, term, s, r):
        """How many of the breaks have been passed, or None."""
        if term["name"] == "time":
            return sum(self.at > each for each in term["breaks"])
        since = self.started[s, r] if term["name"] == "age" else self.last_rise(term["of"], s, r)
        if since is None:
            return None
        return sum(self.at - since > each * self.world.unit for each in term["breaks"])

    def raw(self, term, s, r):
        name, past = term["name"], self.of_type(term.get("type"))
        if "breaks" in term:
            return float(self.level(term, s, r) == term["number"])
        if name == "loop":
            return float(s == r)
        if name.startswith("ps"):
            return float(self.shift(name[4:], s, r, past))
        if name.startswith("rrank"):
            me, other = (1, 2) if name == "rrankSend" else (2, 1)
            latest = {e[other]: e[0] for e in past if e[me] == s}
            return 1 / (1 + sum(t > latest[r] for t in latest.values())) if r in latest else 0.0
        if name.startswith("recency"):
            actor = s if name.endswith("Sender") else r
            role = 1 if name.startswith("recencySend") else 2
            if name == "recencyContinue":
                times = [e[0] for e in past if e[1:3] == (s, r)]
            else:
                times = [e[0] for e in past if e[role] == actor]
            now = self.now if self.looks_ahead else self.previous
            return 1 / ((now - max(times)) / self.world.unit + 1) if times else 0.0
        if name in ("weekend", "hour"):
            local = datetime.fromtimestamp(math.floor(self.at), ZoneInfo(self.world.timezone))
            return float(local.weekday() >= 5 if name == "weekend" else 9 <= local.hour < 17)
        if name == "tie":
            return self.attribute(term["variable"], (s, r))
        if "variable" not in term:
            return self.count(term, s, r)
        x, y = self.attribute(term["variable"], s), self.attribute(term["variable"], r)
        if "level" in term:
            x, y = float(x == term["level"]), float(y == term["level"])
        if name in ("send", "receive"):
            return x if name == "send" else y
        if name == "same":
            return float(x == y)
        difference = abs(x - y) if term.get("absolute", True) else x - y
        both = {"average": (x + y) / 2, "minimum": min(x, y), "maximum": max(x, y)}
        return both.get(name, difference)

    def scaled(self, term, dyads):
        """`dyads` are (sender, receiver), or (sender, receiver, type)."""
        if term["name"] == "FEtype" and self.world.side == "end":
            running = [event[1:3] for event in self.running if event[4] == term["candidate"]]
            return [float(dyad in running) for dyad in dyads]
        if term["name"] == "FEtype":
            return [float(dyad[2] == term["candidate"]) for dyad in dyads]
        if term["name"] == "I":
            parts = [self.scaled(part, dyads) for part in term["parts"]]
            return [float(term["function"](*values)) for values in zip(*parts, strict=True)]
        values = [self.raw(term, s, r) for s, r, *_ in dyads]
        if term.get("scaling") == "log1p":
            return [math.log1p(value) for value in values]
        if term.get("scaling") != "std":
            return values
        if len(values) < 2 or max(values) - min(values) <= 1e-12 * max(map(abs, values)):
            return [0.0] * len(values)
        mean, sd = statistics.fmean(values), float(np.std(values, ddof=1))
        return [(value - mean) / sd for value in values]

    def design(self, dyads):
        columns = [np.ones(len(dyads))] if self.world.temporal else []
        for terms in self.world.coefficients + [[term] for term in self.world.offsets]:
            columns.append(np.prod([self.scaled(term, dyads) for term in terms], axis=0))
        return np.array(columns).T


def cuts(world, start, stop):
    """The times between two others at which something changes without an event."""
    times = {since for values in world.attributes.values() for since, _ in values}
    times |= {time for spells in world.spells.values() for spell in spells for time in spell}
    times |= set(world.opens.values())
    if any(term["name"] in ("weekend", "hour") for terms in world.coefficients for term in terms):
        times |= set(range(int(start // 1800) * 1800, int(stop) + 1, 1800))
    points = world.time_points
    for term in world.terms:
        kind, value = term.get("memory", ("full", None))
        ages = (
            {"window": [value], "interval": value}.get(kind, []) if world.timing == "exact" else []
        )
        if term["name"] == "time":
            times |= set(term["breaks"])
        else:
            ages = term.get("breaks", ages)
        times |= {time + age * world.unit for time in points for age in ages}
    return sorted(time for time in times if start < time < stop)


def strata(world):
    """Yields each risk set's statistics, its count of events by row, and its waiting time."""
    times = ([] if world.origin is None else [world.origin]) + world.time_points
    if world.burn_in is not None:
        times = [world.burn_in] + [time for time in times if time > world.burn_in]
    closing = [world.end] if world.end is not None and world.temporal else []
    for index, (before, now) in enumerate(pairwise(times + closing)):
        known = {actor for event in world.events if event[0] < now for actor in event[1:3]}
        by_type = world.by_type and world.side != "end"
        happened = [
            (e[1:3] if world.directed else tuple(sorted(e[1:3]))) + (e[4:] if by_type else ())
            for e in (world.history if world.side == "end" else world.events)
            if e[0] == now and index + 1 < len(times) and world.is_modelled(e)
            if not world.growing or set(e[1:3]) <= known
        ]
        pieces = [(now, 0.0, happened)]
        if world.temporal:
            edges = [before, *cuts(world, before, now), now]
            pieces += [((a + b) / 2, (b - a) / world.unit, []) for a, b in pairwise(edges)]
        for at, wait, observed in pieces:
            moment = Moment(world, now, at)
            dyads = moment.dyads()
            if by_type:
                dyads = [(*dyad, each) for dyad in dyads for each in world.modelled or world.types]
            if world.side in ("tie", "start", "end"):
                groups = [(dyads, observed)]
            elif world.side == "sender":
                able = [s for s in world.senders if s in moment.present]
                if world.allowed is not None:
                    listed = world.allowed - world.banned
                    having = [s for s, r in listed if world.opens.get((s, r), -math.inf) <= at]
                    able = [s for s in able if s in having]
                groups = [([(s, s) for s in able], [(s, s) for s, _ in observed])]
            else:
                groups = [([d for d in dyads if d[0] == s], [(s, r)]) for s, r in observed]
            for units, chosen in groups:
                if units:
                    yield moment.design(units), np.array([chosen.count(u) for u in units]), wait


def likelihood(rows, temporal, beta):
    """The log-likelihood, score and information of the output of `strata`."""
    loglik, score, information = 0.0, np.zeros(len(beta)), np.zeros((len(beta),) * 2)
    for columns, counts, wait in rows:
        x = columns[:, : len(beta)]
        eta = x @ beta + columns[:, len(beta) :].sum(axis=1)
        rates = np.exp(eta)
        expected = wait * rates if temporal else counts.sum() * rates / rates.sum()
        centred = x if temporal else x - rates @ x / rates.sum()
        loglik += counts @ eta - (
            expected.sum() if temporal else counts.sum() * np.log(rates.sum())
        )
        score += (counts - expected) @ x
        information += centred.T @ (expected[:, None] * centred)
    return loglik, score, information
