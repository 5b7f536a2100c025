"""Stability: whether a factor comes back when the model is fitted afresh to other rows."""

import numpy as np

from rulenmf.core import checkpoints
from rulenmf.core.arrays import Floats, Indices, Mask, in_order_of_appearance
from rulenmf.core.measures import correlations, cosines
from rulenmf.core.progress import OnProgress
from rulenmf.model import FactorModel, Observations
from rulenmf.model.sampling import canonical_order, weighted

RESAMPLES = 2  # each gives two halves
COMPARED_ROWS = 2_000


def halves(n_rows: int, units: Indices | None, rng: np.random.Generator) -> tuple[Indices, Indices]:
    """A random split that keeps the rows of one unit together."""
    units = np.arange(n_rows) if units is None else in_order_of_appearance(units)
    second: Mask = (rng.permutation(units.max() + 1) % 2)[units] == 1
    return np.flatnonzero(~second), np.flatnonzero(second)


@checkpoints.checkpointed(checkpoints.ARRAY)
def stability(model: FactorModel, data: Observations, on_progress: OnProgress | None = None) -> Floats:
    """By factor, from 0 to 1: how alike its shares are when it is fitted on each half of the units.

    A lone factor has no shares, so its profiles are compared. NaN if there is only one unit.
    """
    data, model = Observations(weighted(data.X, model.used), data.units), model.on_columns(model.used)
    data = data.take(canonical_order(data.X))
    (n_rows, k), seed = (data.X.shape[0], model.spec.k), model.spec.solver.seed
    rng, compared, found = np.random.default_rng(seed), data.X[:COMPARED_ROWS], []
    for attempt in range(RESAMPLES):
        sides = halves(n_rows, data.units, rng)
        if not len(sides[1]):
            return np.full(k, np.nan)
        one, other = (
            model.refit(data.take(rows), seed + 2 + 2 * attempt + at, on_progress)
            for at, rows in enumerate(sides)
        )
        if k == 1:
            found.append(cosines(np.sqrt(one.G), np.sqrt(other.G))[0])
        else:
            found.append(np.diag(correlations(one.shares(compared), other.shares(compared))))
    return np.asarray(np.clip(found, 0, 1).mean(axis=0))
