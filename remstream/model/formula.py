"""Parses R-style formulas. Nothing in a formula is ever evaluated.

formula := ["~"] sum            sum  := cross (("+" | "-") cross)*
cross   := product ("*" product)*   product := atom (":" atom)*
atom    := "1" | "0" | name ["(" arguments ")"] | "(" sum ")"
"""

import re
from typing import NamedTuple, NoReturn

from remstream.errors import InputError, TooLargeError
from remstream.limits import (
    MAX_COEFFICIENTS,
    MAX_FORMULA_LENGTH,
    MAX_INTERACTION_ORDER,
    MAX_NESTING,
)

Value = str | float | bool | tuple["Value", ...]

_TOKEN = re.compile(
    r"""\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
            |(?P<name>[^\W\d][\w.]*)
            |(?P<text>'[^']*'|"[^"]*"|‘[^’]*’|“[^”]*”)
            |(?P<sign>\S))""",
    re.VERBOSE,
)
_TRUTHS = {"TRUE": True, "True": True, "true": True, "T": True}
_TRUTHS |= {"FALSE": False, "False": False, "false": False, "F": False}


class Call(NamedTuple):
    """One term as written, such as same('team', scaling='std')."""

    name: str
    positional: tuple[Value, ...]
    keywords: dict[str, Value]
    position: int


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

    @property
    def next(self) -> _Token:
        return self.tokens[self.index]

    def take(self) -> _Token:
        self.index += 1
        return self.tokens[self.index - 1]

    def accept(self, text: str) -> bool:
        found = self.next.text == text
        self.index += found
        return found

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
            if not self.accept(")"):
                self.fail("')'")
            return products
        if self.next.kind != "name":
            self.fail("a term such as inertia()")
        name = self.take()
        positional, keywords = self.arguments(depth) if self.accept("(") else ((), {})
        if name.text == "baseline" and not positional and not keywords:
            return [()]
        return [(Call(name.text, positional, keywords, name.position),)]

    def arguments(self, depth: int) -> tuple[tuple[Value, ...], dict[str, Value]]:
        self.limit(depth, MAX_NESTING, "levels of brackets")
        positional: list[Value] = []
        keywords: dict[str, Value] = {}
        while not self.accept(")"):
            if (positional or keywords) and not self.accept(","):
                self.fail("',' or ')'")
            if self.next.kind == "name" and self.tokens[self.index + 1].text == "=":
                if self.next.text in keywords:
                    self.fail("an argument not yet given")
                keyword = self.take().text
                self.take()
                keywords[keyword] = self.value(depth)
            else:
                positional.append(self.value(depth))
        return tuple(positional), keywords

    def value(self, depth: int) -> Value:
        if self.next.kind == "text":
            return self.take().text[1:-1]
        if self.next.kind == "number":
            return float(self.take().text)
        if self.next.text in _TRUTHS:
            return _TRUTHS[self.take().text]
        if self.next.text != "c" or self.tokens[self.index + 1].text != "(":
            self.fail("a number, TRUE, FALSE, c(...) or text in quotes")
        self.index += 2
        return self.arguments(depth + 1)[0]
