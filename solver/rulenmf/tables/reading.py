"""Tables from files."""

import hashlib
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from io import BytesIO
from itertools import chain, islice
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any, BinaryIO, NamedTuple

from rulenmf.errors import InputError, listed, quoted
from rulenmf.limits import DEFAULT_LIMITS, Limits
from rulenmf.options import ReadOptions
from rulenmf.options.reading import SHEET_OPTIONS, with_sheet_options
from rulenmf.tables.checks import DISK_FULL, check_known, checked
from rulenmf.tables.formats import FORMATS, Format, binary_format, text_format
from rulenmf.tables.formats.name_files import named_matrix
from rulenmf.tables.formats.sample_files import stacked
from rulenmf.tables.joining.orientation import orientation_warnings, oriented_like
from rulenmf.tables.layout.covariates import with_iso_dates
from rulenmf.tables.layout.long_tables import LONG_OPTIONS, is_declared_long, spread_if_long
from rulenmf.tables.layout.reshaping import transposed, with_ids, with_missing, with_text
from rulenmf.tables.parsing.features import refuse_mutations
from rulenmf.tables.parsing.names import default_names
from rulenmf.tables.screening.screen import row_labels, screened
from rulenmf.tables.screening.warnings import block_warnings, row_warnings
from rulenmf.tables.table import Table, in_files
from rulenmf.tables.unpacking.archives import (
    MAX_FILES,
    SAMPLE_TABLES,
    Source,
    Unpacker,
    data_files,
    is_zarr,
    zip_into,
)
from rulenmf.tables.unpacking.encoding import DecodedText, as_utf8, clean

DEFAULT_OPTIONS = ReadOptions()


_MAX_NAME_FILES = 50
_CELL_OPTIONS = {"id_column", "header", "skip_rows", "delimiter", "decimal", "missing", "below_limit"}


class _File(NamedTuple):
    source: Source
    format: Format
    text: DecodedText | None = None
    has_name_files: bool = False


def read_table(
    sources: Sequence[Source], options: ReadOptions = DEFAULT_OPTIONS, limits: Limits = DEFAULT_LIMITS
) -> Table:
    """Read one table: a file in any known format, a bare matrix with name files, or a file for each sample.

    Raises an InputError that names the file, the cause and the place, or a LimitError.
    """
    return _warned_of(*_read(sources, options, limits))


def read_sheet(sources: Sequence[Source], options: ReadOptions, limits: Limits) -> Table:
    """As `read_table`, for a sheet that comes with a job. Its messages name `rule_table_options`."""
    try:
        return read_table(sources, options, limits).noting(came_as_sheet=True)
    except InputError as error:
        field = f"{SHEET_OPTIONS}.{error.field}" if error.field in ReadOptions.model_fields else error.field
        raise type(error)(with_sheet_options(str(error)), field=field, code=error.code) from None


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
        if unused := sorted(
            reading.keys() - inherited.keys() - own.keys() - {"transpose", "keep", "layout", *LONG_OPTIONS}
        ):
            table = table.noting(f"These options of the job do not fit the new file: {listed(unused)}.")
        if _has_columns(table, columns):
            return table
        tables.append(table)
    if by_position := [table for table in tables if table.columns == default_names(len(columns))]:
        return by_position[0]
    wanted = {name.casefold() for name in columns}
    found = [sum(name.casefold() in wanted for name in table.numeric_columns) for table in tables]
    if any(found):  # some are absent, which the caller may allow
        return tables[found.index(max(found))]
    if errors:
        raise errors[0]
    return tables[0]


def _has_columns(table: Table, columns: Sequence[str]) -> bool:
    if list(columns) == default_names(len(columns)):  # any wider table has these names too
        return list(table.numeric_columns) == list(columns)
    return all(name in table.numeric_columns for name in columns)


def _read(sources: Sequence[Source], options: ReadOptions, limits: Limits) -> tuple[Table, list[str]]:
    """The table, and the options that were set but do not apply to it."""
    names = [clean(source.name or "") for source in sources]
    with naming_files(names):
        table, ignored = _read_files(sources, options, limits)
        if options.transpose and options.layout == "auto" and table.n_rows <= 2:
            with suppress(InputError):  # a long table has no way round, and its values made one row
                plain, _ = _read_files(sources, options.model_copy(update={"transpose": None}), limits)
                table = plain if "chosen" in plain.read_as else table
    return with_source(table, sources, options), ignored


