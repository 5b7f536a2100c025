"""Tables from files."""

import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from rulenmf.errors import InputError, listed, quoted
from rulenmf.limits import DEFAULT_LIMITS, Limits
from rulenmf.options import ReadOptions
from rulenmf.tables.archives import MAX_FILES, Source, Unpacker, is_clutter
from rulenmf.tables.checks import checked
from rulenmf.tables.encoding import Text, as_utf8, clean
from rulenmf.tables.formats import FORMATS, Format, binary_format, text_format
from rulenmf.tables.metadata_warnings import row_warnings
from rulenmf.tables.name_files import named_matrix
from rulenmf.tables.reshaping import transposed, with_ids, with_missing, with_text
from rulenmf.tables.table import Table

DEFAULT_OPTIONS = ReadOptions()


class _File(NamedTuple):
    source: Source
    format: Format
    text: Text | None


def read_table(
    sources: Sequence[Source], options: ReadOptions = DEFAULT_OPTIONS, limits: Limits = DEFAULT_LIMITS
) -> Table:
    """Read one table: a file in any known format, or a bare matrix with name files, packed or not."""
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
            return checked(table, limits)
        name_files = [one.source for one in files if one is not main]
        if name_files:
            table = named_matrix(table, name_files, options, limits)
    if not main.format.reads_cells:
        if options.id_column is not None:
            table = with_ids(table, options)
        if options.transpose and not name_files:
            table = transposed(table)
    table = with_missing(with_text(table, options.text_columns), options.missing)
    return checked(_described(table, main, options), limits)


def read_path(
    path: str | Path, options: ReadOptions = DEFAULT_OPTIONS, limits: Limits = DEFAULT_LIMITS
) -> Table:
    """Read a file, or a folder that holds a matrix and its name files."""
    path = Path(path)
    with ExitStack() as stack:
        try:
            paths = [path]
            if path.is_dir():
                paths = sorted(one for one in path.iterdir() if one.is_file() and not is_clutter(one.name))
            sources = [
                Source(one.name, stack.enter_context(one.open("rb"))) for one in paths[: MAX_FILES + 1]
            ]
        except OSError as error:
            raise InputError(f"Cannot open {quoted(error.filename, 200)}: {error.strerror}.") from None
        table = read_table(sources, options, limits)
    return replace(table, name=clean(path.resolve().name)) if path.is_dir() else table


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


def _described(table: Table, main: _File, options: ReadOptions) -> Table:
    read_as = {"format": main.format.name, "transpose": options.transpose, **table.read_as}
    warnings = [*table.warnings, *row_warnings(table, options.transpose)]
    if main.text:
        read_as["encoding"] = main.text.encoding
        warnings = [*main.text.warnings, *warnings]
    particular = {option for one in FORMATS for option in one.options}.difference(main.format.options)
    for option in sorted(particular):
        if getattr(options, option) != getattr(DEFAULT_OPTIONS, option):
            warnings = [*warnings, f"`{option}` does not apply to {main.format.name} files, and was ignored."]
    name = re.sub(r"\.\w{1,8}$", "", main.source.name)[:200] or "table"
    return replace(table, name=name, read_as=read_as, warnings=warnings)
