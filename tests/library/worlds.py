"""Random models and sequences, each as a twin's World and as remstream's Model and events."""

import math
import random
from datetime import UTC, datetime

from remstream import Model
from tests.library.twin import World

SENDER = ["indegreeSender", "outdegreeSender", "totaldegreeSender", "send"]
SENDER += ["recencySendSender", "recencyReceiveSender"]
SYMMETRIC = [
    "inertia",
    "totaldegreeDyad",
    "degreeMin",
    "degreeMax",
    "degreeDiff",
    "psABAB",
    "psABAY",
]
SYMMETRIC += ["recencyContinue", "same", "difference", "average", "minimum", "maximum", "tie"]
FORWARD = ["indegreeReceiver", "totaldegreeReceiver", "psABXB", "psABXY", "rrankSend", "receive"]
FORWARD += ["recencyReceiveReceiver"]
BACKWARD = ["reciprocity", "outdegreeReceiver", "otp", "itp", "osp", "isp", "psABBA", "psABBY"]
BACKWARD += ["psABXA", "rrankReceive", "recencySendReceiver"]
TERMS = {
    "directed": SENDER + SYMMETRIC + FORWARD + BACKWARD,
    "undirected": [*SYMMETRIC, "sp", "sp"],
    "two-mode": ["outdegreeSender", "send", *SYMMETRIC, *FORWARD, *["fourCycle"] * 4],
}
PATHS = {"otp", "itp", "osp", "isp", "sp", "fourCycle"}
WITH_ATTRIBUTE = {"send", "receive", "same", "difference", "average", "minimum", "maximum"}
HOUR = 3600.0
A_FRIDAY = datetime(2024, 3, 29, 12, tzinfo=UTC).timestamp()  # the clocks change that weekend


def random_term(rng, names, network, plain):
    name = rng.choice(names)
    term, scalings = {"name": name}, ["none", "none", "log1p"] + ["std"] * (not plain)
    counts = "egree" in name or name in ("inertia", "reciprocity")
    if counts and not plain and (network != "undirected" or name != "inertia"):
        scalings.append("prop")
    if counts or name in PATHS:
        memories = [("window", 6.0), ("interval", (2.0, 9.0))] + [("decay", 4.0)] * (not plain)
        term["memory"] = rng.choice([("full", None), rng.choice(memories)])
    if name in PATHS:
        term["unique"] = rng.random() < 0.3
    if name in WITH_ATTRIBUTE or name == "tie":
        term["variable"] = "bond" if name == "tie" else "size"
    if name in ("same", "send", "receive") and rng.random() < 0.5:
        term |= {"variable": "team"} | ({} if name == "same" else {"level": "red"})
    if name == "difference" and network != "undirected" and rng.random() < 0.5:
        term["absolute"] = False
        scalings.remove("log1p")
    return term | {"scaling": rng.choice(scalings)}


def written(term):
    if term["name"] in ("weekend", "hour"):
        return "weekend()" if term["name"] == "weekend" else "hour(9, 17)"
    if term["name"] == "I":
        return term["text"].format(*map(written, term["parts"]))
    if term["name"] == "FEtype":
        return "FEtype()"
    if "breaks" in term:
        of = f"{written(term['of'])}, " if "of" in term else ""
        return f"{term['name']}({of}breaks=c({', '.join(map(repr, term['written']))}))"
    options = {k: v for k, v in term.items() if k not in ("name", "level", "memory")}
    arguments = [f"{key}={value!r}" for key, value in options.items()]
    kind, value = term.get("memory", ("full", None))
    if kind != "full":
        value = f"c{value}".replace("inf", "Inf") if kind == "interval" else value
        arguments.append(f"memory='{kind}', memory_value={value}")
    return f"{term['name']}({', '.join(arguments)})"


