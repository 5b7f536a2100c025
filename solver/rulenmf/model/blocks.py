"""What a model that was fitted on a sample needs of each block, to be carried over to all rows."""

from dataclasses import replace

import numpy as np

from rulenmf.core.arrays import Floats, Mask, Matrix
from rulenmf.fitting import Guide, loss_of
from rulenmf.fitting.blocks.passes import Block
from rulenmf.fitting.interface import BlockSums
from rulenmf.fitting.losses import squared
from rulenmf.model.base import FactorModel, Fitted, Observations, Spec
from rulenmf.model.mixture import as_fitted, from_weighted, to_weighted
from rulenmf.model.sampling import weighted, with_rows_weighted


def block_of(spec: Spec, X: Matrix, target: Mask | None) -> Block:
    """Rows of a mixture as they are fitted."""
    return Block(as_fitted(spec, X)[0], target)


def start_of_passes(fitted: Fitted, sample: Matrix) -> Floats:
    """The G of a mixture, on the cells of `block_of`."""
    spec, G = fitted.model.spec, fitted.model.G
    cells, row_weights = as_fitted(spec, sample)
    G = G if spec.weights is None else to_weighted(G, spec.weights)
    start = loss_of(spec.solver).start_for_more_rows(cells, fitted.fit.F * row_weights[:, None], G)
    return spec.terms.on_columns(spec.weights).impose(start)


def after_passes(model: FactorModel, G: Floats) -> FactorModel:
    """The model where the passes ended. Columns without a weight keep the sample's G for now."""
    spec = model.spec
    if spec.weights is None:
        return replace(model, G=G)
    return replace(model, G=np.where(model.used[:, None], from_weighted(G, spec.weights), model.G))


def placed(model: FactorModel, X: Matrix, target: Mask | None) -> tuple[Floats, BlockSums]:
    """F for a block, and its sums: the objective if no column has a weight, else for `with_other_columns`.

    Least squares needs only one pass for those columns. Where larger values are noisier, dividing each row by
    the standard deviation of its total brings it close to the best G.
    """
    G, solver, others = model.G, model.spec.solver, ~model.used
    F = model.place(Observations(X, guide=None if target is None else Guide(target)))
    if model.spec.weights is None:
        return F, loss_of(solver).block_sums(X, F, G, solver, target)
    if not others.any():
        return F, BlockSums(0.0, G[:0], G[:0])
    variances = (F @ G.sum(axis=0)) ** solver.loss_traits.variance_power
    weights = 1 / np.sqrt(np.where(variances > 0, variances, 1))
    cells = with_rows_weighted(weighted(X, others), weights)
    return F, squared.block_sums(cells, F * weights[:, None], G[others], solver, None)


def with_other_columns(model: FactorModel, sums: BlockSums) -> FactorModel:
    """`sums` are those of `placed`, added over all blocks."""
    G, others = model.G.copy(), ~model.used
    if others.any():
        G[others] = squared.next_G(G[others], sums)
    return replace(model, G=model.spec.terms.impose(G))
