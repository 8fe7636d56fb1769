"""The `remstream` command. Commands import heavy modules in their bodies, for a quick --help."""

import atexit
import gc
import io
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from remstream import __version__
from remstream.errors import RemstreamError
from remstream_service.cli import analysis, assessing, corrections, operation, tokens
from remstream_service.cli.terminal import print_pieces, tell

OBJECTS_BETWEEN_COLLECTIONS = 100_000

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
app.add_typer(analysis.commands)
app.add_typer(assessing.commands)
app.add_typer(operation.commands)
app.add_typer(corrections.commands)
app.add_typer(tokens.commands)


def _show_version(wanted: bool) -> None:
    if wanted:
        print_pieces([f"remstream {__version__}\n"])
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True),
    ] = False,
) -> None:
    """Relational event models that stay current while events pour in."""


def main(arguments: Sequence[str] | None = None) -> None:
    if arguments is None:  # the process is ours
        # Imports make objects that live to the end. Looking for garbage among them, on the way in
        # and on the way out, would take a third of a small fit's time.
        gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
        atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Redirected output is UTF-8 on Windows too; a terminal gets what it can show.
        encoding = None if sys.stdout.isatty() else "utf-8"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
    try:
        app(arguments, prog_name="remstream")
    except RemstreamError as error:
        tell(f"Error: {error}")
        sys.exit(2)
    except MemoryError:
        tell("Error: There is not enough memory. Use --sample, fewer terms or fewer events.")
        sys.exit(2)
