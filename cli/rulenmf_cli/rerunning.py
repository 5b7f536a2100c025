"""Running a job again from its record."""

import hashlib
import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, NoReturn

import rulenmf_client
from rulenmf.core.validation import checked
from rulenmf.errors import InputError, listed, quoted
from rulenmf.options import ReadOptions, Task
from rulenmf.options.reading import SheetOptions
from rulenmf.results.record import Record, RecordedInput, differences
from rulenmf_cli import folders, remote, running
from rulenmf_cli.request import Request, name_of
from rulenmf_cli.saving import RESULT, Destination
from rulenmf_cli.terminal import progress_bar, say
from rulenmf_store.spec import ImportOptions, Naming

_DEPTH = 3  # of the folders that are searched
_ZIPPED_SAMPLES = "samples.zip"  # what the client makes of a folder with a file for each of many samples
_NO_RECORD = "This result has no record, since a release before 0.3.0 made it."


class Where(NamedTuple):
    """Where to run, and where to save."""

    destination: Destination
    is_local: bool
    verify: str | None
    timeout: float | None


class Repeated(NamedTuple):
    """A repeat, once saved. `earlier` is None for a job from before there were records."""

    saved: running.Saved
    earlier: Record | None

    def show_and_exit(self, as_json: bool) -> NoReturn:
        """The result, and then how it compares."""
        if self.earlier is None or (later := folders.load_result(self.saved.folder).record) is None:
            self.saved.show_and_exit(
                as_json, [f"{_NO_RECORD} So its numbers were not compared."], identical=None
            )
        identical, changes = (
            self.earlier.numbers_sha256 == later.numbers_sha256,
            [*differences(self.earlier, later)],
        )
        outcome = (
            "are the same as in the record, bit for bit" if identical else "differ from those in the record"
        )
        self.saved.show_and_exit(
            as_json, [*changes, f"The numbers {outcome}."], identical=identical, differences=changes
        )


def on_service(job_id: str, where: Where) -> Repeated:
    """On the tables that the service has stored."""
    where.destination.check()
    with remote.connect(where.verify) as client, progress_bar("connecting") as bar:
        record = (job := client.job(job_id)).record()
        say((f"Submitted job {(again := job.rerun()).id}", "dim"), stderr=True)
        saved = running.collect(again, where.destination, bar, where.timeout)
    return Repeated(saved, None if record is None else Record.model_validate(record))


def from_folder(folder: Path, places: Sequence[Path], allow_changes: bool, where: Where) -> Repeated:
    """Raises an InputError for a file that cannot be found, or that has changed."""
    if (record := folders.load_result(folder).record) is None:
        raise InputError(f"{_NO_RECORD} Run its command again, or give the job's id.")
    if record.not_kept:
        raise InputError(
            f"The record does not keep {listed(list(record.not_kept))}. Rerun the job by its id."
        )
    index = _Index(places or [Path(), folder.absolute().parent])
    found = [index.find(each) for each in record.inputs]
    if (changed := [str(path) for _, paths in found for path in paths]) and not allow_changes:
        raise InputError(
            f"The SHA-256 of {listed(changed)} differs from the one in the record, so this would be another "
            "job. Give the folder of the original files, or go on with --allow-changes.",
            code="file_differs",
        )
    request = _request(record, [paths for paths, _ in found])
    destination = replace(where.destination, inputs=[*request.files, folder / RESULT])
    destination.check()
    if where.is_local:
        return Repeated(running.run_locally(request, destination), record)
    with remote.connect(where.verify) as client, progress_bar("uploading") as bar:
        job = client.submit(request.data, **request.fields())
        return Repeated(running.collect(job, destination, bar, where.timeout), record)


def _request(record: Record, paths: Sequence[list[Path]]) -> Request:
    by_role: dict[str, list[tuple[RecordedInput, list[Path]]]] = defaultdict(list)
    for given, own in zip(record.inputs, paths, strict=True):
        by_role[given.role].append((given, own))
    (table, data), sheets, rules = (
        by_role.pop("matrix")[0],
        by_role.pop("rule_tables", []),
        by_role.pop("rules", []),
    )
    # A sheet that sets no `missing` would take the table's.
    sheet_options = [{"missing": list[str]()} | sheet.options for sheet, _ in sheets]
    return Request(
        data=data,
        rules_file=rules[0][1][0] if rules else None,
        rule_tables=[own[0] for _, own in sheets],
        task=checked(Task, {name: value for name, value in record.options.items() if value is not None}),
        reading=checked(ReadOptions, table.options),
        sheet_reading=checked(SheetOptions, {"rule_table_options": sheet_options} if sheets else {}),
        importing=checked(ImportOptions, rules[0][0].options if rules else {}),
        naming=Naming(name=name_of(data)),
        study=None,
        in_place=False,
        known={role: each[0][1][0] for role, each in by_role.items()},
    )


class _Index:
    """The files and folders in and under some places, by name, the nearest first."""

    def __init__(self, places: Sequence[Path]) -> None:
        self._paths: dict[str, list[Path]] = defaultdict(list)
        for path in dict.fromkeys(path for place in places for path in _walk(place, _DEPTH)):
            self._paths[path.absolute().name].append(path)
        self._paths[_ZIPPED_SAMPLES] += [place for place in places if place.is_dir() and place != Path()]

    def find(self, given: RecordedInput) -> tuple[list[Path], list[Path]]:
        """Its paths, and those of them whose content has changed."""
        if not given.files:
            raise InputError(f"The table {quoted(given.name)} came from no file. Rerun the job by its id.")
        paths, changed = [], []
        for file in given.files:
            if not (named := self._paths[Path(file.name).name]):
                raise InputError(
                    f"Cannot find {quoted(file.name)}, which the job read. Give it, or its folder, after the "
                    "result's folder. If the job was given data from Python, rerun it by its id.",
                    code="unreadable_file",
                )
            same = next((path for path in named if file.sha256 in (None, _sha256(path))), None)
            paths.append(same or named[0])
            changed += [] if same else named[:1]
        return paths, changed


def _walk(place: Path, depth: int) -> Iterator[Path]:
    level = [place]
    for _ in range(depth):
        yield from level
        inner: list[Path] = []
        for folder in filter(os.path.isdir, level):
            with suppress(OSError):
                inner += sorted(each for each in folder.iterdir() if not each.name.startswith("."))
        level = inner
    yield from level


def _sha256(path: Path) -> str:
    """Of what the client would send for it, which for a Zarr store or a large folder is one zip file."""
    with suppress(rulenmf_client.InputError), rulenmf_client.open_files([path]) as files:
        if len(files) == 1:
            return str(hashlib.file_digest(files[0][1], "sha256").hexdigest())  # type: ignore[call-overload]
    return ""
