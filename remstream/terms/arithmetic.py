"""Users' arithmetic on statistics, as a tree: its operators, its text and its instructions."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from remstream.kernels import codes
from remstream.terms.statistic import Statistic, Writer

COMPARISON, SUM, PRODUCT, SIGN, POWER, FUNCTION = range(6)  # R's precedence, the loosest first


class Operator(NamedTuple):
    code: int
    function: Callable[..., Any]  # the same in NumPy
    precedence: int = FUNCTION
    n_operands: int = 2
    can_fail: bool = False  # whether finite operands can give infinity or NaN


OPERATORS = {
    "<": Operator(codes.LESS, np.less, COMPARISON),
    ">": Operator(codes.GREATER, np.greater, COMPARISON),
    "<=": Operator(codes.AT_MOST, np.less_equal, COMPARISON),
    ">=": Operator(codes.AT_LEAST, np.greater_equal, COMPARISON),
    "==": Operator(codes.EQUAL, np.equal, COMPARISON),
    "!=": Operator(codes.UNEQUAL, np.not_equal, COMPARISON),
    "+": Operator(codes.ADD, np.add, SUM),
    "-": Operator(codes.SUBTRACT, np.subtract, SUM),
    "*": Operator(codes.MULTIPLY, np.multiply, PRODUCT),
    "/": Operator(codes.DIVIDE, np.divide, PRODUCT, can_fail=True),
    "^": Operator(codes.POWER, np.power, POWER, can_fail=True),
    "pmin": Operator(codes.LEAST, np.minimum),
    "pmax": Operator(codes.GREATEST, np.maximum),
    "log": Operator(codes.LOG, np.log, n_operands=1, can_fail=True),
    "log1p": Operator(codes.SIGNED_LOG1P, np.log1p, n_operands=1, can_fail=True),
    "exp": Operator(codes.EXP, np.exp, n_operands=1, can_fail=True),
    "sqrt": Operator(codes.SQRT, np.sqrt, n_operands=1, can_fail=True),
    "abs": Operator(codes.ABS, np.abs, n_operands=1),
}
FUNCTIONS = [name for name, operator in OPERATORS.items() if operator.precedence == FUNCTION]
LARGEST_SAFE_NUMBER = 1e9  # arithmetic with more extreme constants is checked for overflow


@dataclass(frozen=True)
class Operation:
    operator: str
    operands: tuple["Node", ...]


Node = Operation | Statistic | float


def operation(operator: str, *operands: Node) -> Operation:
    return Operation(operator, operands)


def leaves(node: Node) -> Iterator[Statistic]:
    if isinstance(node, Operation):
        for operand in node.operands:
            yield from leaves(operand)
    elif isinstance(node, Statistic):
        yield node


def evaluate(node: Node, values: Mapping[Statistic, Any]) -> np.ndarray:
    """The value in NumPy, given those of the leaves."""
    if not isinstance(node, Operation):
        return np.asarray(values[node] if isinstance(node, Statistic) else node, float)
    operands = [evaluate(operand, values) for operand in node.operands]
    with np.errstate(all="ignore"):
        value = np.asarray(OPERATORS[node.operator].function(*operands), float)
    return np.where(np.isnan(operands[0]) | np.isnan(operands[-1]), np.nan, value)


def never_negative(node: Node) -> bool:
    if not isinstance(node, Operation):
        return node.never_negative if isinstance(node, Statistic) else node >= 0
    if OPERATORS[node.operator].precedence == COMPARISON or node.operator in ("abs", "exp", "sqrt"):
        return True
    if node.operator == "pmax":
        return any(map(never_negative, node.operands))
    return node.operator not in ("-", "log") and all(map(never_negative, node.operands))


def can_fail(node: Node) -> bool:
    """Whether the value might not be finite. If it might, every risk set is checked."""
    match node:
        case Operation("log1p" | "sqrt", (operand,)) if never_negative(operand):
            return can_fail(operand)
        case Operation("^", (base, 2.0 | 3.0)):
            return can_fail(base)
        case Operation("/", (dividend, float(divisor))) if abs(divisor) > 1 / LARGEST_SAFE_NUMBER:
            return can_fail(dividend)
        case Operation(operator, operands):
            return OPERATORS[operator].can_fail or any(map(can_fail, operands))
    return isinstance(node, float) and not abs(node) <= LARGEST_SAFE_NUMBER


def text(node: Node, within: int = COMPARISON) -> str:
    """As R would print it, in brackets if it binds less tightly than `within`."""
    if isinstance(node, Statistic):
        return node.label
    if not isinstance(node, Operation):
        written, precedence = f"{node:.15g}", SIGN if node < 0 else FUNCTION
    elif node.operator == "-" and node.operands[0] == 0.0:
        written, precedence = f"-{text(node.operands[1], POWER)}", SIGN
    elif (precedence := OPERATORS[node.operator].precedence) == FUNCTION:
        written = f"{node.operator}({', '.join(map(text, node.operands))})"
    else:
        left, right = node.operands
        sign = "^" if precedence == POWER else f" {node.operator} "
        left_within = precedence if precedence in (SUM, PRODUCT) else precedence + 1
        written = text(left, left_within) + sign + text(right, precedence + 1)
    return f"({written})" if precedence < within else written


def emit(node: Node, out: Writer, target: int) -> int:
    """Writes the instructions for a tree. Returns the row of its value: `target`, or a leaf's."""
    match node:
        case Statistic(scaling="std"):
            slope = out.layout.scale_columns(node)
            row = out.row_of(node)
            out.emit(codes.CLOCK, target, slope)
            out.emit(codes.MULTIPLY, target, target, row)
            out.combine(codes.ADD, target, codes.CLOCK, slope + 1)
        case Statistic():
            return out.row_of(node)
        case Operation("^", (base, 2.0)):
            row = emit(base, out, target)
            out.emit(codes.MULTIPLY, target, row, row)
        case Operation("^", (base, 3.0)):
            with out.spare() as spare:
                row = emit(base, out, spare)
                out.emit(codes.MULTIPLY, target, row, row)
                out.emit(codes.MULTIPLY, target, target, row)
        case Operation(operator, (operand,)):
            row = emit(operand, out, target)
            out.emit(OPERATORS[operator].code, target, row, row)
        case Operation(operator, (left, right)):
            left_row = emit(left, out, target)
            with out.spare() as spare:
                out.emit(OPERATORS[operator].code, target, left_row, emit(right, out, spare))
        case float():
            out.constant(target, node)
    return target
