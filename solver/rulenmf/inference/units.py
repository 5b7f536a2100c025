"""Finds the column that says which person, animal or other unit a row came from."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rulenmf.core.arrays import Floats, Indices
from rulenmf.rules.scope import Scope

_SEPARATOR = r"[\W_]"
_SUFFIX = rf"{_SEPARATOR}?(?:id|no|nr|num|number|code|name)?$"
ID_NAME = re.compile(rf"(?i:(?:^|{_SEPARATOR})(?:id|index|barcode))$|[a-z]I[Dd]$")
_INDIVIDUAL = re.compile(
    rf"(?:^|{_SEPARATOR})(?:subject|u?subj|patient|participant|person|individual|indiv|donor|volunteer|animal"
    rf"|mouse|rat|pair|twin|family|household|litter|cage){_SUFFIX}|^(?:ind|pid|patid)$",
    re.I,
)
_SAMPLE = re.compile(rf"(?:^|{_SEPARATOR})(?:(?:bio)?sample|specimen|orig.ident){_SUFFIX}", re.I)
TECHNICAL_NAME = re.compile(
    r"batch|(?<![a-z])(?:run|lane|plate|platform|chemistry|flow.?cell|protocol|kit|instrument|sequencer"
    r"|technology|tech|pool|chip|slide|library.?prep|dataset|study)(?![a-z])",
    re.I,
)
_OFTEN_A_KIND = re.compile("family|animal|subject", re.I)  # of plants, of species, at school
_DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}")
_MANY_NAMES = 8  # Fewer words than this, such as "living" and "deceased", may be kinds of donor.
_WITNESSES, _PAIRS = 200, 300  # columns, and pairs of one unit's rows, that are asked whether it is a unit


class LikelyUnit(NamedTuple):
    """`is_plain`: its values too are those of units, so it can be used without asking."""

    column: str
    n_values: int
    n_rows: int
    is_plain: bool


def unit_codes(scope: Scope, column: str) -> Indices:
    """Each row's unit, numbered from 0. A row with no value in the column is a unit of its own."""
    codes = codes_of(scope, column)
    return np.where(codes < 0, codes.max() + np.cumsum(codes < 0), codes)


def codes_of(scope: Scope, column: str) -> Indices:
    """Each row's position among the column's sorted values, or -1 if it has none."""
    if scope.is_text(column):
        return scope.categories(column).codes
    numbers = scope.column(column)
    return np.where(np.isnan(numbers), -1, np.unique(numbers, return_inverse=True)[1])


def likely_units(scope: Scope, columns: Sequence[str]) -> list[LikelyUnit]:
    """Columns of repeated values that are named like a unit, or hold many codes as a unit's would.

    The best comes first: a person before a sample, since one person's samples are not independent.
    """
    witnesses = _Witnesses(scope, columns)
    found = [unit for name in columns if (unit := _as_unit(name, scope, witnesses))]
    return sorted(found, key=lambda one: (not one.is_plain, not _INDIVIDUAL.search(one.column), one.n_values))


def _as_unit(name: str, scope: Scope, witnesses: "_Witnesses") -> LikelyUnit | None:
    is_text = scope.is_text(name)
    if not is_text and (np.nan_to_num(scope.column(name), posinf=0.5, neginf=0.5) % 1).any():
        return None
    codes = codes_of(scope, name)
    n_values, n_rows = int(codes.max()) + 1, int(np.count_nonzero(codes >= 0))
    if n_values >= 2 and name in scope.unit_columns:  # the join has shown that its ids are patients'
        return LikelyUnit(name, n_values, n_rows, is_plain=True)
    if not 2 <= n_values <= 0.9 * n_rows:
        return None
    values = scope.categories(name).values if is_text else []
    are_codes = _are_codes(values) if is_text else n_values > 2
    if _INDIVIDUAL.search(name) or _SAMPLE.search(name):
        are_letters = n_values > 2 and all(len(one) == 1 for one in values)
        are_names = n_values >= _MANY_NAMES and not _OFTEN_A_KIND.fullmatch(name)
        is_plain = are_codes or are_letters or are_names
        return LikelyUnit(name, n_values, n_rows, is_plain) if is_plain or n_values > 2 else None
    if n_values < 10 or 4 * n_values**2 < n_rows or not are_codes or TECHNICAL_NAME.search(name):
        return None
    # A person's sex, age and diagnosis stay the same. A measurement such as age fixes far fewer.
    needed, fixed = 1 if is_text or ID_NAME.search(name) else 3, witnesses.count_fixed_by(name, codes)
    is_plain = bool(ID_NAME.search(name)) or (is_text and fixed > 1)
    return LikelyUnit(name, n_values, n_rows, is_plain) if fixed >= needed else None


def _are_codes(values: Sequence[str]) -> bool:
    """Like `P017`, and not like words or dates."""
    some = values[:: 1 + len(values) // 100]
    return sum(bool(re.search(r"\d", one)) and not _DATE.match(one) for one in some) >= 0.9 * len(some)


class _Witnesses:
    """Some of the columns, side by side, so that a candidate is checked against all of them at once."""

    def __init__(self, scope: Scope, columns: Sequence[str]) -> None:
        self.scope = scope
        self.names = sorted(columns, key=lambda name: not scope.is_text(name))[:_WITNESSES]
        self._read: tuple[Indices, Floats] | None = None

    def count_fixed_by(self, name: str, groups: Indices) -> int:
        """The other columns that vary, but almost never between two rows of one group."""
        order = np.argsort(groups, kind="stable")
        pairs = np.flatnonzero((np.diff(groups[order]) == 0) & (groups[order[1:]] >= 0))
        pairs = pairs[:: 1 + len(pairs) // _PAIRS]
        codes, by_chance = self._codes()
        first, second = codes[order[pairs]], codes[order[pairs + 1]]
        known = (first >= 0) & (second >= 0)
        n_known, n_changed = known.sum(axis=0), (known & (first != second)).sum(axis=0)
        fixed = (n_known >= 10) & (by_chance > 0.2) & (n_changed < 0.02 * by_chance * n_known)
        return int(np.count_nonzero(fixed & (np.array(self.names, object) != name)))

    def _codes(self) -> tuple[Indices, Floats]:
        """Rows × columns, and for each column the chance that two rows differ."""
        if self._read is None:
            columns = [codes_of(self.scope, name).astype(np.int32) for name in self.names]
            counts = (np.bincount(codes[codes >= 0]) for codes in columns)
            by_chance = [1 - ((one / max(one.sum(), 1)) ** 2).sum() for one in counts]
            self._read = np.column_stack(columns), np.array(by_chance)
        return self._read
