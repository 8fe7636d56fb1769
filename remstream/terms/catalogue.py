"""All terms by name, and how a written term becomes statistics."""

from dataclasses import replace

from remstream.errors import InputError, suggest
from remstream.terms import arithmetic
from remstream.terms.arguments import Argument, Arguments, Call
from remstream.terms.arithmetic import FUNCTIONS, OPERATORS, Node, operation
from remstream.terms.families import event_types
from remstream.terms.families.attributes import ActorAttribute, TieAttribute
from remstream.terms.families.calendar import Calendar
from remstream.terms.families.counts import Count, Loop
from remstream.terms.families.degrees import Degree
from remstream.terms.families.event_types import CandidateType
from remstream.terms.families.expressions import Expression, SplineColumn, spline
from remstream.terms.families.levels import USUAL_LENGTHS, Age, Level, Period, Since
from remstream.terms.families.paths import Paths
from remstream.terms.families.ranks import Rank
from remstream.terms.families.recency import Recency
from remstream.terms.families.shifts import Shift
from remstream.terms.memory import Memory
from remstream.terms.statistic import Factors, NetworkKind, Setting, Statistic

FAMILIES: list[type[Statistic]] = [
    Count,
    Loop,
    Degree,
    Paths,
    Shift,
    Rank,
    Recency,
    ActorAttribute,
    TieAttribute,
    Calendar,
    CandidateType,
]
TERMS = {name: family for family in FAMILIES for name in family.TERMS}
CURVES = ("since", "time", "age", "spline")

N_KNOTS, N_PERIODS = 8, 25  # until they are chosen from the events

_NETWORK_NAMES = {
    NetworkKind.DIRECTED: "directed",
    NetworkKind.UNDIRECTED: "undirected",
    NetworkKind.TWO_MODE: "two-mode",
}


def read_term(call: Call, setting: Setting) -> list[Factors]:
    """What one written term stands for: a product of statistics for each of its coefficients."""
    if call.name == "I":
        tree = _tree(Arguments(call, ["x"]).get("x"), "I(inertia() > 0)", setting)
        return [(Expression("I", tree=tree),)]
    if call.name in CURVES:
        return _curve(call, setting, smooth=False)
    if call.name == "smooth":
        inner = Arguments(call, ["x", "knots"]).get("x")
        if isinstance(inner, Call) and inner.name in CURVES:
            Arguments(call, ["x"])  # its breaks or knots go inside
            return _curve(inner, setting, smooth=True)
        return _curve(call._replace(name="spline"), setting, smooth=True)
    family = _family(call.name, setting.network)
    parameters = family.parameters(call.name)
    if not family.FROM_EVENTS:
        return [(each,) for each in family.read(call.name, Arguments(call, parameters), setting)]
    given = Arguments(call, parameters + event_types.PARAMETERS)
    (statistic,) = family.read(call.name, given, setting)
    return event_types.typed(statistic, given, setting)


def _curve(call: Call, setting: Setting, smooth: bool) -> list[Factors]:
    """A step function or a spline. Without breaks or knots it has provisional ones."""
    columns: list[tuple[Level | SplineColumn, *tuple[Statistic, ...]]]
    if call.name == "spline":
        given = Arguments(call, ["x", "knots"])
        argument = _tree(given.get("x"), "spline(inertia(), knots=c(1, 3, 6))", setting)
        knots = given.values.get("knots", tuple(map(float, range(N_KNOTS))))
        columns = [(column,) for column in spline(argument, knots)]
    elif call.name == "since":
        given = Arguments(call, ["x", "breaks", "type"])
        breaks = given.values.get("breaks", USUAL_LENGTHS)
        columns = [
            (column, *others)
            for counted, *others in _counted(given, setting)
            for column in Since.of_term(counted).columns(breaks, setting)
        ]
    else:
        given = Arguments(call, ["breaks"])
        if call.name == "age":
            levels: list[Age] | list[Period] = Age("age").columns(
                given.values.get("breaks", USUAL_LENGTHS), setting
            )
        elif "breaks" in given.values:
            levels = Period("time").columns(given.values["breaks"], setting)
        else:
            numbers = tuple(map(float, range(1, N_PERIODS)))
            period = Period("time", breaks=numbers, written=tuple(map(str, range(1, N_PERIODS))))
            levels = [replace(period, number=number) for number in range(1, N_PERIODS)]
        columns = [(column,) for column in levels]
    found: list[Factors] = [
        (replace(column, smooth=smooth), *others) for column, *others in columns
    ]
    if not given.values.keys() & {"breaks", "knots"}:
        if call.closing is None:
            raise InputError(f"Write it with brackets: {call.name}().")
        setting.unsettled[call.closing] = found[0][0]
    return found


