"""How well k factors predict cells that they were not shown.

The fit is plain: rules read the hidden cells, and would give them away.
"""

import numpy as np
from scipy import sparse

from rulenmf.core.arrays import Indices, Matrix
from rulenmf.core.measures import fitted_cells
from rulenmf.core.progress import OnProgress
from rulenmf.fitting import factorize, loss_of
from rulenmf.options import SolverOptions
from rulenmf.preprocessing.statistics import column_extremes

SHARE = 10  # One cell in this many is hidden at a time.
MAX_HIDDEN = 500_000
ENOUGH_HIDDEN = 2_000  # A small matrix gets further rounds, on other cells, to come near this.
MAX_ROUNDS = 5


def held_out_error(
    X: Matrix, k: int, like: SolverOptions, on_progress: OnProgress | None = None
) -> float | None:
    """A percentage; for the squared loss, 100 · ‖X − FGᵀ‖ / ‖X‖ over the hidden cells.

    `like` gives the loss and the seed. Which cells are hidden depends on the seed, and not on k.
    """
    options = SolverOptions(method="plain", loss=like.loss, seed=like.seed)
    n_cells = X.shape[0] * X.shape[1]
    at_a_time = min(n_cells // SHARE, MAX_HIDDEN)
    if not at_a_time:
        return None
    rounds = min(-(-ENOUGH_HIDDEN // at_a_time), MAX_ROUNDS)
    scores = np.zeros(2)
    for cells in np.random.default_rng(like.seed).choice(n_cells, (rounds, at_a_time), replace=False):
        rows, columns = np.divmod(np.sort(cells), X.shape[1])
        values, rest = np.asarray(X[rows, columns]), _without(X, rows, columns)
        highest = np.nan_to_num(column_extremes(rest, np.fmax))
        if not highest.any():
            continue
        fit = factorize(rest, k, options, on_progress=on_progress)
        # A factor that a row shows only in a hidden cell is unbounded, and one such cell would be the error.
        predicted = np.minimum(fitted_cells(fit.F, fit.G, rows, columns), 2 * highest[columns])
        scores += loss_of(options).held_out_score(values, predicted)
    return 100 * float(np.sqrt(scores[0] / scores[1])) if scores[1] else None


def _without(X: Matrix, rows: Indices, columns: Indices) -> Matrix:
    if isinstance(X, np.ndarray):
        rest = X.copy()
        rest[rows, columns] = np.nan
        return rest
    return X + sparse.csr_array((np.full(len(rows), np.nan), (rows, columns)), X.shape)
