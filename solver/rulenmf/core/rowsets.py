"""Sets of rows as packed bits, so that comparing one rule with all others reads m/8 bytes of each."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from rulenmf.core.arrays import Floats, Indices, Mask

RowSets: TypeAlias = NDArray[np.uint64]


def pack(flags: Mask) -> RowSets:
    """Sets of rows along the last axis, 64 rows to a word."""
    n_rows = flags.shape[-1]
    packed = np.zeros((*flags.shape[:-1], 8 * -(-n_rows // 64)), dtype=np.uint8)
    packed[..., : -(-n_rows // 8)] = np.packbits(flags, axis=-1)
    return packed.view(np.uint64)


def sizes(sets: RowSets) -> Indices:
    """The number of rows in each set."""
    return np.asarray(np.bitwise_count(sets).sum(axis=-1, dtype=np.intp))


def jaccard(sets: RowSets, one: RowSets) -> Floats:
    """The Jaccard index of each of `sets` with `one`; 0 where both are empty."""
    return np.asarray(sizes(sets & one) / np.maximum(sizes(sets | one), 1))


def count_distinct(sets: RowSets) -> int:
    """The number of different sets."""
    return len({one.tobytes() for one in sets})
