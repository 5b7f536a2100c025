"""Updates for the methods that constrain a factor instead of penalising it. See `optimizers.Update`."""

import json
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rulenmf.core.arrays import Floats, Mask
from rulenmf.fitting.kernels import sweeps as kernels
from rulenmf.fitting.kernels.sweeps import TINY
from rulenmf.fitting.kernels.threads import in_parts
from rulenmf.fitting.optimizers import Stateful, Update
from rulenmf.fitting.penalties import NO_PENALTY, Penalty, sweep_cost

BITS = 8  # factors whose 0/1 patterns are tried together
BLOCK = 1024  # rows whose patterns are scored at once


def exact(target: Mask, margin: float, sweeps: int) -> Update:
    """A covered row's targets stay at 0.5 + margin of its peak or above, the rest at 0.5 − margin or below.

    `target` is k × m.
    """
    margin = max(margin, 1e-9)  # a smaller one would be lost to rounding
    low = np.where(target, 0.5 + margin, 0.0)
    high = np.where(target | ~target.any(axis=0), 1.0, 0.5 - margin)

    def update(H: Floats, B: Floats, W: Floats, _: Penalty) -> None:
        work = 2 * sweeps * sweep_cost(*W.shape)
        in_parts(lambda *part: kernels.bounded_sweep(H, B, W, low, high, sweeps, *part), W.shape[1], work)

    return update


def sparse_directions(V: Floats, sparseness: float) -> Floats:
    """For each column of V, the nearest non-negative unit vector of the given sparseness (Hoyer 2004).

    It is α·v + β on the p largest entries and 0 elsewhere, for the largest p that leaves none negative.
    """
    k = len(V)
    total = np.sqrt(k) - sparseness * (np.sqrt(k) - 1)  # of the entries of such a vector
    count = np.arange(1, k + 1)[:, None]
    V = V - V.max(axis=0)
    V = V / (TINY - V.min(axis=0)) - 1e-9 * count  # the second term breaks ties
    V -= V.max(axis=0)
    ordered = -np.sort(-V, axis=0)
    mean = np.cumsum(ordered, axis=0) / count
    spread = np.maximum(np.cumsum(ordered**2, axis=0) - count * mean**2, TINY)
    slope = np.sqrt(np.maximum(1 - total**2 / count, 0) / spread)
    fits = slope * (ordered - mean) + total / count >= 0
    at = (k - 1 - np.argmax(fits[::-1], axis=0), np.arange(V.shape[1]))
    return np.asarray(np.maximum(slope[at] * (V - mean[at]) + total / (at[0] + 1), 0) * (ordered[at] <= V))


class Sparse(Stateful):
    """Projected gradient on rows of a set sparseness. Each row finds its own step, and its best length."""

    def __init__(self, sparseness: float, steps: int = 2) -> None:
        self._sparseness, self._steps = sparseness, steps
        self._boldness: Floats | float = 1.0

    def state(self) -> NDArray[Any]:
        return np.asarray(self._boldness)

    def restore(self, state: NDArray[Any]) -> None:
        self._boldness = state

    def __call__(self, H: Floats, B: Floats, W: Floats, _: Penalty) -> None:
        safe = 1 / (np.linalg.eigvalsh(H)[-1] + TINY)
        W[:], gain = self._along(H, B, W)

        def take_if_better(V: Floats) -> Mask:
            trial, trial_gain = self._along(H, B, V)
            better = trial_gain > gain * (1 + 1e-10)  # so that rounding decides nothing
            np.copyto(W, trial, where=better)
            np.copyto(gain, trial_gain, where=better)
            return better

        # The allowed rows fall into islands. The unconstrained solution may point to a better one.
        free = W.copy()
        NO_PENALTY.descend(H, B, free, 3)
        take_if_better(free)
        for _step in range(self._steps):
            better = take_if_better(W - self._boldness * safe * (H @ W - B))
            self._boldness = np.clip(self._boldness * np.where(better, 1.5, 0.3), 1, 1e9)

    def _along(self, H: Floats, B: Floats, V: Floats) -> tuple[Floats, Floats]:
        """The best rows in the allowed directions nearest to V, and what each takes off the error."""
        U = sparse_directions(V, self._sparseness)
        overlap = (U * B).sum(axis=0)
        length = overlap / ((U * (H @ U)).sum(axis=0) + TINY)
        return U * length, overlap * length


class Binary(Stateful):
    """The best 0/1 pattern for each row: of all k factors if k ≤ BITS, else of BITS at a time.

    This is the block descent of Slawski, Hein and Lutsik (2013).
    """

    def __init__(self, seed: int) -> None:
        self._rng = np.random.default_rng(seed)

    def state(self) -> NDArray[Any]:
        return np.array(json.dumps(self._rng.bit_generator.state).encode())

    def restore(self, state: NDArray[Any]) -> None:
        self._rng.bit_generator.state = json.loads(state.item())

    def __call__(self, H: Floats, B: Floats, W: Floats, _: Penalty) -> None:
        for group in np.array_split(self._rng.permutation(len(H)), -(-len(H) // BITS)):
            patterns = (np.arange(2 ** len(group))[:, None] >> np.arange(len(group)) & 1).astype(np.float64)
            own = ((patterns @ H[np.ix_(group, group)]) * patterns).sum(axis=1)
            W[group] = 0
            rest = 2 * (B[group] - H[group] @ W)
            for first in range(0, W.shape[1], BLOCK):
                rows = slice(first, first + BLOCK)
                W[group, rows] = patterns[np.argmin(own - rest[:, rows].T @ patterns.T, axis=1)].T
        unused = H.diagonal() == 0  # a new pattern may give such a factor a use
        W[unused] = self._rng.random((np.count_nonzero(unused), W.shape[1])) < 0.5
