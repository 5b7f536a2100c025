"""The commands that run jobs and studies, and follow them."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from rulenmf.errors import InputError
from rulenmf_cli import exits
from rulenmf_cli.flags import GroupedHelp, with_flags
from rulenmf_cli.request import (
    DATASET_FLAGS,
    JOB_FLAGS,
    KNOWN_PANEL,
    STUDY_FLAGS,
    Request,
    dataset_fields,
    job_request,
    study_request,
)
from rulenmf_cli.saving import Destination

app = typer.Typer()

_SERVICE = "On the service"


def _known(metavar: str, help_text: str) -> Any:
    return typer.Option(metavar=metavar, help=help_text, rich_help_panel=KNOWN_PANEL)


Data = Annotated[
    list[Path],
    typer.Argument(
        metavar="DATA",
        help="A table's file, a 10x folder, a matrix and its name files, or a file for each sample",
    ),
]
FactorCount = Annotated[
    str, typer.Option("-k", metavar="K", help="The number of factors: auto, 6, or per label, old=2,young=3")
]
RulesFile = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="A rules file, ours or another tool's; if unset, rules are learned"),
]
RuleTables = Annotated[
    list[Path] | None,
    typer.Option(
        "--samples",
        "--rule-tables",
        metavar="FILE",
        help="A sample sheet, or another table that rules may read (repeatable)",
    ),
]
SheetFlags = Annotated[
    list[str] | None,
    typer.Option(
        "--samples-option",
        "--rule-table-option",
        metavar="[FILE:]NAME=VALUE",
        help="An option for reading the sample sheets, or just one: missing=refused, clinical.xlsx:sheet=2 "
        "(repeatable)",
    ),
]
Reference = Annotated[
    Path | None, _known("FILE", "Known profiles to name the factors by; or a dataset's or job's id")
]
GeneSets = Annotated[Path | None, _known("FILE", "A GMT file of sets to test each factor for")]
Symbols = Annotated[Path | None, _known("FILE", "A table that pairs ids with symbols")]
NewFactors = Annotated[str | None, _known("N", "With --fixed: how many more profiles to find, or auto")]
Exports = Annotated[
    list[str] | None,
    typer.Option(metavar="FORMAT", help="Also save the result as xlsx, h5ad or gmt (repeatable)"),
]
NoIds = Annotated[bool, typer.Option("--no-report-ids", help="Name no row and no unit in report.html")]
DryRun = Annotated[
    bool, typer.Option("--dry-run", help="Show how the files are read and matched, and run nothing")
]
Out = Annotated[
    Path | None, typer.Option(metavar="DIR", help="The folder to save in; a new one, NAME-result, if unset")
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the older result in the --out folder")]
Local = Annotated[bool, typer.Option("--local", help="Run in this process, with no service")]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON document, for a program to read")]
Detach = Annotated[
    bool, typer.Option("--detach", help="Print the id and return at once", rich_help_panel=_SERVICE)
]
InPlace = Annotated[
    bool,
    typer.Option(
        "--in-place",
        help="Upload nothing: the service reads DATA, an h5ad, Zarr or Parquet file, where it is",
        rich_help_panel=_SERVICE,
    ),
]
Key = Annotated[
    str | None,
    typer.Option(
        metavar="KEY", help="The same command with the same key finds the same job", rich_help_panel=_SERVICE
    ),
]
Timeout = Annotated[
    float | None,
    typer.Option(min=0, metavar="SECONDS", help="Stop waiting, with exit code 7", rich_help_panel=_SERVICE),
]
Verify = Annotated[
    str | None,
    typer.Option(
        metavar="FILE",
        help="The CA certificate to trust for an https service; or false, to check none",
        rich_help_panel=_SERVICE,
    ),
]
Id = Annotated[str, typer.Argument(metavar="ID", help="The id of a job or a study")]
Status = Literal["queued", "running", "succeeded", "failed", "cancelled"]


def _run_or_submit(
    make_request: Callable[[Mapping[str, Any]], Request],
    *,
    data: Data,
    rule_tables: RuleTables = None,
    sheet_flags: SheetFlags = None,
    rules: RulesFile = None,
    reference: Reference = None,
    gene_sets: GeneSets = None,
    symbols: Symbols = None,
    out: Out = None,
    overwrite: Overwrite = False,
    local: Local = False,
    as_json: AsJson = False,
    dry_run: DryRun = False,
    in_place: InPlace = False,
    detach: Detach = False,
    timeout: Timeout = None,
    idempotency_key: Key = None,
    verify: Verify = None,
    **flags: Any,
) -> None:
    """The body of `run` and `study`, and the flags that they share."""
    from rulenmf_cli import output, remote, running, terminal

    sheets = {"rule_tables": rule_tables, "sheet_flags": sheet_flags}
    flags["known"] = {"reference": reference, "gene_sets": gene_sets, "symbols": symbols}
    request = make_request({"data": data, "rules": rules, "in_place": in_place, **sheets, **flags})
    destination = Destination(
        out, overwrite, request.files, flags.get("export") or (), not flags.get("no_ids")
    )
    if local and (detach or timeout is not None or idempotency_key or request.naming.shared):
        raise InputError("--detach, --timeout, --idempotency-key and --shared need a service, not --local.")
    if dry_run:
        (terminal.say_json if as_json else output.show_dry_run)(running.dry_run(request, local, verify))
        return
    if detach and (out or timeout is not None or destination.exports or not destination.report_ids):
        raise InputError("--detach does not wait or save. Give flags such as --out and --timeout to `fetch`.")
    if not detach:
        destination.check()
    if local:
        running.run_locally(request, destination).show_and_exit(as_json)
    with remote.connect(verify) as client, terminal.progress_bar("uploading") as bar:
        submit = client.submit_study if request.study else client.submit
        work = submit(request.data, **request.fields(), idempotency_key=idempotency_key)
        if not detach:
            terminal.say((f"Submitted {type(work).__name__.lower()} {work.id}", "dim"), stderr=True)
            saved = running.collect(work, destination, bar, timeout)
    if not detach:
        saved.show_and_exit(as_json)
    print(json.dumps(work.info) if as_json else work.id)


@app.command(cls=GroupedHelp)
@with_flags(_run_or_submit, *JOB_FLAGS)
def run(
    *,
    k: FactorCount = "auto",
    new_factors: NewFactors = None,
    export: Exports = None,
    no_ids: NoIds = False,
    **flags: Any,
) -> None:
    """Find a table's factors, describe each in words, and save the result with its report."""
    _run_or_submit(job_request, k=k, new_factors=new_factors, export=export, no_ids=no_ids, **flags)


