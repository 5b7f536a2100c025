"""A rule's origin: a fingerprint of the rows that it was learned from, which are no test of it.

It holds the smallest hashes of the rows (a MinHash sketch), which survive sorting the table and adding or
removing rows, and the hashes of a few columns, which survive adding or removing other columns.
"""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self
from zlib import crc32

import numpy as np
from numpy.typing import NDArray

from rulenmf.core.arrays import Floats, Matrix
from rulenmf.options import ORIGIN
from rulenmf.tables import Table

Hashes = NDArray[np.uint64]

ORIGIN_LINE = re.compile(rf"#\s*origin:\s*(?:none|(?P<origin>{ORIGIN}))")
_EXPLANATION = (
    "# The next line marks the table that these rules were learned from. On it they get no verdict.\n"
)
_ROWS, _COLUMNS = 16, 4
_MIN_OVERLAP = 0.25  # of the rows that are tested
_MIN_DISTINCT = 0.95  # Where more rows than this repeat, another cohort would hold equal ones by chance.


class Fingerprint(NamedTuple):
    """The hashes of a table's distinct rows in rising order, and of its columns, the most varied first."""

    rows: Hashes
    columns: Hashes

    @classmethod
    def of(cls, table: Table) -> Self:
        """Of a table in memory, over all of its measurements, whichever of them a job puts in X."""
        numbers, others = table.matrix, {*table.annotations, *table.left_out}
        names = list(table.numeric_columns)
        measured = np.array([name not in others for name in names])
        keys = np.array([crc32(name.encode(errors="replace")) for name in names], np.uint64)
        rows = _projected(numbers, measured * (1 + _mixed(keys) / 2**32))
        rows = rows[rows != 0]
        distinct = np.unique(_hashed(rows))
        weights = _mixed(np.arange(table.n_rows, dtype=np.uint64)) / 2**32
        columns = _projected(numbers.T, weights - weights.mean())[measured]
        columns = columns[np.abs(columns) > 1e-6 * np.abs(columns).max(initial=0)]
        columns = _hashed(columns[np.argsort(-np.abs(columns))])
        return cls(distinct if len(distinct) >= _MIN_DISTINCT * len(rows) else distinct[:0], columns)

    @property
    def origin(self) -> str:
        """The short form that rules carry."""
        parts = self.rows[:_ROWS], self.columns[:_COLUMNS]
        return "-".join("".join(f"{each:08x}" for each in part.tolist()) for part in parts)

    def overlaps(self, origin: str) -> bool:
        """Whether a good part of these rows were among those of the origin."""
        rows, columns = ([int(each, 16) for each in re.findall(".{8}", part)] for part in origin.split("-"))
        comparable = self.rows[self.rows <= max(rows)] if len(rows) == _ROWS else self.rows
        if len(comparable) and np.isin(comparable, rows).mean() >= _MIN_OVERLAP:
            return True
        return len(set(columns).intersection(self.columns.tolist())) >= 2


def seen_before(origins: Sequence[str | None], table: Table) -> list[bool]:
    """For each origin, whether the table's rows are the ones that it was learned from."""
    if not any(origins):
        return [False] * len(origins)
    fingerprint = Fingerprint.of(table)
    seen = {origin: fingerprint.overlaps(origin) for origin in set(origins) if origin}
    return [seen.get(origin or "", False) for origin in origins]


def marked_lines(rules: Iterable[tuple[str, str | None]]) -> str:
    """A rules file, from each rule's line and origin. A comment gives the origin of the rules after it."""
    lines, current = [], None
    for line, origin in rules:
        if origin != current:
            lines.append(f"{_EXPLANATION}# origin: {origin}" if origin else "# origin: none")
        lines.append(line)
        current = origin
    return "".join(f"{line}\n" for line in lines)


def _projected(numbers: Matrix, weights: Floats) -> Floats:
    with np.errstate(all="ignore"):
        if np.isnan(found := numbers @ weights).any():
            filled = numbers.copy()
            np.nan_to_num(filled if isinstance(filled, np.ndarray) else filled.data, copy=False)
            found = filled @ weights
    return np.asarray(found, np.float64)


def _hashed(values: Floats) -> Hashes:
    """Of the first nine digits or so, since the last ones depend on the order of summation."""
    return _mixed(np.ascontiguousarray(values).view(np.uint64) >> np.uint64(22))


def _mixed(keys: Hashes) -> Hashes:
    """32 evenly spread bits for each key (SplitMix64). Stored origins depend on these constants."""
    keys = keys + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        keys = (keys ^ (keys >> np.uint64(shift))) * np.uint64(factor)
    return keys >> np.uint64(32)
