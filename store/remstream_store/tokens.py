"""Named tokens. Only a digest of each secret is stored."""

import re
import secrets
from collections.abc import Sequence
from hashlib import sha256
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, Row, delete, func, select, true, update

from remstream_store.database import Transaction
from remstream_store.dialects import Now, insert_if_new
from remstream_store.errors import ConflictError, ForbiddenError, NotFoundError
from remstream_store.tables import tokens

SCOPES = ("read", "write", "admin")
"""Each may do what those before it may."""

_ALL = select(tokens).order_by(tokens.c.name)


class Token(NamedTuple):
    name: str | None  # None in a service without tokens
    scope: str
    streams: Sequence[str] = ("*",)  # names, in which * stands for any text

    @property
    def sees_all(self) -> bool:
        return "*" in self.streams

    def sees(self, stream: str) -> bool:
        return self.sees_all or bool(re.fullmatch(self._pattern(), stream))

    def visible(self, stream: ColumnElement[str]) -> ColumnElement[bool]:
        """`sees`, in SQL. SQLite's LIKE would ignore case."""
        pattern = f"^({self._pattern()})$"
        return true() if self.sees_all else func.coalesce(stream, "").regexp_match(pattern)

    def require_stream(self, stream: str, what: str = "this stream") -> None:
        if not self.sees(stream):
            own = ", ".join(self.streams)
            raise ForbiddenError(f"The token {self.name!r} is for {own}, and not for {what}.")

    def require_scope(self, scope: str) -> None:
        if SCOPES.index(self.scope) < SCOPES.index(scope):
            raise ForbiddenError(
                f"This needs the write token, or a named one with the scope {scope}. "
                f"{self.name!r} has the scope {self.scope}."
            )

    def _pattern(self) -> str:
        return "|".join(re.escape(each).replace(r"\*", ".*") for each in self.streams)


ANYONE = Token(None, "admin")


def _digest(secret: bytes) -> str:
    """A secret is 256 random bits, so a quick hash is as good as a slow one."""
    return sha256(secret).hexdigest()


def create(tx: Transaction, token: Token) -> str:
    """Returns its secret. The name of a revoked token may be used again."""
    secret = f"rem_{secrets.token_urlsafe(32)}"
    tx.execute(delete(tokens).where(tokens.c.name == token.name, tokens.c.revoked_at.is_not(None)))
    row = token._asdict() | {"digest": _digest(secret.encode()), "created_at": Now()}
    if tx.scalar(insert_if_new(tx, tokens).values(row).returning(tokens.c.name)) is None:
        raise ConflictError(f"There is a token {token.name!r}. Revoke it, or choose another name.")
    return secret


def revoke(tx: Transaction, name: str) -> None:
    """Its row stays, so that revoking the last token does not open the service to all."""
    when = func.coalesce(tokens.c.revoked_at, Now())
    if not tx.execute(update(tokens).where(tokens.c.name == name).values(revoked_at=when)).rowcount:
        raise NotFoundError(f"There is no token {name!r}. See `remstream token list`.")


def find(listed: Sequence[Row[Any]], secret: bytes) -> Token | None:
    digest = _digest(secret)
    valid = (row for row in listed if row.digest == digest and row.revoked_at is None)
    return next((Token(row.name, row.scope, row.streams) for row in valid), None)


def listing(tx: Transaction) -> Sequence[Row[Any]]:
    return tx.execute(_ALL).all()
