"""Long tables, which have a row for each pair of a sample and a feature, spread into one row per sample."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from rulenmf.core.arrays import Floats, Indices, Matrix
from rulenmf.core.stored import StoredMatrix, is_dense
from rulenmf.errors import InputError, listed, quoted
from rulenmf.limits import Limits
from rulenmf.options import ReadOptions
from rulenmf.tables.checks import check_known, check_shape
from rulenmf.tables.layout.covariates import as_covariates
from rulenmf.tables.layout.reshaping import annotated, labels, with_left_out
from rulenmf.tables.parsing.features import are_features, by_name, names_features, plain_name
from rulenmf.tables.parsing.names import may_hold_ids, names_samples, repeated_ids_warning
from rulenmf.tables.parsing.quantities import preferred
from rulenmf.tables.table import NeedsWholeTable, Table

LONG_OPTIONS = ("sample_column", "feature_column", "value_column")

_MAX_COLUMNS = 30  # a wider table is long only if the options say so
_FEATURE = re.compile("variable|analyte|marker|species|genus|lipid|term|word|assay|target|cytokine")
# Repeats of one sample, as a sample sheet lists them.
_OCCASION = re.compile("(lane|run|file|visit|time(point)?|day|week|month|year|date|rep(licate)?|batch).*")


class LongColumns(NamedTuple):
    """The three columns that make a long table."""

    sample: str
    feature: str
    value: str


def is_declared_long(options: ReadOptions) -> bool:
    """Whether the user has said that the table is long."""
    return options.layout == "long" or bool(options.sample_column or options.feature_column)


def spread_if_long(table: Table, options: ReadOptions, limits: Limits) -> Table:
    """A long table with a row for each sample. Any other is returned as it is."""
    if is_declared_long(options):
        table = _with_ids_as_column(table)
        for option in LONG_OPTIONS:
            check_known(option, list(filter(None, [getattr(options, option)])), table.columns)
    elif options.layout != "auto" or not _may_be_long(table):
        return table
    found = _long_columns(table, options)
    if isinstance(found, LongColumns):
        return _spread(table, found, options, limits)
    if is_declared_long(options):
        raise InputError(
            "Say which columns make the long table, in `sample_column`, `feature_column` and `value_column`. "
            f"It has {listed(table.columns, 20)}.",
            field="value_column" if found else "sample_column",
            code="long_columns_needed",
        )
    return table.noting(*found)


def _with_ids_as_column(table: Table) -> Table:
    if table.id_column is None:
        return table
    text = {table.id_column: np.array(table.row_ids, dtype=object), **table.text}
    return replace(table, columns=[table.id_column, *table.columns], text=text, row_ids=None, id_column=None)


def _may_be_long(table: Table) -> bool:
    has_names = table.row_ids is not None and not all(map(str.isdigit, table.row_ids[:100]))
    is_narrow = 3 <= len(table.columns) <= _MAX_COLUMNS and table.n_rows >= 4
    return is_narrow and not has_names and is_dense(table.numbers)


def _is_feature_column(table: Table, name: str) -> bool:
    values = table.text[name][:1000].tolist() if name in table.text else []
    return bool(_FEATURE.fullmatch(plain_name(name))) or are_features(name, values)


def _long_columns(table: Table, options: ReadOptions) -> LongColumns | list[str]:
    """The three columns; or, if the table is not long or that is in doubt, any warning."""
    if (pair := _pair_of_keys(table, options)) is None:
        return []
    sample, feature, are_named = pair
    if options.value_column:
        return LongColumns(sample, feature, options.value_column)
    groups = [pd.factorize(table.column(name))[0] for name in (sample, feature)]
    numeric = [name for name in table.numeric_columns if name not in (sample, feature)]
    varying = [name for name in numeric if all(_for_each(table.column(name), by) is None for by in groups)]
    if not varying and are_named:
        varying = [name for name in numeric if preferred([name])]
    if len(varying) == 1 and (are_named or len(numeric) == 1 or preferred(varying)):
        return LongColumns(sample, feature, varying[0])
    if are_named and (value := preferred(varying)):
        return LongColumns(sample, feature, value)
    doubt = (
        f"This may be a long table, with a row for each pair of {quoted(sample)} and {quoted(feature)}. To "
        f"spread it, set `value_column` to one of {listed(varying)}."
    )
    return [doubt] * bool(varying and (are_named or len(varying) < 3))


def _pair_of_keys(table: Table, options: ReadOptions) -> tuple[str, str, bool] | None:
    """The columns of samples and of features, and whether names show them. Else they must form a grid."""
    is_declared = is_declared_long(options)
    keys = [
        name for name in table.columns if name in table.text or may_hold_ids(name) or names_features(name)
    ]
    codes = {name: pd.factorize(table.column(name))[0] for name in keys if name != options.value_column}
    sizes = {name: int(own.max()) + 1 for name, own in codes.items()}
    if not is_declared:
        if any(
            size == table.n_rows and name in table.text and names_samples(name)
            for name, size in sizes.items()
        ):
            return None
        sizes = {name: size for name, size in sizes.items() if 1 < size <= table.n_rows * 2 // 3}
    by_size = sorted(sizes, key=lambda name: -sizes[name])
    sample = options.sample_column or next(filter(names_samples, by_size), None)
    features = (name for name in by_size if name != sample and _is_feature_column(table, name))
    feature = options.feature_column or next(features, None)
    if sample and feature:
        return sample, feature, True
    for first, second in combinations(sizes, 2):
        if first == feature or second == sample:
            first, second = second, first
        may_fit = sample in (None, first) and feature in (None, second) and (is_declared or sizes[second] > 3)
        if may_fit and not _OCCASION.fullmatch(plain_name(second)):
            n_pairs = len(pd.unique(codes[first] * (sizes[second] + 1) + codes[second]))
            if n_pairs >= 0.9 * table.n_rows and 10 * n_pairs >= sizes[first] * sizes[second]:
                return first, second, False
    return None


def _spread(table: Table, long: LongColumns, options: ReadOptions, limits: Limits) -> Table:
    if isinstance(table.numbers, StoredMatrix):
        raise NeedsWholeTable("Spreading a long table needs all of it in memory.")
    if long.value in table.text:
        message = f"Column {quoted(long.value)} holds text, so it cannot give the values of a long table."
        raise InputError(f"{message} List its words in `missing`.", field="value_column", code="not_a_number")
    (rows, ids), (columns, names) = (_coded(table, name) for name in long[:2])
    _refuse_repeated_pairs(rows, columns, ids, names, long)
    numbers, warnings = filled_in(table.column(long.value), rows, columns, options, limits)
    covariates, annotations, unused = {}, {}, []
    for name in (name for name in table.columns if name not in long):
        if (values := _for_each(table.column(name), rows)) is not None:
            covariates[name] = values
        elif (values := _for_each(labels(table, name), columns)) is not None:
            annotations[name] = by_name(names, values.tolist())
        else:
            unused.append(name)
    said = (
        f"The table is long, so it was spread: {len(ids):,} samples from column {quoted(long.sample)}, by "
        f"{len(names):,} features from {quoted(long.feature)}, with the values of {quoted(long.value)}."
    )
    said += f" These columns were not used: {listed(unused)}." * bool(unused)
    said += " To choose others, set `sample_column`, `feature_column` and `value_column`."
    is_told = all(getattr(options, option) for option in LONG_OPTIONS)
    earlier = [one for one in table.warnings if one != repeated_ids_warning(table.columns[0])]
    read_as = table.read_as | {"transpose": False, "chosen": dict(zip(LONG_OPTIONS, long, strict=True))}
    id_column = None if long.sample in names else long.sample
    wide = Table(names, numbers, {}, ids, id_column, read_as=read_as, column_annotations=annotations)
    wide = with_left_out(wide, dict.fromkeys(annotations, "feature_annotation"))
    about = as_covariates(Table.of_columns(covariates, len(ids)), options)
    return annotated(wide.noting(*earlier, *[said] * (not is_told), *warnings), about)


def _coded(table: Table, name: str) -> tuple[Indices, list[str]]:
    codes, distinct = pd.factorize(labels(table, name))
    if (codes < 0).any():
        raise InputError(f"Column {quoted(name)} of the long table is empty in row {codes.argmin() + 1}.")
    return codes, list(distinct)


def _for_each(values: NDArray[Any], groups: Indices) -> NDArray[Any] | None:
    """Each group's one value, or None if some group has several."""
    codes = pd.factorize(values)[0]
    first, positions = np.unique(groups, return_index=True, return_inverse=True)[1:]
    return values[first] if (codes[first][positions] == codes).all() else None


