"""The numeric side: X ≈ F Gᵀ under a method, by an optimizer. docs/method.md has the mathematics."""

import numpy as np
from scipy import sparse

from rulenmf.core.progress import Progress
from rulenmf.fitting.fitter import factorize
from rulenmf.fitting.interface import Fit, Guide
from rulenmf.fitting.kernels.products import CACHED_VALUES, Operand
from rulenmf.fitting.losses.squared import project, refit_G
from rulenmf.fitting.starts import random_start
from rulenmf.options import GUIDED_METHODS, SolverOptions

__all__ = ["Fit", "Guide", "Progress", "factorize", "project", "random_start", "refit_G", "warm_up"]


def warm_up() -> None:
    """Compile or load every kernel, and import what the first fit would."""
    X = sparse.csr_array([[1.0, np.nan], [2.0, 3.0]])
    for method in ("plain", *GUIDED_METHODS):
        options = SolverOptions.model_validate({"method": method, "lambda": 1.0, "max_iter": 3})
        factorize(X, 2, options, Guide(np.eye(2, dtype=np.bool_)))
    Operand(sparse.csr_array((CACHED_VALUES, 1))).to_columns(np.zeros((1, CACHED_VALUES)))
