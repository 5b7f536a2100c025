"""The `rulenmf` command. Each command imports what it needs when it runs, so `--help` is quick."""

import sys

import typer

from rulenmf.errors import InputError
from rulenmf_cli import key_commands, service_commands
from rulenmf_store.errors import NotFoundError, SetupError

app = typer.Typer(
    help="Factorize a non-negative table so that each factor is described by readable rules.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
app.add_typer(service_commands.app)
app.add_typer(key_commands.app, name="keys")


def main() -> None:
    try:
        app(prog_name="rulenmf")
    except (SetupError, NotFoundError, InputError) as error:
        sys.exit(f"rulenmf: {error}")
