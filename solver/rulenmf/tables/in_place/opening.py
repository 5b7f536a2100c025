"""Opening a file as a table whose matrix stays where it is."""

import os
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from pkgutil import resolve_name
from tempfile import TemporaryFile
from typing import BinaryIO

from rulenmf.errors import InputError, LimitError
from rulenmf.limits import DEFAULT_LIMITS, Limits
from rulenmf.options import ReadOptions
from rulenmf.tables.archives import Source, zip_into
from rulenmf.tables.encoding import clean
from rulenmf.tables.formats import FORMATS, binary_format
from rulenmf.tables.formats.isolation import in_child
from rulenmf.tables.in_place.matrix import READERS, FileMatrix
from rulenmf.tables.in_place.reference import Reference
from rulenmf.tables.reading import DEFAULT_OPTIONS, finished, read_table
from rulenmf.tables.table import NeedsWholeTable, Table

_KINDS = {"hdf5": "h5ad", "zarr": "zarr", "parquet": "parquet"}


def open_table(
    path: str | Path, options: ReadOptions = DEFAULT_OPTIONS, limits: Limits = DEFAULT_LIMITS
) -> Table:
    """The table that `read_path` gives for an h5ad, Zarr or Parquet file, but with its matrix unread.

    A file that must be transposed, or has rows that are no samples, is read whole if an upload could be.
    """
    return open_reference(Reference.to(os.path.realpath(path)), options, limits)


def open_reference(reference: Reference, options: ReadOptions, limits: Limits) -> Table:
    """As `open_table`. A library that a damaged file can crash runs in a child process."""
    name = "zarr" if reference.is_folder else _format_name(reference)
    work, kind = partial(_unread, reference, name, options, Limits.of(limits)), READERS[_KINDS[name]][1]
    try:
        if options.transpose:
            raise NeedsWholeTable("Transposing needs the whole matrix in memory.")
        table = in_child(work, limits, reference.size, kind) if kind else work()
    except InputError as error:
        if error.code != NeedsWholeTable.code:
            raise
        try:
            table = _whole(reference, options, limits)
        except LimitError as limit:
            raise limit.within(f"{error} ") from None
    return replace(table, name=clean(Path(reference.path).name)) if reference.is_folder else table


def guarded(table: Table, limits: Limits) -> Table:
    """The same table, for a process that must not crash: a child process reads its rows."""
    if not isinstance(table.numbers, FileMatrix):
        return table
    return replace(table, numbers=replace(table.numbers, guard=Limits.of(limits)))


def _format_name(reference: Reference) -> str:
    with reference.open() as file:
        found = binary_format(file)
    if found is None or found.name not in _KINDS:
        message = "Only h5ad, Zarr and Parquet files are read in place, and this is none of them. Upload it."
        raise InputError(message, field="path", code="unknown_format")
    return found.name


def _unread(reference: Reference, format_name: str, options: ReadOptions, limits: Limits) -> Table:
    kind = _KINDS[format_name]
    table = resolve_name(f"{__package__}.{READERS[kind][0]}:describe")(reference, kind, options, limits)
    found = next(one for one in FORMATS if one.name == format_name)
    table = finished(table, found, Path(reference.path).name, options, limits)
    table.numbers[:1]  # so that a matrix that cannot be read at all is refused now
    return table


def _whole(reference: Reference, options: ReadOptions, limits: Limits) -> Table:
    limits.check("max_upload_bytes", reference.size, "the file's size")
    file: BinaryIO
    with ExitStack() as stack:
        if reference.is_folder:
            file = stack.enter_context(TemporaryFile())
            zip_into(file, ((name, reference.open(name)) for name in reference.members()))
        else:
            file = stack.enter_context(reference.open())
        return read_table([Source(Path(reference.path).name, file)], options, limits)
