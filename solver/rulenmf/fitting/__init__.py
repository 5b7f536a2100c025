"""The numeric side: X ≈ F Gᵀ under a loss and a method. docs/method.md has the mathematics."""

import numpy as np
from scipy import sparse

from rulenmf.fitting.fitter import factorize
from rulenmf.fitting.interface import Fit, Guide
from rulenmf.fitting.kernels.products import CACHED_VALUES, Operand
from rulenmf.fitting.kernels.single import DenseSingle
from rulenmf.fitting.kernels.skinny import MIN_COLUMNS
from rulenmf.fitting.losses import LOSSES, Loss, loss_of, project
from rulenmf.fitting.starts import random_start
from rulenmf.options import SolverOptions
from rulenmf.options.methods import METHODS

__all__ = ["LOSSES", "Fit", "Guide", "Loss", "factorize", "loss_of", "project", "random_start", "warm_up"]


def warm_up() -> None:
    """Compile every kernel or load it from disk, so that the first fit does not have to."""
    X = sparse.csr_array([[1.0, np.nan], [2.0, 3.0]])
    for method, traits in METHODS.items():
        for loss in traits.losses if traits.guided or traits.plain else ():
            options = SolverOptions.model_validate(
                {"method": method, "loss": loss, "lambda": 1.0, "max_iter": 3}
            )
            fit = factorize(X, 2, options, Guide(np.eye(2, dtype=np.bool_)))
            project(X, fit.G, options)
    Operand(sparse.csr_array((CACHED_VALUES, 1))).to_columns(np.zeros((1, CACHED_VALUES)))
    wide = DenseSingle(np.ones((1, MIN_COLUMNS)), 1.0)
    wide.to_rows(wide.to_columns(np.ones((1, 1))))
