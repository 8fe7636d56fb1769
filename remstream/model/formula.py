"""Parses R-style formulas. Nothing in a formula is ever evaluated.

formula := ["~"] sum
sum     := cross (("+" | "-") cross)*
cross   := product ("*" product)*
product := atom (":" atom)*
atom    := "1" | "0" | call | "(" "1" "|" name ")" | "(" sum ")"
call    := name ["(" arguments ")"]

Inside I(), offset(), spline(), since() and smooth(), arguments are arithmetic with R's precedence.
"""

import math
import re
from typing import NamedTuple, NoReturn

from remstream.covariates.tables import QUOTED_TEXT
from remstream.errors import InputError, TooLargeError
from remstream.limits import (
    MAX_COEFFICIENTS,
    MAX_FORMULA_LENGTH,
    MAX_INTERACTION_ORDER,
    MAX_NESTING,
)
from remstream.terms.arguments import Argument, Call
from remstream.terms.arithmetic import COMPARISON, FUNCTIONS, OPERATORS, POWER, PRODUCT, SUM

MAX_OPERATIONS = 100  # in one term's arithmetic
_TAKE_ARITHMETIC = {"I", "offset", "spline", "since", "smooth", *FUNCTIONS}
_TOKEN = re.compile(
    rf"""\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
            |(?:remstats::)?(?P<name>[^\W\d][\w.]*)
            |(?P<text>{QUOTED_TEXT})
            |(?P<sign>[<>=!]=|\S))""",
    re.VERBOSE,
)
_TRUTHS = {"TRUE": True, "True": True, "true": True, "T": True}
_TRUTHS |= {"FALSE": False, "False": False, "false": False, "F": False}
_NO_VARIABLES = (
    "A formula takes values, and cannot look up {0}. Text goes in quotes: '{0}'. If it is a table, "
    "leave it out of the term, as in send('age') or tie('near'), and give it to the model: "
    "actors={0} (--actors FILE), or ties={0} (--ties FILE)."
)


Product = tuple[Call, ...]


class Formula(NamedTuple):
    products: list[Product]  # in the order written
    drops_baseline: bool  # written as "- 1" or "+ 0"


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


def error_at(formula: str, position: int, message: str) -> InputError:
    """An error that echoes the formula around `position` and points at it."""
    start = max(0, position - 50)
    shown = re.sub(r"\s", " ", formula[start : position + 40])
    return InputError(f"{message}\n  {shown}\n  {' ' * (position - start)}^")