def random_coefficients(rng, world, network, dated):
    names = TERMS[network]
    if world.side != "tie":
        names = [name for name in names if (name in SENDER) == (world.side == "sender")]
    plain = rng.random() < 0.4  # nothing that rules out the incremental ways
    names = [name for name in names if not (plain and name.startswith("recency"))]
    terms = list(
        {(term := random_term(rng, names, network, plain))["name"]: term for _ in range(5)}.values()
    )
    coefficients = [[term] for term in terms[: rng.randint(1, 5)]]
    if len(terms) > 1 and rng.random() < 0.5:
        coefficients.insert(1, rng.sample(terms, min(len(terms), rng.choice([2, 2, 3]))))
    if dated and world.temporal:
        coefficients += [[{"name": "weekend"}], [{"name": "hour"}, terms[0]]]
    return coefficients


EXPRESSIONS = [
    ("I({} > 0.37)", lambda a: a > 0.37),
    ("I(-{}^2 / 4 + 2 * {} - 1)", lambda a, b: -(a**2) / 4 + 2 * b - 1),
    ("I(pmin({}, 2, {}))", lambda a, b: min(a, 2, b)),
    ("I(log1p(abs({})))", lambda a: math.log1p(abs(a))),
    ("I(exp(-pmax({}, 0)) * {})", lambda a, b: math.exp(-max(a, 0)) * b),
    ("I({} / (1 + abs({}))^1.5)", lambda a, b: a / (1 + abs(b)) ** 1.5),
]


