"""The `rulenmf` command. Each command imports what it needs when it runs, so `--help` is quick."""

import io
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from rulenmf import __version__
from rulenmf_cli import demo, exits, follow_up_commands, job_commands, key_commands, service_commands
from rulenmf_cli.flags import with_flag_names

app = typer.Typer(
    help="Factorize a non-negative table so that each factor is described by readable rules.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["--help", "-h"], "max_content_width": 110},
)
app.command()(demo.demo)
app.add_typer(job_commands.app)
app.add_typer(follow_up_commands.app)
app.add_typer(service_commands.app)
app.add_typer(key_commands.app, name="keys", short_help="Manage API keys.")
# The list of commands would cut each one's help to fit a line.
for _each in (
    *app.registered_commands,
    *job_commands.app.registered_commands,
    *follow_up_commands.app.registered_commands,
    *service_commands.app.registered_commands,
):
    _each.short_help = _each.callback.__doc__


@app.callback(invoke_without_command=True)
def _version(
    version: Annotated[bool, typer.Option("--version", help="Show the version and exit.")] = False,
) -> None:
    if version:
        print(f"rulenmf {__version__}")
        raise typer.Exit


def main(arguments: Sequence[str] | None = None) -> None:
    """Always leaves by `SystemExit`, with one of the codes of `exits.Exit`."""
    arguments = sys.argv[1:] if arguments is None else arguments
    if isinstance(sys.stdout, io.TextIOWrapper):  # a column's name may not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(arguments, prog_name="rulenmf")
    except Exception as error:
        if (code := exits.of_error(error)) is None:
            raise
        _show_error(error, code, as_json="--json" in arguments)
        sys.exit(code)


def _show_error(error: Exception, code: exits.Exit, as_json: bool) -> None:
    from rulenmf_cli.terminal import say, say_json
    from rulenmf_store.errors import SetupError

    message = (
        "This computer has too little memory for this table."
        if isinstance(error, MemoryError)
        else str(error)
    )
    # Only a server's last words come in several lines.
    first, *more = message.split("\n") if isinstance(error, SetupError) else [with_flag_names(message)]
    say(("rulenmf: ", "bold red"), first, stderr=True)
    for line in more:
        say(line, stderr=True)
    if as_json:
        details = {name: getattr(error, name, None) for name in ("code", "field")}
        say_json({"error": message, "exit_code": code, **details})
