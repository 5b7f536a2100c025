"""Running a request here or on a service, then saving and showing what it found."""

import json
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import typer

import rulenmf_client
from rulenmf.errors import InputError
from rulenmf_cli import exits, output, remote
from rulenmf_cli.request import Request
from rulenmf_cli.saving import PLACED, REPORT, RESULT, SUMMARY, VALIDATION, Destination, Files, exporters
from rulenmf_cli.terminal import ProgressBar, progress_bar, say, say_json
from rulenmf_client import Job, Study, Summary, Validation


class Saved(NamedTuple):
    """A result or a study's summary, once it is on disk."""

    folder: Path
    id: str | None = None  # on the service
    status: str = "succeeded"  # a cancelled study has a summary too
    failed_exports: tuple[str, ...] = ()  # why each could not be written

    def show_and_exit(self, as_json: bool, last_words: Sequence[str] = (), **more: Any) -> NoReturn:
        """Print it, and leave with the exit code of its status. `more` joins the JSON."""
        path = next(
            path for name in (RESULT, SUMMARY, VALIDATION, PLACED) if (path := self.folder / name).exists()
        )
        document = json.loads(path.read_bytes())
        if as_json:
            found = {path.stem: document, **more}
            say_json({"id": self.id, "status": self.status, "out": str(self.folder.absolute()), **found})
        else:
            _show(path.name, document)
            report = (
                (". Open ", (str(self.folder / REPORT), "bold")) if (self.folder / REPORT).exists() else ()
            )
            say()
            say("Saved in ", (str(self.folder), "bold"), *report)
            for sentence in last_words:
                say((sentence, "bold"))
        for message in self.failed_exports:
            say(("rulenmf: ", "bold red"), message, stderr=True)
        raise typer.Exit(exits.Exit.FAILED if self.failed_exports else exits.of_status(self.status))


def _show(file_name: str, document: dict[str, Any]) -> None:
    if file_name in (RESULT, SUMMARY):
        return (output.show_result if file_name == RESULT else output.show_summary)(document)
    from rulenmf_cli import follow_up_output

    return (follow_up_output.show_placed if file_name == PLACED else follow_up_output.show_validation)(
        document
    )


def dry_run(request: Request, is_local: bool, verify: str | None) -> dict[str, Any]:
    """The document that says how the request's files are read, from this process or from the service."""
    with progress_bar("reading"):
        if not is_local:
            with remote.connect(verify) as client:
                return client.dry_run(request.data, **request.fields())

        from rulenmf_cli import local

        return local.check(request).model_dump(mode="json")


def run_locally(request: Request, destination: Destination) -> Saved:
    """Run in this process, with a progress bar, and save."""
    with progress_bar("reading") as bar:
        from rulenmf_cli import local

        work, name = local.load(request), request.naming.name
        bar.show("preparing the solver (slow only the first time)")
        if request.study:
            summary = local.run_study(work.problem, bar.count).model_dump(mode="json")
            return Saved(destination.save(_study_files(summary), name))
        analysis = work.analysis(lambda progress: bar.show(*progress))
        bar.show("saving")
        files = local.job_files(analysis, name or "", destination.report_ids)
        return _save_job(files, lambda format: exporters()[format].write(analysis), destination, name)


def collect(
    work: Job | Study | Validation, destination: Destination, bar: ProgressBar, timeout: float | None
) -> Saved:
    """Wait for work on the service, and save what it found."""
    if isinstance(work, Study) and destination.exports:
        raise InputError("--export is for a job, and this is a study. Fetch one of its jobs instead.")
    if isinstance(work, Validation) and destination.exports:
        raise InputError("--export is for a fit, and this is a validation.")
    with remote.resume_advice(work):
        remote.follow(work, bar, timeout)
        bar.show("saving")
        if isinstance(work, Job):
            files = remote.job_files(work, destination.report_ids)
            saved = _save_job(files, partial(remote.exported, work), destination, work.info["name"])
        elif isinstance(work, Validation):
            from rulenmf_cli.follow_ups import fetched_files

            saved = Saved(destination.save(fetched_files(work), work.info["name"]))
        else:
            saved = Saved(destination.save(_study_files(work.summary().info), work.info["name"]))
        return saved._replace(id=work.id, status=work.status)


def _save_job(
    files: Files, export: Callable[[str], Iterable[bytes]], destination: Destination, name: str | None
) -> Saved:
    """A format that cannot hold the result must not cost the result itself."""
    exported, failures = {}, []
    for format in dict.fromkeys(destination.exports):
        try:
            exported[exporters()[format].file_name] = export(format)
        except (InputError, rulenmf_client.InputError) as error:
            failures.append(f"The {format} file was not written. {error}")
    return Saved(destination.save(chain(files, exported.items()), name), failed_exports=tuple(failures))


def _study_files(summary: dict[str, Any]) -> Files:
    from rulenmf.results.export import to_csv

    table = Summary.from_info(summary).table
    table["jobs"] = table["jobs"].map(" ".join)
    return [("summary.csv", [to_csv(table)]), (SUMMARY, [json.dumps(summary, indent=2).encode()])]
