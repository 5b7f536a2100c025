"""From a table of known profiles, lying either way round, to those profiles on the columns of X."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from rulenmf.core.arrays import Floats, Indices
from rulenmf.errors import InputError, listed, quoted
from rulenmf.options import ReadOptions
from rulenmf.references.matching import match_features
from rulenmf.tables import Table
from rulenmf.tables.layout.reshaping import transposed, with_ids
from rulenmf.tables.parsing.features import names_features, symbols_of

# Of the side that has fewer features. A name needs less than an attribution does.
LEAST_SHARE_FIXED, LEAST_SHARE = 0.5, 0.25
FEW_FEATURES = 10


@dataclass(frozen=True, eq=False)
class Profiles:
    """A reference, on the columns of X."""

    source: str  # the table's name
    names: list[str]
    values: Floats  # matched columns × profiles, as given
    columns: Indices  # the positions in X of the matched columns, rising
    n_features: int  # of the reference
    n_columns: int  # that they were looked for among
    warnings: list[str]


def features_of(table: Table) -> list[str]:
    """The numeric columns that are measurements."""
    others = {*table.left_out, *table.annotations}
    return [name for name in table.numeric_columns if name not in others]


def both_ways(table: Table) -> list[Table]:
    """The table, and the same transposed. Without row ids, a first column of numbers may name the rows."""
    ways, bare = [table], replace(table, warnings=[])
    may_name_rows = table.row_ids is None and table.columns[0] in table.numeric_columns
    for id_column in [None, *table.columns[:may_name_rows]]:
        with suppress(InputError):
            options = ReadOptions(id_column=id_column, keep=_named_like_ids(table))
            turned = transposed(with_ids(bare, options) if id_column else bare, options)
            if turned.n_rows:
                ways.append(replace(turned, symbols=symbols_of(turned.columns, turned.column_annotations)))
    return ways


def _named_like_ids(table: Table) -> list[str]:
    """Profiles such as `protein`, which a transposing would take for an annotation. No id is a fraction."""
    named = (name for name in features_of(table) if names_features(name))
    return [name for name in named if (table.column(name) % 1 > 0).any()]


def best_match(
    reference: Table, columns: Sequence[str], symbols: Mapping[str, str]
) -> tuple[Table, list[str], Indices]:
    """The reference with a row for each profile, its features, and each column's position among those.

    A symbol that either side has for an id serves both.
    """
    tried = []
    for table in both_ways(reference):
        features, known = features_of(table), {**table.symbols, **symbols}
        tried.append((table, features, match_features(columns, features, known, known)))
    return max(tried, key=lambda each: (np.count_nonzero(each[2] >= 0), len(each[1])))


def profiles_on(
    reference: Table, columns: Sequence[str], symbols: Mapping[str, str], fixed: bool
) -> Profiles:
    """Raises an InputError if too little matches, or if the values cannot be profiles."""
    table, features, found = best_match(reference, columns, symbols)
    matched = np.flatnonzero(found >= 0)
    _require_enough(columns, features, found, fixed)
    cells = table.matrix[:, [table.numeric_columns[features[at]] for at in found[matched]]]
    values = np.array((cells if isinstance(cells, np.ndarray) else cells.toarray()).T, order="C")
    names = table.row_ids or [f"profile_{at}" for at in range(table.n_rows)]
    if len(bad := np.argwhere(~(values >= 0))):
        feature, profile = bad[0]
        value = values[feature, profile]
        fault = "has no value" if np.isnan(value) else f"is {value:g}"
        raise InputError.at(
            "reference",
            f"the profile {quoted(names[profile])} {fault} at {quoted(features[found[matched[feature]]])}. "
            "Profiles must be complete, non-negative and on a linear scale, not logarithms or z-scores.",
        )
    warnings = [*_partial_match(columns, features, found, fixed)]
    warnings += [
        f"In the reference: {_without_advice(each)}" for each in table.warnings if "`transpose`" not in each
    ]
    if not (filled := np.asarray(values.any(axis=0))).any():
        raise InputError.at("reference", "every profile is 0 on the features that matched.")
    if empty := list(compress(names, ~filled)):
        warnings.append(f"These profiles are 0 on all matched features, and were left out: {listed(empty)}.")
    names = list(compress(names, filled))
    return Profiles(reference.name, names, values[:, filled], matched, len(features), len(columns), warnings)


def _without_advice(warning: str) -> str:
    """The options that a reader's warning names would apply to X's table."""
    first, *rest = re.split(r"(?<=\.) (?=[A-Z])", warning)
    return " ".join([first, *(sentence for sentence in rest if "`" not in sentence)])


def _unmatched(
    columns: Sequence[str], features: Sequence[str], found: Indices
) -> tuple[list[str], list[str]]:
    return list(compress(columns, found < 0)), [
        features[at] for at in np.setdiff1d(np.arange(len(features)), found)
    ]


def _require_enough(columns: Sequence[str], features: Sequence[str], found: Indices, fixed: bool) -> None:
    share = LEAST_SHARE_FIXED if fixed else LEAST_SHARE
    needed = max(share * min(len(columns), len(features)), min(FEW_FEATURES, len(columns) / 2), 2)
    if (count := np.count_nonzero(found >= 0)) >= needed:
        return
    ours, theirs = _unmatched(columns, features, found)
    raise InputError.at(
        "reference",
        f"only {count:,} of its {len(features):,} features match the table's {len(columns):,} columns, "
        f"and {int(np.ceil(needed)):,} are needed. The table has {listed(ours or columns, 4)}; the reference "
        f"has {listed(theirs or features, 4) or 'no numbers'}. If one has ids and the other symbols, give "
        "`symbols`, a table that pairs them.",
        "too_few_features_match",
    )


def _partial_match(columns: Sequence[str], features: Sequence[str], found: Indices, fixed: bool) -> list[str]:
    ours, theirs = _unmatched(columns, features, found)
    if not ours and not theirs:
        return []
    said = f"The reference matched {len(columns) - len(ours):,} of the table's {len(columns):,} columns."
    if ours:
        said += f" {'Left out of the fit' if fixed else 'Not used for the names'}: {listed(ours, 4)}."
    if theirs:
        said += f" Only in the reference: {listed(theirs, 4)}."
    return [said]
