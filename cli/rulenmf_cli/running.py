"""Running a request here or on a service, then saving and showing what it found."""

import json
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import typer

from rulenmf_cli import exits, output, remote
from rulenmf_cli.request import Request
from rulenmf_cli.saving import REPORT, RESULT, SUMMARY, Destination, Files
from rulenmf_cli.terminal import Bar, progress_bar, say, say_json
from rulenmf_client import Job, Study, Summary


class Saved(NamedTuple):
    """A result or a study's summary, once it is on disk."""

    folder: Path
    id: str | None = None  # on the service
    status: str = "succeeded"  # a cancelled study has a summary too

    def show_and_exit(self, as_json: bool) -> NoReturn:
        """Print it, and leave with the exit code of its status."""
        is_study = (self.folder / SUMMARY).exists()
        document = json.loads((self.folder / (SUMMARY if is_study else RESULT)).read_bytes())
        if as_json:
            found = {"summary" if is_study else "result": document}
            say_json({"id": self.id, "status": self.status, "out": str(self.folder.absolute()), **found})
        else:
            (output.show_summary if is_study else output.show_result)(document)
            report = () if is_study else (". Open ", (str(self.folder / REPORT), "bold"))
            say()
            say("Saved in ", (str(self.folder), "bold"), *report)
        raise typer.Exit(exits.of_status(self.status))


def run_locally(request: Request, destination: Destination) -> Saved:
    """Run in this process, with a progress bar, and save."""
    with progress_bar("reading") as bar:
        from rulenmf_cli import local

        problem = local.load_problem(request)
        bar.show("preparing the solver (slow only the first time)")
        if request.study:
            files = _study_files(local.run_study(problem, bar.count).model_dump(mode="json"))
        else:
            files = local.run_job(problem, request.naming.name or "", lambda progress: bar.show(*progress))
        bar.show("saving")
        return Saved(destination.save(files, request.naming.name))


def collect(work: Job | Study, destination: Destination, bar: Bar, timeout: float | None) -> Saved:
    """Wait for work on the service, and save what it found."""
    with remote.resume_advice(work):
        remote.follow(work, bar, timeout)
        bar.show("saving")
        files = remote.job_files(work) if isinstance(work, Job) else _study_files(work.summary().info)
        return Saved(destination.save(files, work.info["name"]), work.id, work.status)


def _study_files(summary: dict[str, Any]) -> Files:
    from rulenmf.results.export import to_csv

    table = Summary.from_info(summary).table
    table["jobs"] = table["jobs"].map(" ".join)
    return [("summary.csv", to_csv(table)), (SUMMARY, json.dumps(summary, indent=2).encode())]
