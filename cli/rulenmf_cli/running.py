"""Running a request here or on a service, then saving and telling what it found."""

import json
from pathlib import Path
from typing import Any, NamedTuple

from rulenmf_cli import remote, telling
from rulenmf_cli.request import Request
from rulenmf_cli.saving import REPORT, RESULT, SUMMARY, Destination, Files
from rulenmf_cli.terminal import Bar, progress_bar, say, say_json
from rulenmf_client import Job, Study


class Saved(NamedTuple):
    folder: Path
    id: str | None = None  # on the service

    def tell(self, as_json: bool) -> None:
        is_study = (self.folder / SUMMARY).exists()
        document = json.loads((self.folder / (SUMMARY if is_study else RESULT)).read_bytes())
        if as_json:
            found = {"summary" if is_study else "result": document}
            return say_json({"id": self.id, "out": str(self.folder.absolute()), **found})
        (telling.tell_summary if is_study else telling.tell_result)(document)
        say()
        report = () if is_study else (". Open ", (str(self.folder / REPORT), "bold"))
        return say("Saved in ", (str(self.folder), "bold"), *report)


def run_locally(request: Request, destination: Destination) -> Saved:
    with progress_bar("reading") as bar:
        from rulenmf_cli import local

        problem = local.pose_request(request)
        bar.show("preparing the solver (slow only the first time)")
        if request.study:
            files = _study_files(local.run_study(problem, bar.count).model_dump(mode="json"))
        else:
            files = local.run_job(problem, request.naming.name or "", lambda progress: bar.show(*progress))
        bar.show("saving")
        return Saved(destination.save(files, request.naming.name))


def collect(work: Job | Study, destination: Destination, bar: Bar, timeout: float | None) -> Saved:
    with remote.reminding(work):
        remote.follow(work, bar, timeout)
        bar.show("saving")
        files = remote.job_files(work) if isinstance(work, Job) else _study_files(work.summary().info)
        return Saved(destination.save(files, work.info["name"]), work.id)


def _study_files(summary: dict[str, Any]) -> Files:
    from rulenmf.export import to_csv
    from rulenmf_client import _frames

    table = _frames.summary(summary).table
    table["jobs"] = table["jobs"].map(" ".join)
    return [("summary.csv", to_csv(table)), (SUMMARY, json.dumps(summary, indent=2).encode())]
