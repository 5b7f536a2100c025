"""Compiled coordinate descent on a factor: min wᵀHw − 2bᵀw for each column w of W and b of B.

W and B are k × rows, and W is changed in place. H and B are non-negative.

Non-negative factors are nearly parallel, so a coordinate that moves alone can hardly move. The *joint
step* moves one coordinate and the scale of the whole of w at once. With a = bᵀw and c = wᵀHw the best
scale is a/c, which leaves a²/c to maximise along the coordinate, and that has a closed form.
"""

import numpy as np
from numpy.typing import NDArray

from rulenmf.core.arrays import Floats, Mask
from rulenmf.fitting.kernels.compiling import LANES, kernel, new_tile
from rulenmf.fitting.kernels.vectors import combine

TINY = 1e-150
REACH = 10.0  # bounds a joint step, at about this many times the length of w
SMALLEST_PEAK = 1e-12  # of a row of F under `exact`, so that a zero row of X keeps its factors


@kernel
def _joint_step(a: float, c: float, b: float, Hw: float, diagonal: float) -> float:
    """The move of one coordinate that maximises a²/c, or a shorter one where that is ill-defined."""
    return (b * c - a * Hw) / (max(a * diagonal - b * Hw, 1e-6 * a * diagonal) + TINY)


@kernel
def _load(tile: Floats, source: Floats, first: int, count: int) -> None:
    for j in range(len(tile)):
        row = source[j, first : first + count]
        for i in range(count):
            tile[j, i] = row[i]
        for i in range(count, LANES):
            tile[j, i] = 0.0


@kernel
def _store(tile: Floats, out: Floats, first: int, count: int) -> None:
    for j in range(len(tile)):
        row = out[j, first : first + count]
        for i in range(count):
            row[i] = tile[j, i]


@kernel
def _prepare(H: Floats, b: Floats, w: Floats, later: Floats, a: Floats, c: Floats) -> None:
    """a = bᵀw and c = wᵀHw in every lane. `later` gets the part of Hw that a sweep will not have changed."""
    for i in range(LANES):
        a[i] = c[i] = 0.0
    for j in range(len(H)):
        combine(later[j], H[j], w, j, len(H))
        diagonal = H[j, j]
        for i in range(LANES):
            a[i] += w[j, i] * b[j, i]
            c[i] += w[j, i] * (2 * later[j, i] - diagonal * w[j, i])


@kernel
def _rescale(w: Floats, a: Floats, c: Floats, least: float) -> None:
    for i in range(LANES):
        a[i] = max(a[i] / (abs(c[i]) + TINY), least)
    for j in range(len(w)):
        for i in range(LANES):
            w[j, i] *= a[i]


@kernel
def _joint_sweep(H: Floats, b: Floats, w: Floats, later: Floats, scratch: Floats) -> None:
    a, c, earlier = scratch[0], scratch[1], scratch[2]
    _prepare(H, b, w, later, a, c)
    for j in range(len(H)):
        combine(earlier, H[j], w, 0, j)
        diagonal = H[j, j]
        step = 1 / (diagonal + TINY)
        for i in range(LANES):
            Hw = earlier[i] + later[j, i]
            joint = min(_joint_step(a[i], c[i], b[j, i], Hw, diagonal), REACH * step * (Hw + b[j, i]))
            move = max(joint if a[i] > 0 else step * (b[j, i] - Hw), -w[j, i])
            w[j, i] += move
            a[i] += move * b[j, i]
            c[i] += move * (2 * Hw + move * diagonal)
    _rescale(w, a, c, 0.0)


@kernel
def _hals_sweep(H: Floats, b: Floats, w: Floats, Hw: Floats) -> None:
    for j in range(len(H)):
        combine(Hw, H[j], w, 0, len(H))
        step = 1 / (H[j, j] + TINY)
        for i in range(LANES):
            w[j, i] = max(0.0, w[j, i] + step * (b[j, i] - Hw[i]))


@kernel
def sweep(
    H: Floats, B: Floats, W: Floats, weight: float, target: Mask, sweeps: int, start: int, stop: int
) -> None:
    """Over w ≥ 0, with weight · target added to B: `sweeps` sweeps of joint steps, or if 0, one of HALS."""
    k = len(H)
    w, b, later, scratch = new_tile(k), new_tile(k), new_tile(k), new_tile(3)
    for first in range(start, stop, LANES):
        count = min(LANES, stop - first)
        _load(w, W, first, count)
        _load(b, B, first, count)
        for j in range(k if weight else 0):
            marks = target[j, first : first + count]
            for i in range(count):
                b[j, i] += weight if marks[i] else 0.0
        for _ in range(sweeps):
            _joint_sweep(H, b, w, later, scratch)
        if not sweeps:
            _hals_sweep(H, b, w, scratch[0])
        _store(w, W, first, count)


@kernel
def _into_bounds(w: Floats, low: Floats, high: Floats, peak: Floats, leaders: Floats) -> None:
    """Scale each lane so that the largest entry that may lead is 1, clip the rest, and count the 1s."""
    for i in range(LANES):
        peak[i] = leaders[i] = 0.0
    for j in range(len(w)):
        for i in range(LANES):
            peak[i] = max(peak[i], w[j, i] if high[j, i] == 1 else 0.0)
    for j in range(len(w)):
        for i in range(LANES):
            ratio = w[j, i] / peak[i] if w[j, i] < peak[i] else 1.0
            w[j, i] = min(max(ratio, low[j, i]), high[j, i])
            leaders[i] += 1.0 if w[j, i] == 1 else 0.0


