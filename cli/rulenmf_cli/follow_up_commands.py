"""The commands that follow a job: place new rows, validate, compare, name the factors, and run it again."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from rulenmf.core.validation import checked
from rulenmf.errors import InputError, quoted
from rulenmf.options import ReadOptions
from rulenmf.options.naming import FactorNames
from rulenmf.options.reading import SheetOptions
from rulenmf.options.validation import ValidationOptions
from rulenmf_cli.flags import FlagGroup, GroupedHelp, parse_sheet_flags, with_flags
from rulenmf_cli.job_commands import (
    AsJson,
    Data,
    InPlace,
    Local,
    Out,
    Overwrite,
    RuleTables,
    SheetFlags,
    Timeout,
    Verify,
)
from rulenmf_cli.request import NewTables
from rulenmf_cli.saving import RESULT, Destination

app = typer.Typer()

_JOB_HELP = "A job's id, or a result's folder, which needs no service"
_READ = FlagGroup(ReadOptions, "Reading the table, if not as the job's was")
_DESIGN = FlagGroup(ValidationOptions, "Study design, if not as in the job")

JobOrFolder = Annotated[str, typer.Argument(metavar="JOB", help=_JOB_HELP)]


def _folders(*jobs: str, local: bool) -> list[Path]:
    """The results' folders; none if these are the ids of jobs on a service."""
    paths = [Path(job).parent if Path(job).name == RESULT else Path(job) for job in jobs]
    if not local and not any(path.exists() for path in paths):
        return []
    for path in paths:
        if not (path / RESULT).is_file():
            advice = "`rulenmf fetch ID --out FOLDER` saves a job of a service as one."
            raise InputError(f"{quoted(path, 200)} is no result's folder: it has no {RESULT}. {advice}")
    return paths


def _new_rows_flags(
    *,
    job: JobOrFolder,
    data: Data,
    rule_tables: RuleTables = None,
    sheet_flags: SheetFlags = None,
    out: Out = None,
    overwrite: Overwrite = False,
    local: Local = False,
    as_json: AsJson = False,
    in_place: InPlace = False,
    verify: Verify = None,
) -> None:
    """Only declares what `transform` and `validate` share."""


def _new_rows(flags: dict[str, Any], ending: str) -> tuple[Path | str, NewTables, Destination]:
    sheets, folders = flags["rule_tables"] or [], _folders(flags["job"], local=flags["local"])
    tables = NewTables(
        flags["data"],
        sheets,
        checked(ReadOptions, _READ.given(flags)),
        checked(SheetOptions, parse_sheet_flags(flags["sheet_flags"], sheets)),
        flags["in_place"],
    )
    inputs = [*tables.data, *sheets, *(folder / RESULT for folder in folders)]
    destination = Destination(flags["out"], flags["overwrite"], inputs, ending=ending)
    destination.check()
    return folders[0] if folders else flags["job"], tables, destination


@app.command(cls=GroupedHelp)
@with_flags(_new_rows_flags, _READ)
def transform(**flags: Any) -> None:
    """Place new rows on a job's factors, and save their shares and how well each fits."""
    from rulenmf_cli import follow_ups

    follow_ups.transform(*_new_rows(flags, "placed"), flags["verify"]).show_and_exit(flags["as_json"])


@app.command(cls=GroupedHelp)
@with_flags(_new_rows_flags, _DESIGN, _READ)
def validate(*, timeout: Timeout = None, **flags: Any) -> None:
    """Test a job's factors and rules on another cohort, and save a report."""
    from rulenmf_cli import follow_ups

    options = checked(ValidationOptions, _DESIGN.given(flags))
    saved = follow_ups.validate(*_new_rows(flags, "validation"), options, flags["verify"], timeout)
    saved.show_and_exit(flags["as_json"])


@app.command()
def compare(
    earlier: Annotated[str, typer.Argument(metavar="EARLIER", help=_JOB_HELP)],
    later: Annotated[str, typer.Argument(metavar="LATER", help="Likewise")],
    carry_names: Annotated[
        bool, typer.Option("--carry-names", help="Give the later factors the names of the earlier ones")
    ] = False,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Also save it, with a report")] = None,
    overwrite: Overwrite = False,
    local: Local = False,
    as_json: AsJson = False,
    verify: Verify = None,
) -> None:
    """Show which factors of a later job match an earlier one's, are new, are lost, or have split."""
    from rulenmf_cli import follow_up_output, follow_ups, terminal

    folders = _folders(earlier, later, local=local)
    destination = Destination(out, overwrite, [folder / RESULT for folder in folders])
    if out or overwrite:
        destination.check()
    jobs: Sequence[Path | str] = folders if folders else [earlier, later]
    comparison, files = follow_ups.compare(jobs[0], jobs[1], verify)
    if out:
        destination.save(files, None)
    if carry_names:
        follow_ups.name_factors(jobs[1], comparison.names, verify)
    if as_json:
        terminal.say_json({"comparison": comparison.model_dump(mode="json")})
    else:
        follow_up_output.show_comparison(comparison, carried=carry_names)


@app.command()
def name(
    job: JobOrFolder,
    names: Annotated[
        list[str] | None, typer.Argument(metavar="[FACTOR=NAME]...", help="Such as 0=APOBEC; 0= removes one")
    ] = None,
    local: Local = False,
    as_json: AsJson = False,
    verify: Verify = None,
) -> None:
    """Name a job's factors, or show their names."""
    from rulenmf_cli import follow_ups, terminal

    parts = [each.partition("=") for each in names or ()]
    if wrong := [factor for factor, equals, _ in parts if not (equals and factor.isdecimal())]:
        raise InputError(f"Give each name as FACTOR=NAME, such as 0=APOBEC; not {quoted(wrong[0])}.")
    given = checked(FactorNames, {"names": {factor: name or None for factor, _, name in parts}})
    folders = _folders(job, local=local)
    found = follow_ups.name_factors(folders[0] if folders else job, given.names, verify)
    if as_json:
        terminal.say_json({"names": found})
    else:
        terminal.say_table(["factor", "name"], [(at, each or "") for at, each in enumerate(found)])


@app.command()
def rerun(
    job: Annotated[
        str, typer.Argument(metavar="JOB", help="A result's folder, or the id of one of your jobs")
    ],
    files: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[WHERE]...", help="Its files, or folders to look in; else near the result"),
    ] = None,
    allow_changes: Annotated[
        bool, typer.Option("--allow-changes", help="Go on if a file differs from the one in the record")
    ] = False,
    out: Out = None,
    overwrite: Overwrite = False,
    local: Local = False,
    as_json: AsJson = False,
    timeout: Timeout = None,
    verify: Verify = None,
) -> None:
    """Repeat a job from its record, and say whether its files and its numbers are the same."""
    from rulenmf_cli import rerunning

    where = rerunning.Where(Destination(out, overwrite, ending="rerun"), local, verify, timeout)
    if folders := _folders(job, local=local):
        repeated = rerunning.from_folder(folders[0], files or [], allow_changes, where)
    elif files:
        raise InputError(
            "A job's id is run again on its stored tables. To give files, name its saved folder."
        )
    else:
        repeated = rerunning.on_service(job, where)
    repeated.show_and_exit(as_json)
