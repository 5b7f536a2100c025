"""A result's folder. It never holds the files of two results."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, TypeAlias

from rulenmf.errors import InputError, listed, quoted

if TYPE_CHECKING:
    from rulenmf.results.export import Exporter

Files: TypeAlias = Iterable[tuple[str, Iterable[bytes]]]  # each in pieces

RESULT, SUMMARY, REPORT = "result.json", "summary.json", "report.html"
PLACED, VALIDATION, COMPARISON = "placed.json", "validation.json", "comparison.json"
# A folder holds a whole result if it has one of these: they are the first to go and the last to come.
_MARKS = (RESULT, SUMMARY, PLACED, VALIDATION, COMPARISON)
ARRAYS = (
    "F",
    "G",
    "membership",
    "target",
    "shares",
    "marker_scores",
    "row_fit",
    "batch_effects",
    "amounts",
    "amounts_low",
    "amounts_high",
)
_TABLES = (
    "factors",
    "rules",
    "summary",
    "markers",
    "associations",
    "gene_sets",
    "rows",
    "comparison",
    *ARRAYS,
)
_ALWAYS = (*_MARKS, REPORT, "rules.txt", "methods.txt", *(f"{name}.csv" for name in _TABLES))


@dataclass(frozen=True)
class Destination:
    """The folder that was asked for, or else a new one that is named after the data."""

    folder: Path | None
    overwrite: bool
    inputs: Sequence[Path] = ()
    exports: Sequence[str] = ()  # formats to save beside the usual files
    report_ids: bool = True
    ending: str = "result"  # of a new folder's name

    def check(self) -> None:
        """Refuse a folder that cannot take the result. Also called before the work starts."""
        if unknown := [name for name in self.exports if name not in exporters()]:
            message = f"--export takes one of {listed(list(exporters()))}, not {quoted(unknown[0])}."
            raise InputError(message, field="format")
        wanted = self.folder or Path()
        nearest = next(each for each in (wanted, *wanted.parents) if os.path.lexists(each))
        if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
            raise InputError(f"Cannot save in {quoted(nearest.absolute(), 200)}: not a writable folder.")
        if self.folder is None:
            if self.overwrite:
                raise InputError("--overwrite needs --out, the folder whose result is to be replaced.")
            return
        taken, inputs = _result_files_in(self.folder), {each.resolve() for each in self.inputs}
        if read := [name for name in taken if self.folder.resolve() / name in inputs]:
            raise InputError(f"The result would replace your input {listed(read)}. Choose another --out.")
        if taken and not self.overwrite:
            raise InputError(
                f"The folder {quoted(self.folder, 200)} already holds {listed(taken, 3)}. Choose another "
                "--out, or replace them with --overwrite."
            )

    def save(self, files: Files, name: str | None) -> Path:
        """In place of any older result in the folder, which it returns."""
        self.check()
        try:
            folder = self.folder or _new_folder(name, self.ending)
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise SaveError(f"Cannot save the result: {error}.") from None
        older = _result_files_in(folder)
        replace_files(folder, files, older if set(older) & set(_MARKS) else ())
        return folder


def replace_files(folder: Path, files: Files, outdated: Sequence[str] = ()) -> None:
    """Write to a draft folder and then move the files, so that a full disk spares an older result."""
    try:
        with TemporaryDirectory(prefix=".saving-", dir=folder) as aside:
            for file_name, pieces in files:
                with Path(aside, Path(file_name).name).open("wb") as written:
                    written.writelines(pieces)
            for file_name in outdated:
                (folder / file_name).unlink()
            for file in sorted(Path(aside).iterdir(), key=lambda file: file.name in _MARKS):
                file.replace(folder / file.name)
    except OSError as error:
        raise SaveError(f"Cannot save the result: {error}.") from None


def exporters() -> Mapping[str, "Exporter"]:
    """The formats of `--export`. They are loaded late, so that `--help` stays quick."""
    from rulenmf.results.export import EXPORTERS

    return {name: exporter for name, exporter in EXPORTERS.items() if name != "zip"}  # the folder is that


def result_file_names() -> list[str]:
    """Every file that a result or a study's summary can have."""
    return [*_ALWAYS, *(exporter.file_name for exporter in exporters().values())]


def _result_files_in(folder: Path) -> list[str]:
    return [name for name in result_file_names() if os.path.lexists(folder / name)]


def _new_folder(name: str | None, ending: str) -> Path:
    """`wine-result`, then `wine-result-2`. The name may be another user's text."""
    stem = re.sub(r"(\.\w{2,7})?(\.gz)?$", "", name or "", count=1)
    stem = re.sub(r"\W+", "-", stem).strip("-")[:50] or "rulenmf"
    for number in count(1):
        folder = Path(f"{stem}-{ending}" if number == 1 else f"{stem}-{ending}-{number}")
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        break
    return folder


class SaveError(Exception):
    """The result could not be written to disk."""
