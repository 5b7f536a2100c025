"""The quality of a subgroup, mined or imported."""

import numpy as np
from numpy.typing import ArrayLike

from rulenmf.core.arrays import Floats


def chi_squared(hits: ArrayLike, size: ArrayLike, positives: ArrayLike, n_rows: float) -> Floats:
    """Pearson's χ² for a rule of `size` rows that holds `hits` of a class's `positives`."""
    hits, size, positives = (np.asarray(counts, float) for counts in (hits, size, positives))
    spread = size * (n_rows - size) * positives * (n_rows - positives)
    return np.asarray(n_rows * (hits * n_rows - size * positives) ** 2 / np.maximum(spread, 1))
