"""One file for each sample, as Salmon, kallisto, RSEM, STAR and HTSeq write them, made into one table."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from rulenmf.errors import InputError, listed, quoted
from rulenmf.limits import Limits
from rulenmf.options import ReadOptions
from rulenmf.tables.checks import check_known
from rulenmf.tables.joining.id_matching import without_endings
from rulenmf.tables.layout.long_tables import filled_in
from rulenmf.tables.layout.reshaping import labels
from rulenmf.tables.parsing.features import annotation_columns, by_name
from rulenmf.tables.parsing.names import made_unique
from rulenmf.tables.parsing.quantities import preferred
from rulenmf.tables.table import Table
from rulenmf.tables.unpacking.archives import SAMPLE_TABLES

_STAR_COLUMNS = ["unstranded", "forward", "reverse"]  # of ReadsPerGene.out.tab, which has no header


def stacked(files: Iterable[tuple[str, Table]], options: ReadOptions, limits: Limits) -> Table:
    """A row for each file, given by its path and its table, which has a row for each feature."""
    paths, values, columns = [], [], []
    warnings: dict[str, None] = {}
    position: dict[str, int] = {}
    first, quantity = None, None
    for path, table in files:
        table = _with_star_names(table)
        paths.append(path)
        if first is None:
            first, quantity = table, _quantity(table, options, paths)
        elif len(table.columns) != len(first.columns) or len(set(table.columns) - set(first.columns)) > 1:
            raise _no_samples(paths, "their columns differ")
        if quantity is not None and quantity not in table.numeric_columns:
            raise _no_samples(paths, f"the last has no column of numbers called {quoted(quantity)}")
        names, repeats = _features(table, paths)
        if position and position.keys().isdisjoint(names):
            raise _no_samples(paths, "the last shares no feature with the others")
        columns.append(np.array([position.setdefault(name, len(position)) for name in names], np.int32))
        values.append(table.column(quantity or _only_values(table, paths)).copy())
        limits.check("max_cells", sum(map(len, values)), "the number of cells")
        warnings |= dict.fromkeys([*repeats, *(table.warnings if table.read_as["header"] else [])])
    assert first is not None
    rows = np.repeat(np.arange(len(paths)), list(map(len, values)))
    numbers, absent = filled_in(np.concatenate(values), rows, np.concatenate(columns), options, limits)
    ids, names = _sample_names(paths), _features(first, paths)[0]
    said = f"Each of the {len(ids):,} files is one sample: {listed(ids, 3)}."
    if quantity and not options.value_column:
        others = listed([one for one in _measurements(first) if one != quantity])
        said += f" Column {quoted(quantity)} was used. To use another, set `value_column` to one of {others}."
    chosen = {"layout": "per_sample"} | ({"value_column": quantity} if quantity else {})
    return Table(
        list(position),
        numbers,
        row_ids=ids,
        read_as=first.read_as | {"transpose": False, "chosen": chosen},
        warnings=[said, *list(warnings)[:10], *absent],
        column_annotations={name: by_name(names, cells.tolist()) for name, cells in first.text.items()},
    )


def _no_samples(paths: Sequence[str], cause: str) -> InputError:
    return InputError(
        "Several files make one table only as a matrix (mtx, npy or npz) with text files of names, or as one "
        f"file for each sample. Of {listed(list(dict.fromkeys([paths[0], paths[-1]])))}, {cause}. Send each "
        "table on its own, and a sample sheet in `rule_tables`.",
        code="files_differ",
    )


def _with_star_names(table: Table) -> Table:
    is_star = not table.read_as["header"] and (table.row_ids or [""])[0] == "N_unmapped"
    return replace(table, columns=_STAR_COLUMNS) if is_star and len(table.numeric_columns) == 3 else table


def _measurements(table: Table) -> list[str]:
    """The numeric columns, less ids and annotations. Without row ids, the first names the features."""
    columns = table.columns[table.row_ids is None :]
    notes = annotation_columns(columns, table.text, ())
    return [name for name in columns if name not in notes and name not in table.text]


def _quantity(table: Table, options: ReadOptions, paths: Sequence[str]) -> str | None:
    """The column of values. None if there is only one, whose name may then differ from file to file."""
    if options.value_column is not None:
        check_known("value_column", [options.value_column], table.columns)
        return options.value_column
    columns = _measurements(table)
    if len(columns) > 1 and (best := preferred(columns)) is None:
        raise _no_samples(
            paths, f"the column of values is not known: set `value_column` to one of {listed(columns)}"
        )
    return best if len(columns) > 1 else None


def _only_values(table: Table, paths: Sequence[str]) -> str:
    if len(columns := _measurements(table)) != 1:
        raise _no_samples(paths, "the last does not have one column of values")
    return columns[0]


def _features(table: Table, paths: Sequence[str]) -> tuple[list[str], list[str]]:
    if table.row_ids is not None:
        return table.row_ids, []
    if not all(names := labels(table, table.columns[0]).tolist()):
        raise _no_samples(paths, "the first column of the last does not name every feature")
    return made_unique(names)


def _sample_names(paths: Sequence[str]) -> list[str]:
    """The parts of the paths that differ, without their endings: `S1` for `out/S1/quant.sf`."""
    split = [re.split(r"[/\\]", path) for path in paths]
    shared = set(split[0]).intersection(*split) if len(paths) > 1 else set()
    own = [[part for part in parts if part not in shared] or [""] for parts in split]
    if len(paths) == 1:
        own = [split[0][-2:][:1] if split[0][-1] in SAMPLE_TABLES else split[0][-1:]]
    last, whole = ([without_endings("_".join(parts[start:])) for parts in own] for start in (-1, 0))
    for names in (last, whole, ["/".join(parts) for parts in own]):
        if all(names) and len(set(names)) == len(names):
            return names
    raise InputError(
        f"The files' names do not tell the samples apart: {listed(paths, 3)}. Send them in a zip file with "
        "their folders, or name each by its sample. With curl: -F 'matrix=@S1/quant.sf;filename=S1/quant.sf'",
        code="duplicate_name",
    )
