"""Tables from files."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any, NamedTuple

from rulenmf.errors import InputError, listed, quoted
from rulenmf.limits import DEFAULT_LIMITS, Limits
from rulenmf.options import ReadOptions
from rulenmf.tables.checks import DISK_FULL, check_known, checked
from rulenmf.tables.formats import FORMATS, Format, binary_format, text_format
from rulenmf.tables.formats.name_files import named_matrix
from rulenmf.tables.joining.orientation import orientation_warnings, oriented_like
from rulenmf.tables.layout.reshaping import transposed, with_ids, with_missing, with_text
from rulenmf.tables.parsing.names import default_names
from rulenmf.tables.screening.screen import row_labels, screened
from rulenmf.tables.screening.warnings import row_warnings
from rulenmf.tables.table import Table
from rulenmf.tables.unpacking.archives import MAX_FILES, Source, Unpacker, is_clutter, is_zarr, zip_into
from rulenmf.tables.unpacking.encoding import DecodedText, as_utf8, clean

DEFAULT_OPTIONS = ReadOptions()


class _File(NamedTuple):
    source: Source
    format: Format
    text: DecodedText | None


def read_table(
    sources: Sequence[Source], options: ReadOptions = DEFAULT_OPTIONS, limits: Limits = DEFAULT_LIMITS
) -> Table:
    """Read one table: a file in any known format, or a bare matrix with name files, packed or not.

    Raises an InputError that names the cause and the place, or a LimitError.
    """
    table, ignored = _read(sources, options, limits)
    return _warned_of(table, ignored)


def read_like(
    sources: Sequence[Source],
    given: ReadOptions,
    reading: Mapping[str, Any],
    columns: Sequence[str],
    limits: Limits = DEFAULT_LIMITS,
) -> Table:
    """Read new rows for a fit that has these `columns`, and whose own table had this `Table.reading`.

    The options that are `given` win. A file that lacks the columns when read like the fit's own, such as a
    plain CSV for a fit on a workbook's third sheet, is read as any other file would be.
    """
    own = given.model_dump(exclude_defaults=True)
    always = {name: value for name, value in reading.items() if name == "missing"}
    tables, errors = [], []
    for inherited in [reading] if reading == always else [reading, always]:
        try:
            table, ignored = _read(sources, ReadOptions(**{**inherited, **own}), limits)
        except InputError as error:
            errors.append(error)
            continue
        table = oriented_like(_warned_of(table, [name for name in ignored if name in own]), columns)
        if unused := sorted(reading.keys() - inherited.keys() - own.keys() - {"transpose", "keep"}):
            table = table.noting(f"These options of the job do not fit the new file: {listed(unused)}.")
        if _has_columns(table, columns):
            return table
        tables.append(table)
    if by_position := [table for table in tables if table.columns == default_names(len(columns))]:
        return by_position[0]
    if errors:
        raise errors[0]
    return tables[0]


def _has_columns(table: Table, columns: Sequence[str]) -> bool:
    if list(columns) == default_names(len(columns)):  # any wider table has these names too
        return list(table.numeric_columns) == list(columns)
    return all(name in table.numeric_columns for name in columns)


def _read(sources: Sequence[Source], options: ReadOptions, limits: Limits) -> tuple[Table, list[str]]:
    """The table, and the options that were set but do not apply to it."""
    with ExitStack() as stack:
        unpacker = Unpacker(stack, limits, binary_format)
        files = [
            stack.enter_context(_identified(one, options))
            for source in sources
            for one in unpacker.unpack(Source(source.name or "", source.file))
        ]
        main = _main_file(files)
        data = main.text.file if main.text else main.source.file
        table = main.format.read(data, options, limits)
        if not table.n_rows or not (table.columns or table.row_ids):
            return checked(table, limits), []
        name_files = [one.source for one in files if one is not main]
        if name_files:
            table = named_matrix(table, name_files, options, limits)
    return _finished(table, main.format, main.source.name, options, limits, main.text, bool(name_files))


def finished(table: Table, format: Format, name: str, options: ReadOptions, limits: Limits) -> Table:
    """What `read_table` makes of the table that a binary format's reader gave for the file `name`."""
    if not table.n_rows:
        return checked(table, limits)
    return _warned_of(*_finished(table, format, clean(name), options, limits))


