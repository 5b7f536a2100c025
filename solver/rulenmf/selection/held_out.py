"""Cross-validation: how well k factors, or k groups, predict cells that they have not seen.

A model is fitted on some rows. In each other row, every cell is then predicted from the rest of that row.
Noise is independent from cell to cell, however large it is, so only real structure lowers the error.
"""

from collections.abc import Iterable
from copy import copy
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from rulenmf.core import checkpoints
from rulenmf.core.arrays import Floats, Indices, in_order_of_appearance
from rulenmf.core.progress import Check
from rulenmf.model import groups
from rulenmf.selection import linear
from rulenmf.selection.scaling import standardised

# A small table gets more folds: it cannot spare a quarter of its rows, and they cost little.
MIN_FOLDS, MAX_FOLDS, FOLDS_WORK = 4, 12, 1e6
COLUMN_FOLDS = 13
GROUP_STARTS = 3


class Errors(NamedTuple):
    """The squared errors of the held-out cells, added up in two ways."""

    by_unit: Floats
    by_column: Floats

    @property
    def total(self) -> float:
        return float(self.by_unit.sum())


class CrossValidation:
    """The held-out errors for any k up to `most`. `cells` are dense, NaN for missing, and shuffled.

    `units` gives each row a code. Rows with one code are held out together.
    """

    def __init__(
        self,
        cells: Floats,
        units: Indices,
        has_depth: bool,
        most: int,
        check: Check,
        *,
        few_folds: bool = False,
    ) -> None:
        self.cells, self.units, self._most = cells, in_order_of_appearance(units), most
        self._observed, self._check = ~np.isnan(cells), check
        self.standardised, self._weights = standardised(cells, has_depth)
        count = MIN_FOLDS if few_folds else int(np.clip(FOLDS_WORK / cells.size, MIN_FOLDS, MAX_FOLDS))
        count = min(count, self.units.max() + 1)
        fold = self.units % count
        self._folds = [(np.flatnonzero(fold != at), np.flatnonzero(fold == at)) for at in range(count)]
        self.mixture, self.groups = cache(self._mixture), cache(self._groups)

    def with_pattern(self, share: float) -> "CrossValidation":
        """The same test, once two groups of units are made to differ by this share of the variation."""
        variance = max(self.mixture(1).total / self._observed.sum(), 1) * share / (1 - share)
        signs = np.random.default_rng(0).choice([-1, 1], self.cells.shape[1])
        side = np.where(self.units < (self.units.max() + 1) / 2, -1, 1)
        planted = copy(self)
        planted.standardised = self.standardised + np.sqrt(variance) * np.outer(side, signs)
        planted.mixture, planted._most = cache(planted._mixture), 2
        vars(planted).pop("_models", None)
        return planted

    @cached_property
    def _models(self) -> list[linear.LinearModel]:
        models = []
        for kept, _ in self._folds:
            self._check()
            models.append(linear.LinearModel(self.standardised[kept], self._most))
        return models

    @checkpoints.checkpointed(checkpoints.fields(Errors))
    def _mixture(self, k: int) -> Errors:
        folds = zip(self._models, self._folds, strict=True)
        return self._errors(model.residuals(self.standardised[held], k) for model, (_, held) in folds)

    @checkpoints.checkpointed(checkpoints.fields(Errors))
    def _groups(self, k: int) -> Errors:
        return self._errors(self._residuals_of_groups(k, *fold) for fold in self._folds)

    def _residuals_of_groups(self, k: int, kept: Indices, held: Indices) -> Floats:
        found = groups.find_groups(self.cells[kept], k, True, GROUP_STARTS, 0, self._check)
        cells, n_columns = self.cells[held], self.cells.shape[1]
        predicted = np.empty_like(cells)
        for at in range(min(COLUMN_FOLDS, n_columns)):
            hidden = np.arange(n_columns) % COLUMN_FOLDS == at
            chances = groups.posterior_probabilities(cells, found.means, found.weights * ~hidden[:, None])
            predicted[:, hidden] = chances @ found.means[hidden].T
        return np.asarray(self.standardised[held] - predicted * self._weights)

    def _errors(self, residuals_by_fold: Iterable[Floats]) -> Errors:
        by_row, by_column = np.empty(len(self.cells)), np.zeros(self.cells.shape[1])
        for residuals, (_, held) in zip(residuals_by_fold, self._folds, strict=True):
            self._check()
            squares = residuals * residuals * self._observed[held]
            by_row[held] = squares.sum(axis=1)
            by_column += squares.sum(axis=0)
        return Errors(np.bincount(self.units, by_row).astype(float), by_column)
