"""Opening a file as a table whose matrix stays where it is."""

import os
from contextlib import ExitStack
from dataclasses import dataclass, field, fields, replace
from functools import partial
from itertools import compress
from pathlib import Path
from pkgutil import resolve_name
from tempfile import TemporaryFile
from typing import Any, BinaryIO

import numpy as np

from rulenmf.errors import InputError, LimitError
from rulenmf.limits import DEFAULT_LIMITS, Limits
from rulenmf.options import ReadOptions
from rulenmf.tables.checks import checked
from rulenmf.tables.formats import FORMATS, binary_format
from rulenmf.tables.formats.isolation import in_child
from rulenmf.tables.reading import DEFAULT_OPTIONS, finished, naming_files, read_table
from rulenmf.tables.storage.file_matrix import READERS, FileMatrix, read_file
from rulenmf.tables.storage.reference import Reference
from rulenmf.tables.table import NeedsWholeTable, Table
from rulenmf.tables.unpacking.archives import Source, zip_into
from rulenmf.tables.unpacking.encoding import clean

_KINDS = {"hdf5": "h5ad", "zarr": "zarr", "parquet": "parquet"}


def open_table(
    path: str | Path, options: ReadOptions = DEFAULT_OPTIONS, limits: Limits = DEFAULT_LIMITS
) -> Table:
    """The table that `read_path` gives for an h5ad, Zarr or Parquet file, but with its matrix unread.

    A file that must be transposed, or has rows that are no samples, is read whole if an upload could be.
    """
    reference = Reference.to(os.path.realpath(path))
    table = open_reference(reference, Path(path).name, options, limits)
    return replace(table, name=clean(Path(reference.path).name)) if reference.is_folder else table


def open_reference(reference: Reference, name: str, options: ReadOptions, limits: Limits) -> Table:
    """As `open_table`, for a file called `name`. A library that damage can crash runs in a child process."""
    found = "zarr" if reference.is_folder else _format_name(reference)
    work = partial(_unread, reference, found, name, options, Limits.of(limits))
    kind = READERS[_KINDS[found]][1]
    try:
        if options.transpose:
            raise NeedsWholeTable("Transposing needs the whole matrix in memory.")
        with naming_files([name]):
            return in_child(work, limits, reference.size, kind) if kind else work()
    except InputError as error:
        if error.code != NeedsWholeTable.code:
            raise
        try:
            return _whole(reference, name, options, limits)
        except LimitError as limit:
            raise limit.within(f"{error} ") from None


def guarded(table: Table, limits: Limits) -> Table:
    """The same table, for a process that must not crash: a child process reads its rows."""
    if not isinstance(table.numbers, FileMatrix):
        return table
    state = {one.name: getattr(table.numbers, one.name) for one in fields(FileMatrix)}
    return replace(table, numbers=_GuardedMatrix(**state, limits=Limits.of(limits)))


@dataclass(frozen=True, eq=False)
class _GuardedMatrix(FileMatrix):
    limits: Limits = field(kw_only=True)

    def _read(self, method: str, *arguments: Any) -> Any:
        if not (kind := READERS[self.layout.format][1]):
            return super()._read(method, *arguments)
        work = partial(_read_as_table, self.reference, self.layout, method, arguments)
        return in_child(work, self.limits, self.reference.size, kind).numbers


def _read_as_table(*request: Any) -> Table:
    return Table([], read_file(*request))


def _format_name(reference: Reference) -> str:
    with reference.open() as file:
        found = binary_format(file)
    if found is None or found.name not in _KINDS:
        message = "Only h5ad, Zarr and Parquet files are read in place, and this is none of them. Upload it."
        raise InputError(message, field="path", code="unknown_format")
    return found.name


def _unread(reference: Reference, format_name: str, name: str, options: ReadOptions, limits: Limits) -> Table:
    kind = _KINDS[format_name]
    table = resolve_name(f"{__package__}.{READERS[kind][0]}:describe")(reference, kind, options, limits)
    found = next(one for one in FORMATS if one.name == format_name)
    table = finished(table, found, name, options, limits)
    numbers = table.numbers
    assert isinstance(numbers, FileMatrix)
    if held := list(compress(table.numeric_columns, numbers.is_held)):
        checked(Table(held, np.column_stack(list(map(table.column, held))), {}, table.row_ids), limits)
    numbers[:1]  # so that a matrix that cannot be read at all is refused now
    return table


def _whole(reference: Reference, name: str, options: ReadOptions, limits: Limits) -> Table:
    limits.check("max_upload_bytes", reference.size, "the file's size")
    file: BinaryIO
    with ExitStack() as stack:
        if reference.is_folder:
            file = stack.enter_context(TemporaryFile())
            zip_into(file, ((member, reference.open(member)) for member in reference.members()))
        else:
            file = stack.enter_context(reference.open())
        return read_table([Source(name, file)], options, limits)