def _finished(
    table: Table,
    format: Format,
    name: str,
    options: ReadOptions,
    limits: Limits,
    text: DecodedText | None = None,
    has_name_files: bool = False,
) -> tuple[Table, list[str]]:
    if not format.reads_cells and "transpose" not in table.read_as:  # else the reader has done this
        if options.id_column is not None:
            table = with_ids(table, options)
        if options.transpose and not has_name_files:
            table = transposed(table, options)
    table = with_missing(with_text(table, options.text_columns), options.missing)
    table = checked(_described(table, format, name, text, options), limits)
    check_known("keep", options.keep, [*table.columns, *table.left_out, *filter(None, row_labels(table)[1])])
    table, applied = screened(table, options)
    if table.read_as["transpose"] or options.transpose is not None:
        table = replace(table, column_annotations={})  # they would serve only to turn the table later
    particular = {"feature_type", "rank", *(option for one in FORMATS for option in one.options)}
    ignored = particular.intersection(table.read_as["options"]).difference(format.options, applied)
    return table.noting(*row_warnings(table), *orientation_warnings(table)), sorted(ignored)


def _warned_of(table: Table, ignored: Sequence[str]) -> Table:
    kind = table.read_as.get("format")
    return table.noting(
        *(f"`{name}` does not apply to this {kind} file, and was ignored." for name in ignored)
    )


def read_path(
    path: str | Path, options: ReadOptions = DEFAULT_OPTIONS, limits: Limits = DEFAULT_LIMITS
) -> Table:
    """Read a file, a folder that holds a matrix and its name files, or a Zarr store."""
    path = Path(path)
    with ExitStack() as stack:
        try:
            sources = _opened(path, stack)
        except OSError as error:
            if error.errno in DISK_FULL:
                raise
            raise InputError(f"Cannot open {quoted(error.filename, 200)}: {error.strerror}.") from None
        table = read_table(sources, options, limits)
    return replace(table, name=clean(path.resolve().name)) if path.is_dir() else table


def _opened(path: Path, stack: ExitStack) -> list[Source]:
    paths = sorted(one for one in path.iterdir() if one.is_file()) if path.is_dir() else [path]
    if path.is_dir() and is_zarr(one.name for one in paths):
        packed = stack.enter_context(TemporaryFile())  # noqa: SIM115
        files = (one for one in path.rglob("*") if one.is_file())
        zip_into(packed, ((one.relative_to(path).as_posix(), one.open("rb")) for one in files))
        return [Source(path.name, packed)]
    paths = [one for one in paths if one == path or not is_clutter(one.name)][: MAX_FILES + 1]
    return [Source(one.name, stack.enter_context(one.open("rb"))) for one in paths]


@contextmanager
def _identified(source: Source, options: ReadOptions) -> Iterator[_File]:
    source = Source(clean(re.split(r"[/\\]", source.name)[-1]), source.file)
    if found := binary_format(source.file):
        yield _File(source, found, None)
        return
    with as_utf8(source.file, options.encoding) as text:
        yield _File(source, text_format(text.file), text)


def _main_file(files: Sequence[_File]) -> _File:
    if not files:
        raise InputError("There is no file to read.")
    matrices = [file for file in files if file.format.name != "csv"]
    if len(files) > 1 and (len(matrices) != 1 or not matrices[0].format.is_bare):
        raise InputError(
            f"Several files make one table only as a matrix (mtx, npy or npz) with text files of names, but "
            f"these are {listed([file.source.name or file.format.name for file in files])}. Send each table "
            "on its own."
        )
    return matrices[0] if matrices else files[0]


def _described(
    table: Table, format: Format, name: str, text: DecodedText | None, options: ReadOptions
) -> Table:
    given = options.model_dump(exclude_defaults=True)
    read_as = {"format": format.name, "transpose": bool(options.transpose), **table.read_as, "options": given}
    name = re.sub(r"\.\w{1,8}$", "", name)[:200] or "table"
    table = replace(table, name=name, read_as=read_as)
    return table.noting(*text.warnings, encoding=text.encoding) if text else table
