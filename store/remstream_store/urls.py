"""Reads what a user gives as the database. It is never echoed, since it may hold a password."""

import re
from os.path import isfile
from urllib.parse import unquote

from sqlalchemy import URL, make_url
from sqlalchemy.exc import ArgumentError

from remstream.errors import InputError

# A slip in a URL must not turn it into the name of a file, which messages and logs would show.
_MEANT_AS_URL = re.compile(
    r"""
      ^\W*(jdbc:)?(postgres(ql)?|sqlite)(\+\w+)?(:|;|//)
    | :(?![\\]).*@
    | (password|host|dbname)\s*=
    """,
    re.IGNORECASE | re.VERBOSE,
)
_SEVERAL_HOSTS = re.compile(r"(?P<start>[^/]*://([^@]*@)?+)(?P<hosts>[^/?@]*,[^/?@]*)(?P<rest>.*)")
_HOST = re.compile(r"(\[(?P<address>[^\]]+)\]|(?P<name>[^:]+))(:(?P<port>\d+))?")


def parse(text: str) -> URL:
    """A PostgreSQL or SQLite URL, or the path of a SQLite file."""
    try:
        if "://" in text:
            return _from_url(text)
        if isfile(text) or not _MEANT_AS_URL.search(text):  # noqa: PTH113 (Path's can raise)
            return _sqlite(URL.create("sqlite", database=text))
    except (ArgumentError, ValueError):
        pass
    raise InputError(
        "The database must be postgresql://USER:PASSWORD@HOST:PORT/NAME (with @ in a password "
        "written as %40), sqlite:///FILE or the path of a SQLite file."
    )


def shown(url: URL) -> str:
    """For messages: without the password, and without settings, which may be secret too."""
    backend = url.get_backend_name()
    plain = url.set(drivername=backend, query={})
    hosts, ports = url.query.get("host"), url.query.get("port")
    if isinstance(hosts, str) and isinstance(ports, str) and "," in hosts:
        pairs = zip(hosts.split(","), ports.split(","), strict=False)
        places = ",".join(f"{host}:{port}".rstrip(":") for host, port in pairs)
        return plain.set(host="HOSTS").render_as_string().replace("HOSTS", places, 1)
    return plain.render_as_string()


def _from_url(text: str) -> URL:
    several = _SEVERAL_HOSTS.fullmatch(text)
    url = make_url(several["start"] + several["rest"] if several else text)
    if url.get_backend_name() == "sqlite":
        return _sqlite(make_url(text))
    if url.get_backend_name() not in ("postgresql", "postgres"):
        raise ValueError
    # With a bare @ in the password, its rest is read as the host, the name or a setting.
    after_user = text.partition("@")[2]
    if "@" in (after_user.partition("=")[0] if url.database else after_user):
        raise ValueError
    if "password=" in (url.database or "") or re.match(r"[^/]*:///[^?]*@", text):
        raise ValueError
    if several:
        if several["rest"][:1] not in ("", "/", "?"):
            raise ValueError
        url = url.set(query=_failover(several["hosts"]) | dict(url.query))
    return url.set(drivername="postgresql+psycopg", host=url.host and unquote(url.host))


def _failover(hosts: str) -> dict[str, str]:
    """libpq's settings for trying each host in turn, until one can be written to."""
    names, ports = [], []
    for part in hosts.split(","):
        if not (found := _HOST.fullmatch(part)):
            raise ValueError
        names.append(found["address"] or unquote(found["name"]))
        ports.append(found["port"] or "")
    return {"host": ",".join(names), "port": ",".join(ports), "target_session_attrs": "read-write"}


def _sqlite(url: URL) -> URL:
    if url.database in (None, "", ":memory:") or url.host or url.username:
        raise ValueError
    return url.set(drivername="sqlite")
