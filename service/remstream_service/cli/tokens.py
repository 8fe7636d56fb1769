"""The commands for named tokens. They work on the database, and a running service follows."""

from datetime import UTC, datetime
from typing import Annotated, Literal

import typer

from remstream_service.cli.flags import flag
from remstream_service.cli.serving import DATABASE, DatabaseFlag, opening
from remstream_service.cli.terminal import print_pieces, tell

commands = typer.Typer(name="token", help="Create, list and revoke tokens.", no_args_is_help=True)

Name = Annotated[str, typer.Argument(metavar="NAME", help="Who or what the token is for.")]


@commands.command()
def create(
    name: Name,
    scope: Annotated[
        Literal["read", "write", "admin"],
        typer.Option(help="write also creates and sends; admin also corrects and deletes."),
    ] = "read",
    streams: Annotated[
        list[str] | None,
        flag("PATTERN", "Its streams, such as 'sales-*'; may be repeated. Default: all."),
    ] = None,
    database: DatabaseFlag = DATABASE,
) -> None:
    """Print a new token. From the first on, every request needs one."""
    from remstream_store import tokens
    from remstream_store.streams import require_name

    patterns = [require_name(each) for each in streams or ["*"]]
    with opening(database) as opened, opened.write() as tx:
        secret = tokens.create(tx, tokens.Token(require_name(name), scope, patterns))
    print_pieces([f"{secret}\n"])
    tell(f"This token for {opened.name} cannot be shown again.")


@commands.command("list")
def list_all(database: DatabaseFlag = DATABASE) -> None:
    """List the tokens, without their secrets."""
    from remstream.charts.tables import aligned
    from remstream_store import tokens

    def day(seconds: float | None) -> str:
        return "" if seconds is None else f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d}"

    with opening(database) as opened, opened.read() as tx:
        rows = [
            [row.name, row.scope, " ".join(row.streams), day(row.created_at), day(row.revoked_at)]
            for row in tokens.listing(tx)
        ]
    lines = aligned([["Name", "Scope", "Streams", "Created", "Revoked"], *rows], lambda _: True)
    print_pieces(f"{line}\n" for line in lines)


@commands.command()
def revoke(name: Name, database: DatabaseFlag = DATABASE) -> None:
    """Refuse a token from now on."""
    from remstream_store import tokens

    with opening(database) as opened, opened.write() as tx:
        tokens.revoke(tx, name)
    tell(f"Revoked {name!r}.")
