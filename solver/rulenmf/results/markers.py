"""Markers: the columns that are higher in a factor than in the rest of the table."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rulenmf.core.arrays import Floats, Indices, Matrix
from rulenmf.core.measures import fitted_cells
from rulenmf.fitting.data import split_missing
from rulenmf.results.model import Marker

MAX_MARKERS = 50
MIN_SCORE = 0.05  # a difference of 3.5%
NOISE_FLOOR = 0.01  # of a column's mean, so that a perfect fit still gives finite scores
PSEUDOCOUNT = 0.25  # of the average column: about 150 reads in bulk RNA-seq, and under 1 in single cells


class ColumnSums(NamedTuple):
    """By column, over its observed cells. Those of several blocks of rows add up."""

    errors: Floats  # squared residuals
    squares: Floats
    counts: Indices

    @property
    def noise(self) -> Floats:
        """The root mean square residual."""
        return np.asarray(np.sqrt(self.errors / self.counts.clip(1)))


def column_sums(X: Matrix, F: Floats, G: Floats) -> ColumnSums:
    """No m × n array is formed."""
    squares = _column_squares(X)
    counts, unscored = np.full(len(G), len(F)), np.zeros(len(G))
    if np.isnan(squares).any():
        X, missing = split_missing(X)
        assert missing is not None
        rows, columns = missing.nonzero()
        unscored += np.bincount(columns, fitted_cells(F, G, rows, columns) ** 2, len(G))
        squares, counts = _column_squares(X), counts - np.bincount(columns, minlength=len(G))
    errors = squares - unscored + np.vecdot(G @ (F.T @ F) - 2 * (F.T @ X).T, G)
    return ColumnSums(errors.clip(0), squares, counts)


def _column_squares(X: Matrix) -> Floats:
    if isinstance(X, np.ndarray):
        return np.asarray(np.einsum("ij,ij->j", X, X))
    return np.asarray(sparse.csr_array((X.data**2, X.indices, X.indptr), X.shape).sum(axis=0))


def marker_scores(F: Floats, G: Floats, noise: Floats, *, one_unit: bool = False) -> Floats:
    """n × k: the shrunken log2 fold change of each column, in a factor against the other factors together.

    A column's `noise` is added to both levels, which shrinks the score of an erratic column towards 0. If all
    columns have `one_unit`, as counts do, so is a pseudocount, lest columns of a few reads lead. Otherwise a
    column's unit changes no score. A single factor has nothing to stand out from, and scores 0.
    """
    amounts = F.mean(axis=0)
    means, used = G @ amounts, F.any(axis=0) & G.any(axis=0)
    if used.sum() < 2:
        return np.zeros_like(G)
    unit = np.where(means > 0, means, np.inf)
    pseudocount = PSEUDOCOUNT * means[means > 0].mean() * one_unit
    levels, shrinkage = G[:, used] / unit[:, None], np.maximum((noise + pseudocount) / unit, NOISE_FLOOR)
    # Factors are brought to one size, as samples are by size factors. Noisy columns have little say in it.
    weights = (means > 0) / (1 + shrinkage**2)
    sizes = weights @ levels / weights.sum()
    levels /= sizes
    others = (amounts[used] * sizes)[:, None] * (1 - np.eye(len(sizes)))
    elsewhere = levels @ (others / others.sum(axis=0))
    scores = np.zeros_like(G)
    scores[:, used] = np.log2((levels + shrinkage[:, None]) / (elsewhere + shrinkage[:, None]))
    return scores


def top_markers(scores: Floats, columns: Sequence[str], symbols: Mapping[str, str]) -> list[Marker]:
    """The markers of one factor, from its column of `marker_scores`, best first."""
    above = np.flatnonzero(scores > MIN_SCORE)
    best = above[np.argsort(-scores[above], kind="stable")[:MAX_MARKERS]]
    return [Marker(name=columns[at], symbol=symbols.get(columns[at]), score=scores[at]) for at in best]
