"""The part of X on which the choices are made. It depends neither on a seed nor on the order of the rows."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from rulenmf.core.arrays import Indices, Mask, Matrix
from rulenmf.fitting.kernels.products import compressed
from rulenmf.model.sampling import SAMPLE_ROWS, canonical_order
from rulenmf.preprocessing.statistics import column_extremes

MIN_ROWS, MAX_ENTRIES = 500, 20_000_000
STRAY = 0.01  # of its row's largest value
VANISHING = 1e-30  # of the table's largest value; no unit is so small, and the fit's float32 cannot hold it


class ChoiceSample(NamedTuple):
    """`cells` are X at `rows` and `columns`. None of them is an empty row or a negligible column."""

    cells: sparse.csr_array
    rows: Indices
    columns: Indices
    order: Indices  # all rows of X, in their canonical order


def sample_of(X: Matrix) -> ChoiceSample:
    positive = X > 0
    usable = _usable_columns(X, positive)
    order, entries = canonical_order(X, usable), positive[:, np.flatnonzero(usable)].sum(axis=1)
    rows = order[entries[order] > 0]
    rows = rows[: int(np.clip(MAX_ENTRIES / entries[rows].mean(), MIN_ROWS, SAMPLE_ROWS))]
    return ChoiceSample(compressed(compressed(X[rows])[:, usable]), rows, np.flatnonzero(usable), order)


def _usable_columns(X: Matrix, positive: Matrix) -> Mask:
    """Not those with one stray value or next to nothing, which would be huge against their own noise."""
    highest = np.nan_to_num(column_extremes(X, np.fmax))
    usable = highest > VANISHING * highest.max()
    single = np.flatnonzero(positive.sum(axis=0) == 1)
    rows, at = positive[:, single].nonzero()
    rows, row_of = np.unique(rows, return_inverse=True)
    beside = column_extremes(compressed(X[rows].T), np.fmax)
    usable[single[at]] &= highest[single[at]] > STRAY * beside[row_of]
    return np.asarray(usable)