@kernel
def bounded_sweep(
    H: Floats, B: Floats, W: Floats, lows: Floats, highs: Floats, sweeps: int, start: int, stop: int
) -> None:
    """Over low ≤ w / max(w) ≤ high, by joint steps. The last entry at 1 may not leave it."""
    k = len(H)
    w, b, low, high, later = new_tile(k), new_tile(k), new_tile(k), new_tile(k), new_tile(k)
    scratch = new_tile(4)
    a, c, earlier, leaders = scratch[0], scratch[1], scratch[2], scratch[3]
    for first in range(start, stop, LANES):
        count = min(LANES, stop - first)
        _load(w, W, first, count)
        _load(b, B, first, count)
        _load(low, lows, first, count)
        _load(high, highs, first, count)
        _into_bounds(w, low, high, a, leaders)
        for _ in range(sweeps):
            _prepare(H, b, w, later, a, c)
            for j in range(k):
                combine(earlier, H[j], w, 0, j)
                diagonal = H[j, j]
                for i in range(LANES):
                    old, Hw = w[j, i], earlier[i] + later[j, i]
                    others = leaders[i] - (1.0 if old == 1 else 0.0)
                    new = old + _joint_step(a[i], c[i], b[j, i], Hw, diagonal)
                    new = min(max(new, low[j, i] if others > 0 else 1.0), high[j, i])
                    w[j, i] = new
                    leaders[i] = others + (1.0 if new == 1 else 0.0)
                    a[i] += (new - old) * b[j, i]
                    c[i] += (new - old) * (2 * Hw + (new - old) * diagonal)
        _rescale(w, a, c, SMALLEST_PEAK)
        _store(w, W, first, count)


@kernel
def _measure_row(H: Floats, ridge: float, b: Floats, w: Floats, Hw: Floats) -> tuple[float, float]:
    k = len(H)
    for j in range(k):
        Hw[j] = ridge * w[j]
    for j in range(k):
        value = w[j]
        for other in range(k if value else 0):
            Hw[other] += value * H[j, other]
    a = c = 0.0
    for j in range(k):
        a += b[j] * w[j]
        c += Hw[j] * w[j]
    return a, c


@kernel
def _row_sweep(H: Floats, ridge: float, b: Floats, w: Floats, Hw: Floats) -> None:
    """One sweep of joint steps on a single w, with `ridge` on the diagonal of H. Here b may be negative."""
    k = len(H)
    a, c = _measure_row(H, ridge, b, w, Hw)
    largest = c
    for j in range(k):
        diagonal = H[j, j] + ridge + TINY
        if a > 0:
            reach = REACH * (Hw[j] + abs(b[j])) / diagonal
            move = min(_joint_step(a, c, b[j], Hw[j], diagonal), reach)
        else:
            move = (b[j] - Hw[j]) / diagonal
        move = max(move, -w[j])
        if move:
            w[j] += move
            a += move * b[j]
            c += move * (2 * Hw[j] + move * diagonal)
            for other in range(k):
                Hw[other] += move * H[j, other]
            largest = max(largest, c)
            if c < 1e-6 * largest:  # what is left of the running sums is rounding
                a, c = _measure_row(H, ridge, b, w, Hw)
                largest = c
    scale = max(a, 0.0) / (abs(c) + TINY)
    for j in range(k):
        w[j] *= scale


@kernel
def coupled_sweep(
    H: Floats,
    B: Floats,
    W: Floats,
    weight: float,
    excess: Floats,
    indptr: NDArray[np.int64],
    rules: NDArray[np.int32],
    sweeps: int,
) -> None:
    """Over W ≥ 0, with weight · ‖WP − A‖² added. P is given by rows, and `excess` is (WP − A)ᵀ.

    The rows of F are coupled through that r × k excess alone. Taking them one at a time and keeping it
    current makes every step exact, where a bound on PPᵀ would shorten it by about a rule's support.
    """
    k, rows = W.shape
    w, b, Hw = np.empty(k), np.empty(k), np.empty(k)
    for _ in range(sweeps):
        for i in range(rows):
            ridge = weight * (indptr[i + 1] - indptr[i])
            for j in range(k):
                w[j] = W[j, i]
                b[j] = B[j, i] + ridge * w[j]
            for entry in range(indptr[i], indptr[i + 1]):
                rule = np.uint32(rules[entry])
                for j in range(k):
                    b[j] -= weight * excess[rule, j]
            _row_sweep(H, ridge, b, w, Hw)
            for j in range(k):
                w[j], W[j, i] = w[j] - W[j, i], w[j]
            for entry in range(indptr[i], indptr[i + 1]):
                rule = np.uint32(rules[entry])
                for j in range(k):
                    excess[rule, j] += w[j]


@kernel
def extrapolate(now: Floats, before: Floats, momentum: float, out: Floats, start: int, stop: int) -> None:
    """Write to `out` the point past `now` on the line from `before`, clipped at 0."""
    for j in range(len(out)):
        new, old, ahead = now[j, start:stop], before[j, start:stop], out[j, start:stop]
        for i in range(stop - start):
            ahead[i] = max(0.0, new[i] + momentum * (new[i] - old[i]))


@kernel
def compare(W: Floats, target: Mask, start: int, stop: int) -> Floats:
    """For each factor w and its target t: ‖w − t‖², wᵀt and wᵀw."""
    sums = np.empty((3, len(W)))
    for j in range(len(W)):
        values, marks = W[j, start:stop], target[j, start:stop]
        distance = overlap = size = 0.0
        for i in range(stop - start):
            mark = 1.0 if marks[i] else 0.0
            distance += (values[i] - mark) ** 2
            overlap += values[i] * mark
            size += values[i] ** 2
        sums[0, j], sums[1, j], sums[2, j] = distance, overlap, size
    return sums
