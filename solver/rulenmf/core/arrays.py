"""Names for the kinds of array that the solver passes around."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Floats: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.intp]
Matrix: TypeAlias = Floats | sparse.csr_array


def in_order_of_appearance(units: Indices) -> Indices:
    """The same units, numbered from 0 as they first appear."""
    _, first, codes = np.unique(units, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[codes]