def with_source(table: Table, sources: Sequence[Source], options: ReadOptions = DEFAULT_OPTIONS) -> Table:
    """With its files' names and hashes, and the options as they were given, for the record of a run."""
    asked = options.model_dump(mode="json", exclude_defaults=True)
    table = replace(table, file_names=[clean(source.name or "") for source in sources])
    return table.noting(source={"sha256": list(map(_sha256, sources)), "options": asked})


def _sha256(source: Source) -> str:
    source.file.seek(0)
    return str(hashlib.file_digest(source.file, "sha256").hexdigest())  # type: ignore[call-overload]


@contextmanager
def naming_files(names: Sequence[str]) -> Iterator[None]:
    """Put the files' names before any refusal."""
    try:
        yield
    except InputError as error:
        raise error.within(
            "" if str(error).startswith(("In '", 'In "')) else in_files(names)
        ) from error.__cause__


def _read_files(sources: Sequence[Source], options: ReadOptions, limits: Limits) -> tuple[Table, list[str]]:
    if is_declared_long(options):
        options = options.model_copy(update={"transpose": None})
    with ExitStack() as stack:
        unpacker = Unpacker(stack, limits, binary_format)
        unpacked = (
            one for source in sources for one in unpacker.unpack(Source(source.name or "", source.file))
        )
        first = list(islice(unpacked, _MAX_NAME_FILES + 1))
        files = [stack.enter_context(_identified(one, options)) for one in first]
        are_samples = len(files) > 1 or (len(files) == 1 and options.layout == "per_sample")
        if are_samples and all(file.format.name == "csv" for file in files):
            own = [source.file for source in sources]
            table = stacked(_sample_tables(chain(first, unpacked), own, options, limits), options, limits)
            name = sources[0].name if len(sources) == 1 else "samples"
            main = _File(Source(_base_name(name or ""), first[0].file), files[0].format)
        else:
            main = _main_file(files)
            table = main.format.read(main.text.file if main.text else main.source.file, options, limits)
            if not table.n_rows or not (table.columns or table.row_ids):
                return checked(table, limits), []
            if name_files := [one.source for one in files if one is not main]:
                table = named_matrix(table, name_files, options, limits)
                main = main._replace(has_name_files=True)
    return _finished(table, main, options, limits)


def _sample_tables(
    sources: Iterable[Source], callers_files: Sequence[BinaryIO], options: ReadOptions, limits: Limits
) -> Iterator[tuple[str, Table]]:
    """Each file's path and table. Unpacked copies are closed at once, since there may be thousands."""
    plain = ReadOptions(**options.model_dump(include=_CELL_OPTIONS), transpose=False)
    for source in sources:
        with naming_files([source.name]), _identified(source, options) as file:
            if file.text is None or file.format.name != "csv":
                raise InputError("The file is no delimited text, as the files of the other samples are.")
            file.text.file.seek(0)
            is_htseq = re.match(
                rb"\d+\t\d+\s", file.text.file.read(100)
            )  # numbered genes, then `__no_feature`
            own = plain.model_copy(update={"text_columns": ["x0"], "header": "no"}) if is_htseq else plain
            table = checked(file.format.read(file.text.file, own, limits), limits)
        yield clean(source.name), table
        if source.file not in callers_files:
            source.file.close()


def finished(table: Table, format: Format, name: str, options: ReadOptions, limits: Limits) -> Table:
    """What `read_table` makes of the table that a binary format's reader gave for the file `name`."""
    if not table.n_rows:
        return checked(table, limits)
    table, ignored = _finished(table, _File(Source(clean(name), BytesIO()), format), options, limits)
    return _warned_of(replace(table, file_names=[clean(name)]), ignored)