def _counted(given: Arguments, setting: Setting) -> list[Factors]:
    """The term inside since(), which the model's memory does not concern."""
    inner = given.get("x")
    if not isinstance(inner, Call) or inner.name not in TERMS:
        raise InputError("since needs a term, as in since(reciprocity()).")
    if "type" in given.values:
        inner = inner._replace(keywords=inner.keywords | {"type": given.values["type"]})
    return read_term(inner, setting._replace(memory=Memory()))


def read_offset(call: Call, setting: Setting) -> Statistic:
    tree = _tree(Arguments(call, ["x"]).get("x"), "offset(I(log(receive('size'))))", setting)
    return tree if isinstance(tree, Statistic) else Expression("I", tree=tree)


def _family(name: str, network: NetworkKind) -> type[Statistic]:
    if name in FUNCTIONS:
        raise InputError(f"Arithmetic goes inside I(), as in I({name}(...)).")
    if name == "factor":
        raise InputError("factor() goes inside a term on attributes, as in send(factor('floor')).")
    if name == "offset":
        raise InputError("offset() stands alone in a formula. Put any product inside it.")
    if name == "spUnique":  # as users of remstats may write it
        raise InputError("Unknown term 'spUnique'. Write sp(unique=TRUE).")
    if name not in TERMS:
        known = [*TERMS, "I", "offset", "smooth", *CURVES]
        hint = suggest(name, known) or f"The terms are {', '.join(known)}."
        raise InputError(f"Unknown term {name!r}. {hint}".strip())
    family = TERMS[name]
    if network not in family.TERMS[name].networks:
        usable = [other for other, term in family.TERMS.items() if network in term.networks]
        advice = f"Of its kind there are: {', '.join(usable)}." if usable else "Remove it."
        raise InputError(f"{name} makes no sense for {_NETWORK_NAMES[network]} events. {advice}")
    return family


def _tree(written: Argument | None, example: str, setting: Setting) -> Node:
    tree = 0.0 if written is None else _node(written, setting)
    if not any(arithmetic.leaves(tree)):
        raise InputError(f"This needs a term to work on, as in {example}.")
    return tree


def _node(written: Argument, setting: Setting) -> Node:
    if isinstance(written, bool | float):
        return float(written)
    if not isinstance(written, Call):
        raise InputError(
            f"Arithmetic takes terms and numbers, not {written!r}. An attribute goes inside a "
            "term, as in send('age')."
        )
    if written.name == "I":
        return _tree(Arguments(written, ["x"]).get("x"), "I(inertia() > 0)", setting)
    if written.name not in OPERATORS:
        return _single_statistic(written, setting)
    operands = [_node(each, setting) for each in written.positional]
    if OPERATORS[written.name].n_operands == 1:
        if len(operands) != 1 or written.keywords:
            raise InputError(f"{written.name} takes one argument, as in {written.name}(inertia()).")
        return operation(written.name, *operands)
    if len(operands) < 2 or written.keywords:
        raise InputError(
            f"{written.name} takes two arguments or more: {written.name}(inertia(), 4)."
        )
    tree = operands[0]
    for operand in operands[1:]:
        tree = operation(written.name, tree, operand)
    return tree


def _single_statistic(call: Call, setting: Setting) -> Statistic:
    coefficients = read_term(call, setting)
    statistic = coefficients[0][-1]
    if (
        len(coefficients) > 1
        or call.name in CURVES
        or isinstance(statistic, CandidateType | Expression)
        or statistic.type == event_types.UNKNOWN
    ):
        raise InputError(
            f"{call.name} stands for several columns here, and arithmetic needs one. Name one type "
            "with type='...', use a numeric attribute, or write an interaction outside I()."
        )
    return statistic