@app.command(cls=GroupedHelp)
@with_flags(_run_or_submit, *STUDY_FLAGS)
def study(**flags: Any) -> None:
    """Compare settings: run every combination of the grid, and print and save the table."""
    _run_or_submit(study_request, **flags)


def _register(
    *,
    path: Annotated[str, typer.Argument(metavar="PATH", help="The file, as the service sees it")],
    as_json: AsJson = False,
    verify: Verify = None,
    **flags: Any,
) -> None:
    from rulenmf_cli import output, remote, terminal

    fields = dataset_fields(flags)
    with remote.connect(verify) as client, terminal.progress_bar("reading"):
        dataset = client.register(path, **fields)
    (terminal.say_json if as_json else output.show_dataset)(dataset.info)


@app.command(cls=GroupedHelp)
@with_flags(_register, *DATASET_FLAGS)
def register(**flags: Any) -> None:
    """Make a dataset of an h5ad, Zarr or Parquet file that the service reads where it is."""
    _register(**flags)


@app.command()
def jobs(
    status: Annotated[Status | None, typer.Option(help="Only those in this state")] = None,
    name: Annotated[str | None, typer.Option(help="Only those whose name holds this")] = None,
    table: Annotated[str | None, typer.Option(help="Only those whose table's name holds this")] = None,
    studies: Annotated[bool, typer.Option("--studies", help="List studies instead")] = False,
    limit: Annotated[int, typer.Option(min=1, help="How many, at most")] = 20,
    as_json: AsJson = False,
    verify: Verify = None,
) -> None:
    """List your jobs and those shared with the lab, newest first."""
    from rulenmf_cli import output, remote, terminal

    with remote.connect(verify) as client:
        if studies:
            every = client.studies(name=name, table=table, limit=None if status else limit)
            found = [each.info for each in every if status in (None, each.status)][:limit]
        else:
            found = [each.info for each in client.jobs(status=status, name=name, table=table, limit=limit)]
    (terminal.say_json if as_json else output.show_jobs)(found)


@app.command()
def status(
    job_id: Id,
    wait: Annotated[bool, typer.Option("--wait", help="Wait until it ends")] = False,
    as_json: AsJson = False,
    verify: Verify = None,
) -> None:
    """Show a job or a study. The exit code is 0 only if it has succeeded."""
    from rulenmf_cli import output, remote, terminal

    with remote.connect(verify) as client:
        work = remote.find(client, job_id)
        if wait:
            with terminal.progress_bar(work.status) as bar:
                remote.follow(work, bar, None)
    (terminal.say_json if as_json else output.show_status)(work.info)
    raise typer.Exit(exits.of_status(work.status))


@app.command()
def cancel(job_id: Id, as_json: AsJson = False, verify: Verify = None) -> None:
    """Stop a job or a study. The admin may stop anyone's."""
    from rulenmf_cli import output, remote, terminal

    with remote.connect(verify) as client:
        work = remote.find(client, job_id, cancel=True)
    (terminal.say_json if as_json else output.show_status)(work.info)


@app.command()
def fetch(
    job_id: Id,
    out: Out = None,
    overwrite: Overwrite = False,
    export: Exports = None,
    no_ids: NoIds = False,
    timeout: Timeout = None,
    as_json: AsJson = False,
    verify: Verify = None,
) -> None:
    """Wait for a job or a study, then print and save what it found."""
    from rulenmf_cli import remote, running, terminal

    destination = Destination(out, overwrite, exports=export or (), report_ids=not no_ids)
    destination.check()
    with remote.connect(verify) as client, terminal.progress_bar("connecting") as bar:
        saved = running.collect(remote.find(client, job_id), destination, bar, timeout)
    saved.show_and_exit(as_json)


@app.command()
def usage(as_json: AsJson = False, verify: Verify = None) -> None:
    """Show how much you store on the service, and your open jobs. The admin sees every user."""
    from rulenmf_cli import output, remote, terminal

    with remote.connect(verify) as client:
        (terminal.say_json if as_json else output.show_usage)(client.usage())


@app.command()
def queue(as_json: AsJson = False, verify: Verify = None) -> None:
    """For the admin: list everyone's queued and running jobs."""
    from rulenmf_cli import output, remote, terminal

    with remote.connect(verify) as client:
        (terminal.say_json if as_json else output.show_queue)(client.queue())
