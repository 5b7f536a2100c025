"""`Products` in float32, which take about half the time and keep about seven digits.

They take and give float64. The matrix and each factor are scaled into the range of float32 on the way.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from rulenmf.core.arrays import Floats, Matrix
from rulenmf.fitting.kernels import skinny
from rulenmf.fitting.kernels.compiling import Singles, kernel
from rulenmf.fitting.kernels.entries import gather, scatter, summed_over_rows, work_of, zeros
from rulenmf.fitting.kernels.packing import Entries, pack
from rulenmf.fitting.kernels.products import Products, dense_product
from rulenmf.fitting.kernels.threads import in_parts


def single_products(M: Matrix, norm: float) -> Products:
    """For a non-negative M without missing cells, whose Frobenius norm is given."""
    if isinstance(M, np.ndarray):
        return DenseSingle(M, norm)
    entries, scale = pack(M)
    return SparseSingle(entries, M.shape[1], scale)


def _lengths(V: Floats) -> Floats:
    return np.asarray(np.sqrt(np.vecdot(V, V)) + 1e-200)


def _narrowed(M: Floats, scale: Floats | float) -> Any:
    return np.multiply(M, scale, out=np.empty(M.shape, np.float32), casting="same_kind")


class DenseSingle:
    """Holds a float32 copy of M."""

    def __init__(self, M: Floats, norm: float) -> None:
        self._M, self._scale = _narrowed(M, 1 / norm), norm
        self.shape, self.cost = (M.shape[0], M.shape[1]), M.size

    def to_rows(self, V: Floats) -> Floats:
        return self._times(V, self._M.T, skinny.times_transposed)

    def to_columns(self, V: Floats) -> Floats:
        return self._times(V, self._M, skinny.times)

    def _times(self, V: Floats, M: Any, for_few: Callable[..., None]) -> Floats:
        lengths = _lengths(V)[:, None]
        narrow = _narrowed(V, 1 / lengths)
        if len(V) > skinny.MAX_VECTORS or self.shape[1] < skinny.MIN_COLUMNS:
            return dense_product(narrow, M) * (self._scale * lengths)
        out = np.zeros((len(V), M.shape[1]), np.float32)
        in_parts(partial(for_few, narrow, self._M, out), M.shape[1], len(V) * M.size, unit=16)
        return out * (self._scale * lengths)


@kernel
def _to_padded(V: Floats, scales: Floats) -> Singles:
    out = zeros(V.shape[1], len(V))
    for row in range(len(out)):
        for j in range(len(V)):
            out[row, j] = V[j, row] * scales[j]
    return out


@kernel
def _from_padded(factor: Singles, scales: Floats) -> Floats:
    out = np.empty((len(scales), len(factor)))
    for first in range(0, len(factor), 128):  # so that the rows stay in the cache
        block = factor[first : first + 128]
        for j in range(len(scales)):
            to = out[j, first : first + 128]
            for row in range(len(block)):
                to[row] = block[row, j] * scales[j]
    return out


class SparseSingle:
    """Of `scale` times the entries."""

    def __init__(self, entries: Entries, columns: int, scale: float = 1.0) -> None:
        self._entries, self._scale = entries, scale
        self.shape, self.cost = (len(entries.starts) - 1, columns), 2 * len(entries.values)

    def to_rows(self, V: Floats) -> Floats:
        lengths, out = _lengths(V), zeros(self.shape[0], len(V))
        task = partial(gather, self._entries, _to_padded(np.ascontiguousarray(V), 1 / lengths), out)
        in_parts(task, len(out), work_of(self._entries, out) / 4, unit=1)
        return _from_padded(out, self._scale * lengths)

    def to_columns(self, V: Floats) -> Floats:
        lengths = _lengths(V)
        factor = _to_padded(np.ascontiguousarray(V), 1 / lengths)
        out = summed_over_rows(partial(scatter, self._entries, factor), self._entries, factor, self.shape[1])
        return _from_padded(out, self._scale * lengths)
