"""The columns beside X: those that can explain a factor, and those that only say whose a row is."""

import re
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from rulenmf.core.arrays import Floats, Indices
from rulenmf.errors import quoted
from rulenmf.inference.significance import ranks
from rulenmf.rules.labels import classes_of
from rulenmf.rules.learning.variables import Predictor
from rulenmf.rules.scope import Scope

_MAX_CATEGORIES = 200
_MAX_NUMBERED_CATEGORIES = 20
_SAME_AS_DEPTH = 0.9  # rank correlation with the rows' totals
_MAX_COMPARED = 200  # columns searched for units

_SEPARATOR = r"[\W_]"
_ID_NAME = re.compile(rf"(?i:(?:^|{_SEPARATOR})(?:id|index|barcode))$|[a-z]I[Dd]$")
_UNIT_NAME = re.compile(
    rf"(?:^|{_SEPARATOR})(?:subject|subj|patient|participant|person|individual|donor|volunteer|animal|mouse"
    rf"|rat|family|household|litter|cage|sample|specimen|orig.ident){_SEPARATOR}?(?:id|no|nr|number|code|name)?$",
    re.I,
)
_DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}")


def list_covariates(scope: Scope, columns: Collection[str], hidden: Collection[str] = ()) -> list[str]:
    """The columns that rules can read and X, whose `columns` are given, does not hold; less the `hidden`.

    This joins every other table, so it raises InputError for one that cannot be joined.
    """
    barred = {*hidden, *(scope.locate(name)[1] for name in hidden if name in scope)}
    # What reading left out, such as a parent rank or a total, is often a sum of X's own columns.
    matrix = {*columns, *scope.main.left_out}
    names = [name for name in scope.main.columns if name not in matrix and name not in barred]
    for at, table in enumerate(scope.tables[1:], 1):
        own = (name for name in table.columns if name not in barred and table.left_out.get(name) != "id")
        names += [scope.name_of(at, name) for name in own if not scope.is_copy(at, name)]
    return names


def unit_codes(scope: Scope, column: str) -> Indices:
    """Each row's unit, numbered from 0. A row with no value in the column is a unit of its own."""
    values, codes = classes_of(column, scope)
    return np.where(codes < 0, len(values) + np.cumsum(codes < 0) - 1, codes)


def likely_unit(scope: Scope, covariates: Sequence[str]) -> str | None:
    """The covariate that most looks as if it names each row's person or other unit, if any does."""
    return min(_likely_units(scope, covariates), key=lambda name: not _UNIT_NAME.search(name), default=None)


def unit_warnings(scope: Scope, covariates: Sequence[str]) -> list[str]:
    """For a job with no `unit_column`: a warning if one of the covariates looks as if it should be that."""
    if (column := likely_unit(scope, covariates)) is None:
        return []
    values, codes = classes_of(column, scope)
    return [
        f"Column {quoted(column)} seems to say which person or other unit a row came from: it has "
        f"{len(values):,} values in {np.count_nonzero(codes >= 0):,} rows. Rows of one unit are not "
        "independent, so a rule may be called supported too easily. To allow for that, set `unit_column` to "
        f"{quoted(column)}."
    ]


def usable_terms(
    scope: Scope, covariates: Sequence[str], units: Indices, depth: Floats | None
) -> list[Predictor]:
    """How a rule may read each covariate: not at all if it is an id, nearly one, or the rows' `depth`."""
    ids = set(_likely_units(scope, covariates))
    terms = []
    for name in (name for name in covariates if name not in ids):
        if scope.is_text(name):
            terms += [Predictor(name, "category")] * _are_categories(scope.categories(name).codes, units)
            continue
        numbers = scope.column(name)
        values = np.unique(numbers[~np.isnan(numbers)])
        whole = bool((values % 1 == 0).all())
        if not len(values) or (whole and _is_numbered_id(name, values, len(numbers))):
            continue
        if len(values) > 2 and not (depth is not None and _follows(numbers, depth)):
            terms.append(Predictor(name, "number"))
        if len(values) <= (_MAX_NUMBERED_CATEGORIES if whole else 2):  # sites and clusters are often numbered
            terms += [Predictor(name, "category")] * _are_categories(classes_of(name, scope)[1], units)
    return terms


def _are_categories(codes: Indices, units: Indices) -> bool:
    """Whether a value is shared by two units or more, on average."""
    known, n_values = codes >= 0, int(codes.max()) + 1
    if not 0 < n_values <= _MAX_CATEGORIES:
        return False
    return n_values <= 2 or 2 * n_values <= len(np.unique(units[known] * n_values + codes[known]))


def _is_numbered_id(name: str, values: Floats, n_rows: int) -> bool:
    counts_the_rows = len(values) == n_rows and values[-1] - values[0] < 1.2 * n_rows
    return counts_the_rows or (len(values) > _MAX_NUMBERED_CATEGORIES and bool(_ID_NAME.search(name)))


def _follows(numbers: Floats, depth: Floats) -> bool:
    known = ~np.isnan(numbers)
    first, second = (ranks(values[known]) - 0.5 for values in (numbers, depth))
    return bool(abs(first @ second) > _SAME_AS_DEPTH * np.linalg.norm(first) * np.linalg.norm(second))


def _likely_units(scope: Scope, covariates: Sequence[str]) -> Iterator[str]:
    """Columns of repeated values that are named like a unit, or that hold many codes as a unit's would."""
    compared = sorted(covariates, key=lambda name: not (scope.is_text(name) or _UNIT_NAME.search(name)))
    compared = compared[:_MAX_COMPARED]
    for name in compared:
        if not scope.is_text(name) and (scope.column(name) % 1 > 0).any():
            continue
        values, codes = classes_of(name, scope)
        n_values, n_rows = len(values), np.count_nonzero(codes >= 0)
        if not 3 <= n_values <= 0.9 * n_rows:
            continue
        if _UNIT_NAME.search(name):
            yield name
        elif n_values >= 10 and 4 * n_values**2 >= n_rows and _are_codes(values):
            # A person's sex, age and diagnosis stay the same. A measurement such as age fixes far fewer.
            needed = 1 if scope.is_text(name) or _ID_NAME.search(name) else 3
            if sum(_is_fixed_by(other, codes, scope) for other in compared if other != name) >= needed:
                yield name


def _are_codes(values: Sequence[str]) -> bool:
    """Like `P017`, and not like words or dates."""
    some = values[:: 1 + len(values) // 100]
    return sum(bool(re.search(r"\d", one)) and not _DATE.match(one) for one in some) >= 0.9 * len(some)


def _is_fixed_by(name: str, groups: Indices, scope: Scope) -> bool:
    """Whether a column varies, but almost never between two rows of one group."""
    values = scope.categories(name).codes if scope.is_text(name) else scope.column(name)
    known = (groups >= 0) & (values >= 0 if scope.is_text(name) else ~np.isnan(values))
    order = np.flatnonzero(known)[np.argsort(groups[known], kind="stable")]
    values, together = values[order], np.diff(groups[order]) == 0
    if together.sum() < 10:
        return False
    counts = np.unique(values, return_counts=True)[1]
    by_chance = 1 - ((counts / len(values)) ** 2).sum()
    return bool(by_chance > 0.2 and (np.diff(values)[together] != 0).mean() < 0.02 * by_chance)
