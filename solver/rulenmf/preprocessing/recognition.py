"""What a table's values reveal of their past: that they are logarithms, or that 0 stands for missing."""

from typing import NamedTuple

import numpy as np

from rulenmf.core.arrays import Floats, Matrix

BASES = {"log2": 2.0, "ln": float(np.e), "log10": 10.0}
EXAMINED_CELLS, EXAMINED_ROWS = 500_000, (20, 200)
LOG_RANGE = (2, 40)  # of the largest value. Below it logarithms are nearly linear, and above it implausible.
BY_CHANCE = 1e-9  # A coincidence less likely than this is taken as certain.
MANY_COLUMNS = 50
FAR = 5  # standard deviations


class Logarithm(NamedTuple):
    """The values are log(x + 1). `sign` says how that shows."""

    name: str
    of_counts: bool
    sign: str


def some_rows(X: Matrix) -> Floats:
    """Dense, and evenly spaced."""
    count = min(int(np.clip(EXAMINED_CELLS / X.shape[1], *EXAMINED_ROWS)), X.shape[0])
    rows = X[np.arange(count) * X.shape[0] // count]
    return rows if isinstance(rows, np.ndarray) else rows.toarray()


def certain_logarithm(rows: Floats) -> Logarithm | None:
    """The logarithm that, once undone, leaves whole numbers, one total, or scaled counts in each row."""
    if not _in_log_range(rows):
        return None
    values = np.unique(rows[rows > 0])
    rounding = _rounding(values)
    values = values[values != values.round()]  # whole powers would be whole anyway
    for name, base in BASES.items():
        error = np.log(base) * rounding  # relative, once undone
        if _chance_of_whole(base**values, error * base**values) < BY_CHANCE:
            return Logarithm(name, True, "they are whole numbers")
        undone = base**rows - 1
        if len(rows) > 2 and _variation(undone) < min(error + 1e-4, _variation(rows) / 10):
            return Logarithm(name, False, "every row has the same total")
        if _are_scaled_counts(undone, error):
            return Logarithm(name, False, "each row is a multiple of whole numbers")
    return None


def look_like_logarithms(rows: Floats) -> bool:
    """Many small values whose spread does not grow with their level, and that form no smooth spectrum."""
    if not _in_log_range(rows) or len(rows) < 3:
        return False
    means, spreads = _positive_moments(rows[:, (rows > 0).mean(axis=0) > 0.5])
    means, spreads = means[spreads > 0], spreads[spreads > 0]
    if len(means) < MANY_COLUMNS or np.diff(means).var() <= means.var():
        return False
    return bool(means.std() > np.median(spreads) and np.corrcoef(means, spreads)[0, 1] < 0.5)


def zeros_look_missing(rows: Floats) -> bool:
    """Whether most zeros lie far below the other values of their column, and of all other columns."""
    zeros = (rows == 0).sum(axis=0) * ((rows > 0).sum(axis=0) > 2)
    if np.count_nonzero(zeros) < 3:
        return False
    means, spreads = _positive_moments(rows[:, zeros > 0])
    least = rows[:, zeros > 0][rows[:, zeros > 0] > 0].min()
    apart = (spreads > 0) & (means > FAR * spreads) & (least > FAR * np.median(spreads))
    return bool(zeros[zeros > 0][apart].sum() > zeros.sum() / 2)


def _in_log_range(rows: Floats) -> bool:
    values = rows[~np.isnan(rows)]
    if not len(values) or values.min() < 0:
        return False
    return bool(LOG_RANGE[0] < values.max() < LOG_RANGE[1] and (values != values.round()).any())


def _rounding(values: Floats) -> float:
    """The most that a value can be off: by its last decimal, and by having been a float32."""
    single = 2e-7 * values.max()
    decimals = next(
        (count for count in range(1, 6) if np.abs(values - values.round(count)).max() < single), 6
    )
    return float(0.5 * 10.0**-decimals + single)


def _chance_of_whole(values: Floats, errors: Floats) -> float:
    """That arbitrary numbers would all lie within their errors of whole ones; 1 if these do not."""
    if (np.abs(values - values.round()) > 1.1 * errors).any():
        return 1.0
    return float(np.prod(np.minimum(2.2 * errors, 1)))


def _are_scaled_counts(undone: Floats, error: float) -> bool:
    """As after scanpy's `normalize_total`: a row's least value is then a single count, in nearly all rows."""
    chances = []
    for row in undone:
        if len(values := np.unique(row[row > 0])) > 1:
            ratios, errors = values[1:] / values[0], error * (1 + 1 / values)
            chances.append(_chance_of_whole(ratios, ratios * (errors[1:] + errors[0])))
    return bool(chances) and bool(np.quantile(chances, 0.9) < 1 and np.prod(np.unique(chances)) < BY_CHANCE)


def _variation(rows: Floats) -> float:
    totals = np.nansum(rows, axis=1)
    return float(totals[totals > 0].std() / totals[totals > 0].mean())


def _positive_moments(rows: Floats) -> tuple[Floats, Floats]:
    return rows.mean(axis=0, where=rows > 0), rows.std(axis=0, where=rows > 0)
