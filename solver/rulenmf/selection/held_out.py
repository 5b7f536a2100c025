"""How well k factors, or k groups, predict cells that they have not seen.

A model is fitted on some rows. In each other row, every cell is then predicted from the rest of that row.
Noise is independent from cell to cell, however large it is, so only real structure lowers the error.
"""

from functools import cache, cached_property

import numpy as np

from rulenmf.core import checkpoints
from rulenmf.core.arrays import Floats, Indices
from rulenmf.core.progress import Check
from rulenmf.model import groups
from rulenmf.model.sampling import column_means, depths, filled
from rulenmf.selection import linear

FOLDS = 4
COLUMN_FOLDS = 13
GROUP_STARTS = 3
PRIOR_CELLS = 20  # A row's own noise is trusted in proportion to its cells, against this many.
MAX_SPREADS = 6


class CrossValidation:
    """Each unit's held-out error, for any k up to `most`. `cells` are dense, with NaN for missing.

    `units` gives each row a code. Rows with one code are held out together.
    """

    def __init__(
        self, cells: Floats, units: Indices, has_depth: bool, most: int, seed: int, check: Check
    ) -> None:
        self._cells, self._most, self._seed, self._check = cells, most, seed, check
        self._observed = ~np.isnan(cells)
        self._even, self._weights = _evened(cells, has_depth)
        self._units = np.unique(units, return_inverse=True)[1]
        fold = (np.random.default_rng(seed).permutation(self._units.max() + 1) % FOLDS)[self._units]
        self._folds = [(np.flatnonzero(fold != at), np.flatnonzero(fold == at)) for at in range(FOLDS)]
        self.mixture, self.groups = cache(self._mixture), cache(self._groups)

    @cached_property
    def _models(self) -> list[linear.LinearModel]:
        models = []
        for kept, _ in self._folds:
            self._check()
            models.append(linear.LinearModel(self._even[kept], self._most))
        return models

    @checkpoints.checkpointed(checkpoints.ARRAY)
    def _mixture(self, k: int) -> Floats:
        errors = np.empty(len(self._cells))
        for model, (_, held) in zip(self._models, self._folds, strict=True):
            self._check()
            errors[held] = self._row_errors(model.residuals(self._even[held], k), held)
        return np.bincount(self._units, errors).astype(float)

    @checkpoints.checkpointed(checkpoints.ARRAY)
    def _groups(self, k: int) -> Floats:
        errors, n_columns = np.empty(len(self._cells)), self._cells.shape[1]
        for kept, held in self._folds:
            found = groups.find_groups(self._cells[kept], k, True, GROUP_STARTS, self._seed, self._check)
            cells = self._cells[held]
            predicted = np.empty_like(cells)
            for at in range(min(COLUMN_FOLDS, n_columns)):
                hidden = np.arange(n_columns) % COLUMN_FOLDS == at
                predicted[:, hidden] = (
                    groups.posterior_probabilities(cells, found.means, found.weights * ~hidden[:, None])
                    @ found.means[hidden].T
                )
            errors[held] = self._row_errors(self._even[held] - predicted * self._weights, held)
        return np.bincount(self._units, errors).astype(float)

    def _row_errors(self, residuals: Floats, rows: Indices) -> Floats:
        residuals *= self._observed[rows]
        return np.asarray(np.einsum("ij,ij->i", residuals, residuals))


def _evened(cells: Floats, has_depth: bool) -> tuple[Floats, Floats]:
    """Complete cells with about the same noise everywhere, and the weights that the columns were given.

    Only whole rows and columns are scaled, which keeps the rank.
    """
    missing = np.isnan(cells)
    if has_depth:
        depth = depths(cells)[:, None]
        complete = filled(cells / depth) * np.sqrt(depth)
    else:
        complete = filled(cells)
    mean, spread = complete.mean(axis=0), complete.std(axis=0)
    complete = np.minimum(complete, mean + MAX_SPREADS * spread)
    noise = linear.noise(np.where(missing, np.nan, complete))
    weights = linear.noise_weights(noise, complete)
    if has_depth:
        excess = np.nansum((noise * weights) ** 2, axis=1) / max(
            column_means((noise * weights) ** 2).mean(), 1e-300
        )
        complete /= np.sqrt((excess + PRIOR_CELLS) / ((~missing).sum(axis=1) + PRIOR_CELLS))[:, None]
    return complete * weights, weights