def _refuse_repeated_pairs(
    rows: Indices, columns: Indices, ids: Sequence[str], names: Sequence[str], long: LongColumns
) -> None:
    pairs = rows * len(names) + columns
    if not len(repeats := np.flatnonzero(pd.Index(pairs).duplicated())):
        return
    examples = "; ".join(
        f"{quoted(ids[rows[at]])} with {quoted(names[columns[at]])}, in rows "
        f"{(pairs == pairs[at]).argmax() + 1} and {at + 1}"
        for at in repeats[:3]
    )
    raise InputError(
        f"The table is long, but {len(repeats):,} of its rows repeat a pair of {quoted(long.sample)} and "
        f"{quoted(long.feature)}: {examples}. Keep one value for each pair, or name other columns in "
        "`sample_column` and `feature_column`. If each row is a sample, set `layout` to plain.",
        code="repeated_pairs",
    )


def filled_in(
    values: Floats, rows: Indices, columns: Indices, options: ReadOptions, limits: Limits
) -> tuple[Matrix, list[str]]:
    """The matrix that has these cells, and a warning of what its other cells were taken to be."""
    shape = int(rows.max()) + 1, int(columns.max()) + 1
    n_absent, absent, warnings = shape[0] * shape[1] - len(values), options.absent_pairs, []
    if absent == "auto" and n_absent:
        known = values[~np.isnan(values)]
        omits_zeros = len(known) and 0 < known.min() <= 10 and (known == np.floor(known)).all()
        absent = "zero" if omits_zeros else "missing"
        warnings.append(
            f"{n_absent:,} pairs of a sample and a feature have no row. They were read as {absent}"
            f"{', since the values are counts and none is 0' * bool(omits_zeros)}. If that is wrong, set "
            f"`absent_pairs` to {'missing' if omits_zeros else 'zero'}."
        )
    if absent == "zero" and n_absent > 2 * len(values):
        check_shape(limits, *shape, len(values))
        return sparse.csr_array((values, (rows, columns)), shape=shape), warnings
    check_shape(limits, *shape)
    numbers = np.full(shape, 0.0 if absent == "zero" else np.nan)
    numbers[rows, columns] = values
    return numbers, warnings
