"""How errors are counted. A loss is one module that follows `Loss`, and its row of `LOSS_TRAITS`."""

from typing import Protocol

import numpy as np

from rulenmf.core.arrays import Floats, Indices, Mask, Matrix
from rulenmf.errors import InputError
from rulenmf.fitting.interface import BlockSums
from rulenmf.fitting.losses import poisson, squared
from rulenmf.fitting.minimiser import Minimiser
from rulenmf.fitting.terms import Terms
from rulenmf.options import SolverOptions


class Loss(Protocol):
    """All that depends on the loss. X is m × n with NaN in missing cells, F is m × k, and G is n × k.

    A loss is a sum over the observed cells. So the rows of F are independent given G, and an update of G
    needs only sums over blocks of rows.
    """

    @property
    def minimiser(self) -> type[Minimiser]:
        """The starts and updates of a fit."""

    def project(
        self,
        X: Matrix,
        G: Floats,
        options: SolverOptions | None = None,
        target: Mask | None = None,
        *,
        rough: bool = False,
    ) -> Floats:
        """The best F with G fixed, under the method of `options` if given. `target` (m × k) guides it.

        A `rough` F comes sooner, and has the best objective to about four digits.
        """

    def start_for_more_rows(self, X: Matrix, F: Floats, G: Floats) -> Floats:
        """The G at which to begin a fit of all rows, given the fit of a sample of them."""

    def block_sums(
        self, X: Matrix, F: Floats, G: Floats, options: SolverOptions, target: Mask | None
    ) -> BlockSums:
        """Of one block of rows, at the F that `project` gave for them."""

    def next_G(self, G: Floats, sums: BlockSums, terms: Terms = ...) -> Floats:
        """A G that lowers the objective, from the sums over all blocks at this one."""

    def refit_G(self, X: Matrix, F: Floats) -> Floats:
        """The best G with F fixed."""

    def held_out_score(self, values: Floats, predicted: Floats) -> tuple[float, float]:
        """The loss of predictions for some hidden cells, and the loss of a model that knows nothing."""

    def leading_columns(self, X: Matrix, count: int) -> Indices:
        """The `count` columns that weigh most in a fit, in their order in X."""

    def equivalent_lambda(self, X: Matrix, F: Floats, G: Floats, target: Mask) -> float:
        """The λ at which `dir` would pull the rows of F to their target about as hard as they were pulled."""


LOSSES: dict[str, Loss] = {"squared": squared, "poisson": poisson}


def loss_of(options: SolverOptions) -> Loss:
    """The loss that the options name. If they leave it open, it is the squared loss."""
    return LOSSES[options.loss_name]


def project(
    X: Matrix,
    G: Floats,
    options: SolverOptions,
    *,
    target: Mask | None = None,
    known: Mask | None = None,
    rough: bool = False,
) -> Floats:
    """The F (rows of X × k) that best fits the observed cells of X with G fixed.

    `options` are those of the fit. `dir` and `exact` hold the `known` rows (by default all) to their
    `target`, as in the fit, and `sparse` keeps its sparseness. All else minimises the loss alone, `ind` and
    `comb` too: their penalty is on sums over the rows of the fit, and says nothing of one row.
    """
    if X.shape[1] != len(G):
        raise InputError(f"The new rows have {X.shape[1]} columns, but the factors were fitted to {len(G)}.")
    loss = loss_of(options)
    if not options.traits.guided or options.traits.reads_cost:
        target = None
    if target is None or known is None or known.all():
        return loss.project(X, G, options, target, rough=rough)
    F = np.empty((X.shape[0], G.shape[1]))
    F[known], F[~known] = loss.project(X[known], G, options, target[known]), loss.project(X[~known], G)
    return F