def _finished(table: Table, file: _File, options: ReadOptions, limits: Limits) -> tuple[Table, list[str]]:
    """The steps that all formats share, from a reader's table to one that is ready for a job."""
    if not file.format.reads_cells and "transpose" not in table.read_as:  # else the reader has done this
        if table.text:
            refuse_mutations(table.columns, options)
        if options.id_column is not None:
            table = with_ids(table, options)
        if options.transpose and not file.has_name_files:
            table = transposed(table, options)
    table = with_missing(with_text(table, options.text_columns), options.missing)
    if not table.read_as.get("transpose") and "chosen" not in table.read_as:
        table = spread_if_long(table, options, limits)
    table = checked(_described(with_iso_dates(table, options), file, options), limits)
    check_known("keep", options.keep, [*table.columns, *table.left_out, *filter(None, row_labels(table)[1])])
    check_known("covariate_columns", options.covariate_columns, [*table.columns, *(table.row_ids or ())])
    table, applied = screened(replace(table, cell_warnings=table.warnings), options)
    if table.read_as["transpose"] or options.transpose is not None:
        table = replace(table, column_annotations={})  # they would serve only to turn the table later
    particular = {"feature_type", "rank", *(option for one in FORMATS for option in one.options)}
    ignored = particular.intersection(table.read_as["options"]).difference(file.format.options, applied)
    return table.noting(*row_warnings(table), *block_warnings(table), *orientation_warnings(table)), sorted(
        ignored
    )


def _warned_of(table: Table, ignored: Sequence[str]) -> Table:
    kind = table.read_as.get("format")
    warnings = [f"`{name}` does not apply to this {kind} file, and was ignored." for name in ignored]
    return replace(
        table.noting(*warnings), cell_warnings=[*table.cell_warnings, *warnings]
    ).with_placed_warnings()


def read_path(
    path: str | Path, options: ReadOptions = DEFAULT_OPTIONS, limits: Limits = DEFAULT_LIMITS
) -> Table:
    """Read a file, a Zarr store, or a folder: a matrix with its name files, or a file for each sample."""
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
    if not path.is_dir():
        return [Source(path.name, stack.enter_context(path.open("rb")))]
    names = sorted(one.name for one in path.iterdir() if one.is_file())
    if is_store := is_zarr(names):
        names = [one.relative_to(path).as_posix() for one in path.rglob("*") if one.is_file()]
    else:
        inner = (f"{one.parent.name}/{name}" for name in SAMPLE_TABLES for one in path.glob(f"*/{name}"))
        names = sorted(data_files([*names, *inner]))[: MAX_FILES + 1]
    if not is_store and len(names) <= _MAX_NAME_FILES:
        return [Source(name, stack.enter_context((path / name).open("rb"))) for name in names]
    packed = stack.enter_context(TemporaryFile())  # noqa: SIM115
    zip_into(packed, ((name, (path / name).open("rb")) for name in names))
    return [Source(path.name, packed)]


def _base_name(path: str) -> str:
    return clean(re.split(r"[/\\]", path)[-1])


@contextmanager
def _identified(source: Source, options: ReadOptions) -> Iterator[_File]:
    source = Source(_base_name(source.name), source.file)
    if found := binary_format(source.file):
        yield _File(source, found)
        return
    with as_utf8(source.file, options.encoding) as text:
        yield _File(source, text_format(text.file), text)


def _main_file(files: Sequence[_File]) -> _File:
    if not files:
        raise InputError("There is no file to read.")
    matrices = [file for file in files if file.format.name != "csv"]
    if len(files) > 1 and (
        len(matrices) != 1 or not matrices[0].format.is_bare or len(files) > _MAX_NAME_FILES
    ):
        raise InputError(
            f"Several files make one table only as a matrix (mtx, npy or npz) with text files of names, or "
            f"as a text file for each sample, but these are {listed([file.source.name for file in files])}. "
            "Send each table on its own."
        )
    return matrices[0] if matrices else files[0]


def _described(table: Table, file: _File, options: ReadOptions) -> Table:
    read_as = {"format": file.format.name, "transpose": bool(options.transpose), **table.read_as}
    name = re.sub(r"\.\w{1,8}$", "", file.source.name)[:200] or "table"
    table = replace(table, name=name, read_as=read_as).noting(
        options=options.model_dump(exclude_defaults=True)
    )
    return table.noting(*file.text.warnings, encoding=file.text.encoding) if file.text else table
