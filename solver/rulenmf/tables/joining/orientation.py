"""Deciding whether a table's samples are its rows or its columns, where `transpose` does not say."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from rulenmf.core.stored import StoredMatrix
from rulenmf.errors import InputError, LimitError, listed, quoted
from rulenmf.limits import Limits
from rulenmf.options import ReadOptions
from rulenmf.tables.joining.keys import JoinKey, KeyPair, Trust, best_pairs, keys_of
from rulenmf.tables.layout.reshaping import transposed
from rulenmf.tables.parsing.features import are_features, resemble_features
from rulenmf.tables.parsing.names import repeated_ids_warning
from rulenmf.tables.parsing.quantities import find_block
from rulenmf.tables.screening.screen import row_labels, screened
from rulenmf.tables.screening.warnings import block_warnings
from rulenmf.tables.table import Table

_FEATURES_IN_ROWS = "The rows look like genes, taxa or other features"
_SMALL_ENTRIES = 2**24


def oriented(table: Table, sheets: Sequence[Table]) -> Table:
    """The table, transposed with a warning if a sheet's ids are its columns and no sheet's are its rows.

    A table that was read with `transpose` set, to true or false, is returned as it is.
    """
    if not sheets or not _may_turn(table) or (not row_labels(table)[1] and _lines_up(table, sheets)):
        return table
    if any(_matches_rows(table, sheet) for sheet in sheets):
        return table
    for sheet in sheets:
        if pair := _match_of_columns(table, sheet):
            _refuse_text_samples(table, pair)
            cause = f"The ids in {quoted(sheet.name)} are the column names of {quoted(table.name)}"
            return _turned(table, cause, samples=[name for name in pair.match.pairs if name in table])
    return table


def for_rules(tables: Sequence[Table], limits: Limits) -> list[Table]:
    """A table and its sheets as a job's rules will see them. Files that are quick to load are loaded."""
    main, *sheets = (_loaded_if_small(table, limits) for table in tables)
    return [oriented(main, sheets), *sheets]


def _loaded_if_small(table: Table, limits: Limits) -> Table:
    if isinstance(table.numbers, StoredMatrix) and table.numbers.n_entries() <= _SMALL_ENTRIES:
        with suppress(LimitError):
            return table.loaded(limits)
    return table


def oriented_like(table: Table, columns: Sequence[str]) -> Table:
    """New rows for a fit that had these columns: transposed with a warning, if those are the table's rows."""
    if not _may_turn(table) or all(name in table for name in columns):
        return table
    try:
        turned = _turned(table, "The columns of the fit are the rows of the new table")
    except InputError:
        return table
    is_named = bool(row_labels(table)[1])
    return turned if is_named and 2 * sum(name in turned for name in columns) > len(columns) else table


def turned_for(table: Table, cause: str) -> Table:
    """Transposed, with a warning that gives this cause, unless the table was read with `transpose` set."""
    return _turned(table, cause) if _may_turn(table) else table


def orientation_warnings(table: Table) -> list[str]:
    """A warning if the table was not told how it lies, and its rows look like features."""
    column, names = row_labels(table)
    is_known = table.read_as.get("features_in_rows")
    if not (
        _may_turn(table) and names and (is_known or are_features(column, names) or resemble_features(names))
    ):
        return []
    return [
        f"{_FEATURES_IN_ROWS}: {listed(names, 3)}. Set `transpose` to true to have a row for each sample. "
        "If the table is meant this way round, set `transpose` to false."
    ]


def _may_turn(table: Table) -> bool:
    return "transpose" not in table.reading


def _lines_up(table: Table, sheets: Sequence[Table]) -> bool:
    return all(sheet.n_rows == table.n_rows != len(table.columns) for sheet in sheets)


def _matches_rows(table: Table, sheet: Table) -> bool:
    pairs = best_pairs([key for key in keys_of(table, sheet) if key.is_named], keys_of(sheet, table))
    if not pairs or pairs[0].theirs.trust < Trust.TEXT:
        return False
    return pairs[0].is_broad and (pairs[0].theirs.is_unique or pairs[0].theirs.is_named)


def _match_of_columns(table: Table, sheet: Table) -> KeyPair | None:
    samples = [name for name in table.columns if name not in table.left_out]
    with suppress(InputError):  # `value_column` may name no block, as in a table that was long
        if block := find_block(samples, _options(table)):
            samples = list(block.samples.values())
    pairs = best_pairs([JoinKey(None, samples, Trust.ROW_IDS)], keys_of(sheet, table))
    if not pairs or pairs[0].theirs.trust == Trust.ROW_NUMBERS:
        return None
    pair = pairs[0]
    n_numeric = sum(name not in table.text for name in pair.match.pairs) + len(pair.match.clashes)
    is_enough = 2 * pair.match.size >= min(len(table.numeric_columns), len(samples), len(pair.theirs.ids.ids))
    return pair if n_numeric and is_enough else None


def _refuse_text_samples(table: Table, pair: KeyPair) -> None:
    """Transposing would drop such a sample, as if it were an annotation."""
    if worded := [name for name in pair.match.pairs if name in table.text]:
        raise InputError(
            f"The samples are the columns of {quoted(table.name)}, but some of them hold words: "
            f"{listed(worded)}. Set `transpose` to true, and list any word for a missing value in `missing`.",
            field="transpose",
            code="not_a_number",
        )


def _options(table: Table) -> ReadOptions:
    """Those that the table was read with, less those that are spent or name columns that will be rows."""
    outdated = {"text_columns", "numeric_columns", *table.read_as.get("chosen", ())}
    return ReadOptions(**{name: value for name, value in table.reading.items() if name not in outdated})


def _turned(table: Table, cause: str, samples: Sequence[str] = ()) -> Table:
    """`samples` are columns that become rows whatever their names suggest."""
    kept = _options(table)
    options = kept.model_copy(update={"keep": [*kept.keep, *samples]})
    outdated = (table.place + repeated_ids_warning(table.columns[0]), table.place + _FEATURES_IN_ROWS)
    table = replace(table, warnings=[one for one in table.warnings if not one.startswith(outdated)])
    turned = transposed(table, options, no_samples=_unlike_samples(table.columns, samples, kept.keep))
    if not turned.n_rows:
        raise InputError(f"{cause}, but none of its columns holds a sample's numbers.", code="empty_table")
    warning = f"{cause}, so it was transposed. To prevent this, set `transpose` to false."
    turned = turned.noting(warning, transpose=True, options=kept.model_dump(exclude_defaults=True))
    return screened(turned, options)[0].noting(*block_warnings(turned)).with_placed_warnings()


def _unlike_samples(columns: Sequence[str], samples: Sequence[str], keep: Sequence[str]) -> list[str]:
    """Where all of a sheet's samples have digits in their names, the columns beside them that have none."""
    if len(samples) < 4 or not all(re.search(r"\d", name) for name in samples):
        return []
    matched = set(samples)
    inside = [at for at, name in enumerate(columns) if name in matched]
    outer = [*columns[: inside[0]], *columns[inside[-1] + 1 :]]
    return [name for name in outer if not re.search(r"\d", name) and name not in keep]
