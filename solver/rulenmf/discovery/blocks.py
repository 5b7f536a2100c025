"""Factors that were discovered in a sample, carried over to all rows a block at a time."""

from dataclasses import dataclass

import numpy as np

from rulenmf.core.arrays import Floats, Matrix
from rulenmf.discovery.finding import Discovery
from rulenmf.discovery.model import damped, place, plain
from rulenmf.discovery.sampling import weighted, with_rows_weighted
from rulenmf.discovery.volume import tightest
from rulenmf.fitting import loss_of, project
from rulenmf.fitting.blocks.passes import Block
from rulenmf.fitting.interface import BlockSums
from rulenmf.fitting.losses import squared
from rulenmf.options import SolverOptions


@dataclass(frozen=True, eq=False)
class Choices:
    """What was chosen on the sample, as far as a block needs it. It is small enough to send with each."""

    options: SolverOptions
    column_weights: Floats
    excess: float

    @classmethod
    def of(cls, found: Discovery) -> "Choices":
        return cls(found.fit.options, found.column_weights, found.model.excess)

    @property
    def others(self) -> Floats:
        """1 for each column that the factors are not fitted on."""
        return np.asarray(~self.column_weights.reshape(len(self.column_weights), -1).any(axis=1), np.float64)

    def block(self, X: Matrix) -> Block:
        """Rows of a mixture as they are fitted."""
        return Block(damped(weighted(X, self.column_weights), self.excess)[0])

    def placed(self, G: Floats, X: Matrix) -> tuple[Floats, BlockSums]:
        """F for these rows, and the sums from which `with_other_columns` finds G for the other columns.

        Least squares needs only one pass for that. Under the Poisson loss, dividing each row by the root of
        its total brings it close to the best G.
        """
        F = place(X, G, self.options, self.column_weights)
        totals = F @ G.sum(axis=0) if self.options.loss == "poisson" else np.ones(len(F))
        weights = 1 / np.sqrt(np.where(totals > 0, totals, 1))
        if not self.others.any():
            return F, BlockSums(0.0, G[:0], G[:0])
        cells = with_rows_weighted(weighted(X, self.others), weights)
        return F, squared.block_sums(cells, F * weights[:, None], G[self.others > 0], self.options, None)

    def with_other_columns(self, G: Floats, sums: BlockSums) -> Floats:
        """`sums` are those of `placed`, added over all blocks."""
        whole = G.copy()
        if self.others.any():
            whole[self.others > 0] = squared.next_G(G[self.others > 0], sums)
        return whole


def start_of_passes(found: Discovery) -> Floats:
    """The G of a mixture, on the cells of `Choices.block`."""
    model = found.model
    cells, row_weights = damped(weighted(model.cells, model.weights), model.excess)
    F, G = found.fit.F * row_weights[:, None], model.G * model.weights[:, None]
    return loss_of(model.options).start_for_more_rows(cells, F, G)


def after_passes(found: Discovery, fitted: Floats) -> Floats:
    """G in the units of X and on all its columns, from where the passes ended."""
    model, G = found.model, found.fit.G.copy()
    if model.options.loss == "squared":
        fitted = tightest(project(weighted(model.cells, model.weights), fitted, plain(model.options)), fitted)
    G[model.columns] = fitted / model.weights[:, None]
    return G
