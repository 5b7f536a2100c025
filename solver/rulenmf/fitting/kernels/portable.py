"""The vector operations in plain NumPy. A vector is WIDTH float32 values, and takes `+`, `-`, `*` and `/`.

Arrays are contiguous, and positions count through the whole array, as if it were flat.
"""

import numpy as np

from rulenmf.core.arrays import Floats
from rulenmf.fitting.kernels.compiling import LANES, WIDTH, Singles, kernel


@kernel
def load(array: Singles, at: int) -> Singles:
    """The vector that starts at a position."""
    return array.ravel()[at : at + WIDTH].copy()


@kernel
def store(array: Singles, at: int, value: Singles) -> None:
    """Write a vector, starting at a position."""
    flat = array.ravel()
    for lane in range(WIDTH):
        flat[at + lane] = value[lane]


@kernel
def splat(value: float) -> Singles:
    """The vector with one value in every lane."""
    return np.full(WIDTH, value, np.float32)


@kernel
def where_negative(test: Singles, then: Singles, otherwise: Singles) -> Singles:
    """Lane by lane, one of two values."""
    return np.where(test < 0, then, otherwise)


@kernel
def total(value: Singles) -> float:
    """The sum of the lanes."""
    return float(value.sum())


@kernel
def sums(*vectors: Singles) -> Singles:
    """The totals of WIDTH vectors, as one vector."""
    return np.array([vector.sum() for vector in vectors], np.float32)


@kernel
def log(value: Singles) -> Singles:
    """The natural logarithm. That of 0 is finite, so that 0 · log 0 is 0."""
    return np.log(np.maximum(value, np.float32(1e-37)))


@kernel
def combine(out: Floats, weights: Floats, tile: Floats, start: int, stop: int) -> None:
    """`out[:] = weights[start:stop] @ tile[start:stop]`, in float64, for a tile that is LANES wide."""
    for lane in range(LANES):
        out[lane] = 0.0
    for row in range(start, stop):
        for lane in range(LANES):
            out[lane] += weights[row] * tile[row, lane]
