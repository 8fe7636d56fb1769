"""All terms by name, and how a written term becomes statistics."""

from remstream.errors import InputError, suggest
from remstream.terms import arithmetic
from remstream.terms.arguments import Argument, Arguments, Call
from remstream.terms.arithmetic import FUNCTIONS, OPERATORS, Node, operation
from remstream.terms.families import event_types
from remstream.terms.families.attributes import ActorAttribute, TieAttribute
from remstream.terms.families.calendar import Calendar
from remstream.terms.families.counts import Count
from remstream.terms.families.degrees import Degree
from remstream.terms.families.event_types import CandidateType
from remstream.terms.families.expressions import Expression, spline
from remstream.terms.families.paths import Paths
from remstream.terms.families.ranks import Rank
from remstream.terms.families.recency import Recency
from remstream.terms.families.shifts import Shift
from remstream.terms.statistic import Factors, NetworkKind, Setting, Statistic

FAMILIES: list[type[Statistic]] = [
    Count,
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
    if call.name == "spline":
        given = Arguments(call, ["x", "knots"])
        argument = _tree(given.get("x"), "spline(inertia(), knots=c(1, 3, 6))", setting)
        return [(column,) for column in spline(argument, given.get("knots"))]
    family = _family(call.name, setting.network)
    parameters = family.parameters(call.name)
    if not family.FROM_EVENTS:
        return [(each,) for each in family.read(call.name, Arguments(call, parameters), setting)]
    given = Arguments(call, parameters + event_types.PARAMETERS)
    (statistic,) = family.read(call.name, given, setting)
    return event_types.typed(statistic, given, setting)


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
        known = [*TERMS, "I", "offset", "spline"]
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
        or isinstance(statistic, CandidateType | Expression)
        or statistic.type == event_types.UNKNOWN
    ):
        raise InputError(
            f"{call.name} stands for several columns here, and arithmetic needs one. Name one type "
            "with type='...', use a numeric attribute, or write an interaction outside I()."
        )
    return statistic