def parse(formula: str) -> Formula:
    if not isinstance(formula, str):
        raise InputError(f"The formula is {formula!r}; expected text such as '~ inertia()'.")
    if len(formula) > MAX_FORMULA_LENGTH:
        raise TooLargeError(f"The formula is longer than {MAX_FORMULA_LENGTH:,} characters.")
    return _Parser(formula).formula()


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = [
            _Token(kind, match[kind], match.start(kind))
            for match in _TOKEN.finditer(text.rstrip())
            if (kind := match.lastgroup)
        ] + [_Token("end", "", len(text.rstrip()))] * 2
        self.index = 0
        self.drops_baseline = False
        self.n_operations = 0

    @property
    def next(self) -> _Token:
        return self.tokens[self.index]

    def take(self) -> _Token:
        self.index += 1
        return self.tokens[self.index - 1]

    def accept(self, text: str) -> bool:
        found = self.next.text == text
        if found:
            self.take()
        return found

    def expect(self, text: str) -> None:
        if not self.accept(text):
            self.fail(repr(text))

    def fail(self, expected: str) -> NoReturn:
        found = "its end" if self.next.kind == "end" else repr(self.next.text)
        message = f"The formula has {found} where {expected} was expected."
        raise error_at(self.text, self.next.position, message)

    def limit(self, count: int, most: int, what: str) -> None:
        if count > most:
            raise TooLargeError(f"The formula has more than {most} {what}. Simplify it.")

    def formula(self) -> Formula:
        self.accept("~")
        products = self.sum(0)
        if self.next.kind != "end":
            self.fail("'+', ':' or '*'")
        return Formula([product for product in products if product], self.drops_baseline)

    def sum(self, depth: int) -> list[Product]:
        self.limit(depth, MAX_NESTING, "levels of brackets")
        products = [] if self.next.text == "-" else self.cross(depth)
        while self.next.text in ("+", "-"):
            if self.take().text == "+":
                products += self.cross(depth)
            elif self.accept("1"):
                self.drops_baseline = True
            else:
                self.fail("'1' (terms cannot be subtracted)")
            self.limit(len(products), MAX_COEFFICIENTS, "terms")
        return products

    def cross(self, depth: int) -> list[Product]:
        products = self.product(depth)
        while self.accept("*"):
            right = self.product(depth)
            products = products + right + self.multiply(products, right)
        return products

    def product(self, depth: int) -> list[Product]:
        products = self.atom(depth)
        while self.accept(":"):
            products = self.multiply(products, self.atom(depth))
        return products

    def multiply(self, left: list[Product], right: list[Product]) -> list[Product]:
        self.limit(len(left) * len(right), MAX_COEFFICIENTS, "terms")
        products = [a + b for a in left for b in right]
        longest = max(map(len, products), default=0)
        self.limit(longest, MAX_INTERACTION_ORDER, "terms in one interaction")
        return products

    def atom(self, depth: int) -> list[Product]:
        if self.next.text in ("0", "1"):
            self.drops_baseline |= self.take().text == "0"
            return [()]
        if self.accept("("):
            products = self.sum(depth + 1)
            if self.next.text == "|":
                products = [(self.random_effect(products),)]
            self.expect(")")
            return products
        if self.next.kind != "name":
            self.fail("a term such as inertia()")
        self.n_operations = 0
        call = self.call(depth)
        if call.name == "baseline" and not call.positional and not call.keywords:
            return [()]
        return [(call,)]

    def random_effect(self, before: list[Product]) -> Call:
        """The rest of (1 | sender), as a call of "|"."""
        bar = self.take()
        if before != [()]:
            message = "Only the baseline can vary by actor, as in (1 | sender)."
            raise error_at(self.text, bar.position, message)
        if self.next.kind != "name":
            self.fail("sender, receiver or actor")
        return Call("|", (self.take().text,), {}, bar.position)

    def call(self, depth: int) -> Call:
        name = self.take()
        if not self.accept("("):
            return Call(name.text, (), {}, name.position)
        self.limit(depth, MAX_NESTING, "levels of brackets")
        read = self.arithmetic if name.text in _TAKE_ARITHMETIC else self.value
        positional: list[Argument] = []
        keywords: dict[str, Argument] = {}
        while not self.accept(")"):
            if (positional or keywords) and not self.accept(","):
                self.fail("',' or ')'")
            if self.next.kind == "name" and self.tokens[self.index + 1].text == "=":
                if self.next.text in keywords:
                    self.fail("an argument not yet given")
                keyword = self.take().text
                self.take()
                keywords[keyword] = read(depth + 1)
            else:
                positional.append(read(depth + 1))
        closing = self.tokens[self.index - 1].position
        return Call(name.text, tuple(positional), keywords, name.position, closing)

    def value(self, depth: int) -> Argument:
        if self.next.kind == "text":
            return self.take().text[1:-1]
        if self.next.text in _TRUTHS:
            return _TRUTHS[self.take().text]
        if self.next.text in ("c", "factor") and self.tokens[self.index + 1].text == "(":
            call = self.call(depth)
            return call.positional if call.name == "c" else call
        sign = -1 if self.accept("-") else 1
        if self.accept("Inf"):
            return sign * math.inf
        if self.next.kind == "name":
            raise error_at(self.text, self.next.position, _NO_VARIABLES.format(self.next.text))
        if self.next.kind != "number":
            self.fail("a number, TRUE, FALSE, c(...) or text in quotes")
        return sign * float(self.take().text)

    def arithmetic(self, depth: int, precedence: int = COMPARISON) -> Argument:
        """Operands joined by operators of this precedence or a higher one."""
        if precedence > PRODUCT:
            return self.signed(depth)
        left = self.arithmetic(depth, precedence + 1)
        while self.next_is(precedence):
            sign = self.take()
            left = Call(
                sign.text, (left, self.arithmetic(depth, precedence + 1)), {}, sign.position
            )
            if precedence == COMPARISON:  # as in R, a < b < c is an error
                break
        return left

    def next_is(self, precedence: int) -> bool:
        return self.next.text in OPERATORS and OPERATORS[self.next.text].precedence == precedence

    def signed(self, depth: int) -> Argument:
        """A sign binds less tightly than a power: -x^2 is -(x^2), and 2^-x is 2^(-x)."""
        self.n_operations += 1
        self.limit(self.n_operations, MAX_OPERATIONS, "operations in one term")
        self.limit(depth, MAX_NESTING, "levels of brackets")
        if self.next_is(SUM):
            sign, operand = self.take(), self.signed(depth + 1)
            if sign.text == "+":
                return operand
            return (
                -operand
                if isinstance(operand, float)
                else Call("-", (0.0, operand), {}, sign.position)
            )
        base = self.operand(depth)
        if not self.next_is(POWER):
            return base
        sign = self.take()
        return Call("^", (base, self.signed(depth + 1)), {}, sign.position)

    def operand(self, depth: int) -> Argument:
        if self.accept("("):
            inner = self.arithmetic(depth + 1)
            self.expect(")")
            return inner
        if self.next.kind not in ("name", "number", "text"):
            self.fail("a term or a number")
        if self.next.kind == "name" and self.next.text not in (*_TRUTHS, "c", "Inf"):
            return self.call(depth)
        return self.value(depth)
