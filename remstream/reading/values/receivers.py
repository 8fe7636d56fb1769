"""Cells that list several receivers."""

import json
import re
from collections.abc import Collection
from contextlib import suppress
from itertools import chain
from typing import Any

import numpy as np

from remstream.arrays import group_positions
from remstream.reading.options import Limits, ReadOptions
from remstream.reading.values.names import Distinct

# How Python, JSON, R and PostgreSQL write a list as text.
BRACKETED = re.compile(r"\[(.*)\]|\{(.*)\}|(?:c|list|set|character)?\((.*)\)", re.DOTALL)
QUOTED = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\""""
ALL_QUOTED = re.compile(rf"\s*+(?:(?:{QUOTED})[\s,]*+)++")
ITEM = re.compile(rf"""{QUOTED}|[^\s,][^,]*+""")
NUMPY_SCALAR = re.compile(r"np\.\w{1,12}\(([^()]*+)\)")
EMPTY_LISTS = ("[]", "{}", "()", "set()", "list()", "character(0)")


def each_receiver(
    column: Distinct, senders: Collection[str], options: ReadOptions, limits: Limits
) -> tuple[Distinct, np.ndarray]:
    """One cell for each receiver, and the table row that it came from."""
    separator = options.receiver_separator
    if not (separator or options.mail_addresses) and not any(map(_may_be_list, column.values)):
        return column, np.arange(len(column.codes))
    all_are_lists = _all_are_lists(column.values, senders)
    lists: list[list[Any]] = []
    n_items = 0
    for value in column.values:
        if isinstance(value, str):
            items = _written_list(value.strip(), senders, all_are_lists)
            if items is None and options.mail_addresses:
                items = addresses(value)
            elif items is None and separator:
                items = _split(value, separator, limits.max_rows)
        else:
            items = _typed_list(value)
        if items is None:
            items = [value]
        lists.append(items or [None])  # an empty list is a missing receiver
        n_items += len(lists[-1]) - 1
        if n_items > limits.max_rows:
            limits.check(rows=n_items)
    lengths = np.array([len(items) for items in lists], np.int64)
    counts = lengths[column.codes]
    limits.check(rows=int(counts.sum()))
    owner, place_in_list = group_positions(counts)
    first_item = (np.cumsum(lengths) - lengths)[column.codes]
    return Distinct(list(chain.from_iterable(lists)), first_item[owner] + place_in_list), owner


def addresses(header: str) -> list[str]:
    """The addresses in a mail header, in lower case. Text without any stays as it is."""
    from email.utils import getaddresses  # slow to import

    with suppress(RecursionError):
        parts = getaddresses(_split(header, ";", len(header)))  # Outlook writes semicolons
        if found := [address.lower() for _, address in parts if "@" in address]:
            return list(dict.fromkeys(found))
    return [header]


def _split(text: str, separator: str, most: int) -> list[str]:
    """A separator inside quotes, as in the name "Doe, Jo", is text."""
    parts = text.split(separator, most)
    if '"' in text and not text.count('"') % 2:
        pieces = text.split('"')
        pieces[::2] = [piece.replace(separator, "\0") for piece in pieces[::2]]
        parts = '"'.join(pieces).split("\0", most)
    return [part for part in parts if part.strip()]


def _may_be_list(value: Any) -> bool:
    if isinstance(value, str):
        return value.rstrip().endswith(("]", "}", ")"))
    return isinstance(value, list | tuple | set | frozenset | np.ndarray)


def _typed_list(value: Any) -> list[Any] | None:
    if isinstance(value, set | frozenset):
        return sorted(value, key=str)
    if isinstance(value, np.ndarray):
        return np.atleast_1d(value).tolist()
    return list(value) if isinstance(value, list | tuple) else None


def _all_are_lists(values: list[Any], senders: Collection[str]) -> bool:
    """Whether a column is lists throughout, though of names without quotes: [7] or {bo}."""
    texts = [value.strip() for value in values if isinstance(value, str) and value.strip()]
    if any(text in senders or not BRACKETED.fullmatch(text) for text in texts):
        return False
    return any(
        item in senders or (text[0] == "[" and ("," in text or item.isdecimal()))
        for text in texts
        for item in _items(text)
    )


def _written_list(text: str, senders: Collection[str], all_are_lists: bool) -> list[str] | None:
    """The names in a list written as text; None for a name such as [deleted]."""
    if text in senders or not BRACKETED.fullmatch(text):
        return None
    if text in EMPTY_LISTS:
        return []
    items = _items(text)
    is_list = all_are_lists or text.startswith("c(") or ALL_QUOTED.fullmatch(_inside(text))
    if is_list or (len(items) > 1 and all(item in senders for item in items)):
        return items
    return None


def _inside(text: str) -> str:
    brackets = BRACKETED.fullmatch(text)
    return NUMPY_SCALAR.sub(r"\1", "".join(brackets.groups(""))) if brackets else text


def _items(text: str) -> list[str]:
    inside = _inside(text)
    if re.fullmatch(r"[\d\s]*", inside):  # NumPy writes no commas
        return inside.split()
    return [_unquoted(item.strip()) for item in ITEM.findall(inside)]


def _unquoted(item: str) -> str:
    if not re.fullmatch(QUOTED, item):
        return "" if item in ("None", "nan", "null", "NULL", "NA") else item
    with suppress(ValueError):
        return json.loads(item)
    return re.sub(r"\\(x[0-9a-f]{2}|u[0-9a-f]{4}|.)", _unescaped, item[1:-1])


def _unescaped(escape: re.Match[str]) -> str:
    return chr(int(escape[1][1:], 16)) if len(escape[1]) > 1 else escape[1]
