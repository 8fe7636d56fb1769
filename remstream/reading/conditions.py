"""Conditions on rows, such as op == 'c' and amount > 10. They are parsed, and never run as code."""

import ast
import operator
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from remstream.errors import InputError
from remstream.limits import MAX_NAME_LENGTH, MAX_NESTING
from remstream.reading.options import ReadOptions
from remstream.reading.raw_table import BadValue, Column, is_missing, shown
from remstream.reading.values import numbers
from remstream.reading.values.attributes import TRUTH
from remstream.reading.values.names import as_text, distinct
from remstream.reading.values.times import TimeParser

TOKEN = re.compile(r"""'[^']*'|"[^"]*"|`[^`]+`|-?\w[\w.]*|%in%|[<>=!]=|&&|\|\||\S""")
# R's and SQL's spellings, as Python's parser knows them.
WORDS = {"&": "and", "&&": "and", "|": "or", "||": "or", "!": "not", "%in%": "in", "=": "=="}
WORDS |= {word: word for word in "and or not in == != < <= > >= , ( ) [ ]".split()}  # noqa: SIM905
ORDERS = {ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge}

Columns = Callable[[str], Column]


class Condition:
    """A parsed condition. `columns` are the names in it."""

    def __init__(self, text: str, options: ReadOptions | None = None) -> None:
        self.options = options or ReadOptions()
        # Each name and value becomes a placeholder, so that a column may be called `from`.
        self.operands: dict[str, str] = {}
        self.unreadable: dict[str, Any] = {}  # for a column, a cell that is no number or time
        words: list[str] = []
        for token in TOKEN.findall(text) if len(text) <= MAX_NAME_LENGTH else ():
            if token == "(" and words and self.operands.get(words[-1]) == "c":  # R's c(1, 2)
                del self.operands[words.pop()]
            words.append(WORDS.get(token.lower(), f"_{len(words)}"))
            if words[-1].startswith("_"):
                self.operands[words[-1]] = token
        try:
            if "not " * MAX_NESTING in " ".join(words):
                raise SyntaxError
            self.columns = [each.strip("`") for each in self.operands.values() if _is_name(each)]
            self.tree = ast.parse(" ".join(words), mode="eval").body
            self.met(lambda name: [])
        except (SyntaxError, RecursionError, MemoryError):
            raise InputError(
                f"where is {shown(text)}; expected a condition such as op == 'c' and amount > 10. "
                "Put text and dates in quotes, and a heading with spaces in `backticks`."
            ) from None

    def met(self, columns: Columns) -> np.ndarray:
        """Which rows meet it. `columns` gives the cells under a name."""
        return self._met(self.tree, columns)

    def _met(self, node: ast.expr, columns: Columns) -> np.ndarray:
        match node:
            case ast.BoolOp(op, parts):
                join = np.all if isinstance(op, ast.And) else np.any
                return join([self._met(part, columns) for part in parts], axis=0)
            case ast.UnaryOp(ast.Not(), inner):
                return ~self._met(inner, columns)
            case ast.Compare(left, [op], [right]):
                is_list = isinstance(op, ast.In | ast.NotIn) and hasattr(right, "elts")
                others = right.elts if is_list else [right]  # type: ignore[attr-defined]
                order = ORDERS.get(type(op))
                found = [self._compared(left, order, other, columns) for other in others or [right]]
                return np.any(found, axis=0) ^ isinstance(op, ast.NotEq | ast.NotIn)
        raise SyntaxError

    def _compared(self, left: Any, order: Any, right: Any, columns: Columns) -> np.ndarray:
        """Compares for equality, or by `order`. A cell that is no number or time meets no order."""
        tokens = [self.operands.get(getattr(node, "id", ""), "") for node in (left, right)]
        if not all(tokens) or not any(map(_is_name, tokens)):
            raise SyntaxError
        is_quoted = any(token[0] in "'\"" for token in tokens)
        as_texts = order is None and (is_quoted or all(map(_is_name, tokens)))
        sides = []
        for token in tokens:
            if _is_name(token):
                values, codes = distinct(columns(token.strip("`")))
                parser = TimeParser(values, self.options, None)
            else:  # a value is a column of one cell, with a decimal point and ISO dates
                values, codes = [token[1:-1] if is_quoted else token], np.zeros(1, int)
                parser = TimeParser(values, ReadOptions(timezone=self.options.timezone), None)
            converted = [_text(v) if as_texts else _size(v, parser, is_quoted) for v in values]
            for value, size in zip(values, converted, strict=True):
                if size is None and not _is_name(token):
                    raise SyntaxError
                if size is None and not is_missing(value):
                    self.unreadable.setdefault(token, value)
            sides.append(np.array(converted, object)[codes])
        compare = order or operator.eq
        return np.array(
            [None not in pair and compare(*pair) for pair in np.broadcast(*sides)], bool
        )


def _is_name(token: str) -> bool:
    if not re.match(r"""['"`].|-?\w""", token):
        raise SyntaxError
    return not (token[0] in "'\"" or numbers.PLAIN.fullmatch(token) or token.lower() in TRUTH)


def _text(cell: Any) -> str:
    with suppress(BadValue):
        return as_text(cell) or ""
    return str(cell)


def _size(cell: Any, parser: TimeParser, as_time: bool) -> Any:
    """A cell as a number, with true as 1 and a date as seconds; None if it is none of these."""
    if (word := str(cell).strip().lower()) in TRUTH:
        return TRUTH[word]
    with suppress(BadValue):
        if not as_time:
            with suppress(numbers.NotANumber):
                return numbers.exact(cell, parser.mark)
        return parser.parse(cell)[0]
    return None