def extend(rng, world, network):
    """Adds event types, further terms and arithmetic, a burn-in, and dyads that open late."""
    times = sorted({event[0] for event in world.events})
    terms = [term for terms in world.coefficients for term in terms]
    terms = [term for term in terms if term["name"] not in ("weekend", "hour")]
    if world.side != "receiver" and network == "directed" and rng.random() < 0.4:
        terms.append({"name": rng.choice(["psABA", "psABB", "psABX"])})
        world.coefficients.append([terms[-1]])
    if network == "undirected":
        name = rng.choice(["average", "minimum", "maximum"])
        world.coefficients.append([{"name": name, "variable": "team", "level": "red"}])
    if rng.random() < 0.6:
        world.types = ["x", "y", "z"]
        world.events = [(*event, rng.choice(world.types)) for event in world.events]
        world.by_type = world.side == "tie" and rng.random() < 0.5
        world.modelled = ["x", "z"] if world.by_type or rng.random() < 0.3 else None
    for term in terms:
        if "egree" in term["name"]:
            term["unique"] = rng.random() < 0.5
        if "memory" in term and rng.random() < 0.2:
            term["memory"] = "interval", (2.0, math.inf)
        if world.types and "variable" not in term and rng.random() < 0.7:
            term["type"] = rng.choice(world.types)
    if world.by_type:
        of_z = {"name": "FEtype", "candidate": "z"}
        world.coefficients += [[of_z], [terms[0], of_z]]
    own = []
    for text, function in rng.sample(EXPRESSIONS, rng.randint(0, 2)):
        parts = rng.choices(terms, k=text.count("{}"))
        own.append({"name": "I", "text": text, "function": function, "parts": parts})
    world.coefficients += [[term] for term in own]
    if rng.random() < 0.3:
        world.offsets = [
            {"name": "I", "text": "I({} / 50)", "function": lambda a: a / 50, "parts": terms[:1]}
        ]
    if rng.random() < 0.3:
        world.burn_in = times[2] - rng.choice([0, 0.25]) * world.unit
    if world.allowed:
        for dyad in rng.sample(sorted(world.allowed), len(world.allowed) // 2):
            used = [e[0] for e in world.events if set(e[1:3]) == set(dyad)]
            world.opens[dyad] = min([*used, rng.choice(times)]) - rng.choice([0, 0.25]) * world.unit


def add_levels(rng, world, network, dated):
    """Adds since(), time() and age(), products of legs, and terms on running events."""

    def add(term, first, others=()):
        term.setdefault("written", term["breaks"])
        numbers = range(first, len(term["breaks"]) + 1)
        world.coefficients += [[*others, term | {"number": number}] for number in numbers]

    first_term = world.coefficients[0][0]
    for term in world.terms:
        if term["name"] in PATHS and rng.random() < 0.5:
            term["combine"] = "product"
        if "memory" in term and world.ends and rng.random() < 0.5:
            term |= {"active": True, "memory": ("full", None)}
    names = [name for name in TERMS[network] if name != "fourCycle"]
    names = [n for n in names if n in PATHS | {"inertia", "reciprocity"} or "degree" in n[2:]]
    if world.side in ("sender", "receiver"):
        names = [name for name in names if (name in SENDER) == (world.side == "sender")]
    for name in dict.fromkeys(rng.choices(names, k=2)):
        counted = {"name": name}
        if name in PATHS or ("degree" in name and rng.random() < 0.3):
            counted["unique"] = True
        if world.types and rng.random() < 0.5:
            counted["type"] = rng.choice(world.types)
        add({"name": "since", "of": counted, "breaks": rng.choice([[1.0, 4.5], [2.0]])}, 0)
    if world.side == "end":
        add({"name": "age", "breaks": [0.5, 2.0]}, 1)
    if world.loops and world.side != "sender":
        world.coefficients.append([{"name": "loop"}])
    if rng.random() < 0.4 and "variable" not in first_term:
        times = [world.events[len(world.events) // 2][0], world.events[-1][0] + 0.25 * world.unit]
        texts = [datetime.fromtimestamp(t, UTC).isoformat() for t in times] if dated else times
        add({"name": "time", "breaks": times, "written": texts}, 1, [first_term])


def add_ends(rng, world):
    """Gives the events ends, and drops those that start while their dyad or actor is busy."""
    events, world.events, world.ends = world.events, [], []
    world.side, world.exclusive = rng.choice(["start", "end"]), rng.random() < 0.3
    for event in events:
        running = [e for e, end in zip(world.events, world.ends, strict=True) if end >= event[0]]
        if not any(
            set(event[1:3]) & set(other[1:3]) if world.exclusive else {*event[1:3]} == {*other[1:3]}
            for other in running
        ):
            world.events.append(event)
            length = rng.choice([0.5, 1, 2.5, 6] * 5 + [math.inf])
            world.ends.append(event[0] + length * world.unit)


def random_world(seed, /, n_events=24, extended=False, levels=False, **options):
    """Returns the world, the model and the events as rows.

    With `levels` it has step functions, and may have loops, durations or remstats' timing.
    """
    rng = random.Random(seed)
    network = rng.choice(["directed"] * 3 + ["undirected", "two-mode"])
    side = "tie" if network == "undirected" else rng.choice(["tie"] * 4 + ["sender", "receiver"])
    actors = [f"a{i}" for i in range(rng.randint(5, 11))]
    senders, receivers = (actors[:3], actors[3:]) if network == "two-mode" else (actors, actors)
    dated = rng.random() < 0.15
    start, unit = (A_FRIDAY, HOUR) if dated else (100.0, 1.0)
    world = World([], senders, receivers, [], side, network != "undirected", unit=unit)
    world.ordinal, world.growing = rng.random() < 0.3, rng.random() < 0.25
    world.timezone = "Europe/Amsterdam"
    world.origin = start - rng.choice([0, 1.5]) * unit if rng.random() < 0.3 else None
    world.coefficients = random_coefficients(rng, world, network, dated)

    def some_time():  # on the events' grid, so that changes often coincide with events
        return start + rng.randint(1, n_events * 2) / 2 * unit

    pairs = [(s, r) for s in senders for r in receivers if (s != r if world.directed else s < r)]
    if levels and network != "two-mode" and rng.random() < 0.4:
        world.loops, pairs = True, sorted(pairs + [(actor, actor) for actor in actors])
    if rng.random() < 0.2:
        world.allowed = set(rng.sample(pairs, len(pairs) * 2 // 3))
    if rng.random() < 0.2:
        world.banned = set(rng.sample(pairs, 1))
    if rng.random() < 0.3:
        first, second, third = sorted(rng.sample(range(1, n_events * 2), 3))
        first, second, third = (start + half / 2 * unit for half in (first, second, third))
        world.spells = {
            actors[0]: [(first, second), (third, math.inf)],
            actors[-1]: [(-math.inf, some_time())],
        }
    changing = rng.random() < 0.4
    for index, actor in enumerate(actors):
        world.attributes["team", actor] = [(-math.inf, ["red", "blue"][index % 2])]
        world.attributes["size", actor] = [(-math.inf, rng.choice([0.0, 1.0, 2.5]))]
        if changing and rng.random() < 0.4:
            world.attributes["size", actor].append((some_time(), 3.0))
    for pair in rng.sample(pairs, 3):
        world.attributes["bond", pair] = [(-math.inf, 0.5)] + [(some_time(), 2.0)] * changing

    time, weighted = start, rng.random() < 0.5
    while len(world.events) < n_events:
        usable = [
            pair
            for pair in pairs
            if (world.allowed is None or pair in world.allowed) and pair not in world.banned
            if all(
                any(a <= time <= b for a, b in world.spells.get(x, [(time, time)])) for x in pair
            )
        ]
        if usable:
            pair = rng.choice(usable[: max(3, len(usable) // rng.choice([1, 3]))])
            ends = pair if world.directed else rng.sample(pair, 2)
            world.events.append((time, *ends, rng.choice([0.1, 0.7, 2.3]) if weighted else 1.0))
        time += rng.choice([0, 0, 0.5, 1, 1.5, 4]) * unit
    if world.temporal and rng.random() < 0.3:
        world.end = time + 2 * unit
    if extended:
        extend(rng, world, network)
    if levels:
        world.timing = rng.choice(["exact"] * 3 + ["remstats"])
        if side == "tie" and world.temporal and rng.random() < 0.6:
            add_ends(rng, world)
        add_levels(rng, world, network, dated)
    return world, *as_remstream(world, network == "two-mode", dated, options)


def as_remstream(world, two_mode, dated, options):
    def when(time):
        if time is None or math.isinf(time):
            return None
        return datetime.fromtimestamp(time, UTC).isoformat() if dated else time

    def mode(actor):
        return {"mode": "sender" if actor in world.senders else "receiver"} if two_mode else {}

    actors, ties = [], []
    for (name, owner), values in world.attributes.items():
        for since, value in values:
            if name == "bond":
                ties.append(
                    {"sender": owner[0], "receiver": owner[1], "time": when(since), name: value}
                )
            else:
                actors.append({"name": owner, "time": when(since), name: value} | mode(owner))
    for actor, spells in world.spells.items():
        actors += [
            {"name": actor, "entry": when(a), "exit": when(b)} | mode(actor) for a, b in spells
        ]
    formula = "~ " + " + ".join(
        dict.fromkeys(":".join(map(written, each)) for each in world.coefficients)
    )
    formula += "".join(f" + offset({written(term)})" for term in world.offsets)
    dyads = world.allowed and sorted(world.allowed)
    if world.opens:
        dyads = [
            {"sender": s, "receiver": r, "time": when(world.opens.get((s, r)))} for s, r in dyads
        ]
    formulas = {"formula": "~ 1", "end_formula": "~ 1"} if world.ends else {}
    formulas["formula" if world.side in ("tie", "start") else f"{world.side}_formula"] = formula
    model = Model(
        **formulas,
        exclusive=world.exclusive,
        self_loops=world.loops,
        timing=world.timing,
        actors=actors,
        ties=ties,
        directed=world.directed,
        ordinal=world.ordinal,
        riskset="growing" if world.growing else "full",
        dyads=dyads,
        banned=sorted(world.banned) or None,
        two_mode=two_mode,
        time_unit="hours",
        timezone=world.timezone,
        origin=when(world.origin),
        burn_in=when(world.burn_in),
        types=world.types or None,
        modelled_types=world.modelled,
        riskset_by_type=world.by_type,
        **options,
    )
    columns = "time", "sender", "receiver", "weight", "type"
    rows = [dict(zip(columns, (when(t), *rest), strict=False)) for t, *rest in world.events]
    if world.ends:
        rows = [row | {"end": when(end)} for row, end in zip(rows, world.ends, strict=True)]
    return model, rows
