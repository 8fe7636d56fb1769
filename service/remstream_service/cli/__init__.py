"""The `remstream` command. Commands import heavy modules inside their bodies, for a quick --help."""

import sys

import typer

from remstream.errors import RemstreamError
from remstream_service.cli import analysis, operation

app = typer.Typer(
    help="Relational event models that stay current while events pour in.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
app.add_typer(analysis.commands)
app.add_typer(operation.commands)


def main() -> None:
    try:
        app()
    except RemstreamError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
