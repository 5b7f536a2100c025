"""How well k factors predict cells that they were not shown.

The fit is plain: rules read the hidden cells, and would give them away.
"""

import numpy as np
from scipy import sparse

from rulenmf.core.arrays import Indices, Matrix
from rulenmf.core.measures import fitted_cells
from rulenmf.core.progress import OnProgress
from rulenmf.fitting import factorize
from rulenmf.options import SolverOptions
from rulenmf.preprocessing.statistics import column_extremes

SHARE = 10  # One cell in this many is hidden at a time.
MAX_HIDDEN = 500_000
ENOUGH_HIDDEN = 2_000  # A small matrix gets further rounds, on other cells, to come near this.
MAX_ROUNDS = 5


def held_out_error(X: Matrix, k: int, seed: int, on_progress: OnProgress | None = None) -> float | None:
    """100 · ‖X − FGᵀ‖ / ‖X‖ over the hidden cells, which depend on the seed and not on k."""
    n_cells = X.shape[0] * X.shape[1]
    at_a_time = min(n_cells // SHARE, MAX_HIDDEN)
    if not at_a_time:
        return None
    rounds = min(-(-ENOUGH_HIDDEN // at_a_time), MAX_ROUNDS)
    residual = total = 0.0
    for cells in np.random.default_rng(seed).choice(n_cells, (rounds, at_a_time), replace=False):
        rows, columns = np.divmod(np.sort(cells), X.shape[1])
        values, rest = np.asarray(X[rows, columns]), _without(X, rows, columns)
        highest = np.nan_to_num(column_extremes(rest, np.fmax))
        if not highest.any():
            continue
        fit = factorize(rest, k, SolverOptions(method="plain", seed=seed), on_progress=on_progress)
        # A factor that a row shows only in a hidden cell is unbounded, and one such cell would be the error.
        predicted = np.minimum(fitted_cells(fit.F, fit.G, rows, columns), 2 * highest[columns])
        residual += np.nansum((values - predicted) ** 2)
        total += np.nansum(values**2)
    return 100 * float(np.sqrt(residual / total)) if total else None


def _without(X: Matrix, rows: Indices, columns: Indices) -> Matrix:
    if isinstance(X, np.ndarray):
        rest = X.copy()
        rest[rows, columns] = np.nan
        return rest
    return X + sparse.csr_array((np.full(len(rows), np.nan), (rows, columns)), X.shape)
