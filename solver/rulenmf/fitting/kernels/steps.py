"""Compiled steps of EM under the Poisson loss, on padded float32 factors.

`counts` holds the expected counts: the part of each row's total that each factor supplies at the current
point. `rates` holds the totals of G's columns. Without rules the best row of F is counts / rates. `target` is
rows × k. A row that it leaves out of every factor is free.
"""

import numpy as np
from numpy.typing import NDArray

from rulenmf.core.arrays import Floats, Mask
from rulenmf.fitting.kernels.compiling import WIDTH, Singles, kernel
from rulenmf.fitting.kernels.vectors import load, splat, store, where_negative

EMPTY_ROW = 1e-12  # the loadings of a row without counts, so that it keeps the factors of its rules
ROOT_STEPS, ROOT_ERROR = 60, 1e-8


@kernel
def expect(W: Singles, products: Singles, floors: Singles, scales: Singles) -> None:
    """Turn `products` into the expected counts, each at least its row's floor, times its factor's scale."""
    width = W.shape[1]
    for row in range(len(W)):
        floor = splat(floors[row])
        for j in range(0, width, WIDTH):
            count = load(W, row * width + j) * load(products, row * width + j)
            store(products, row * width + j, where_negative(count - floor, floor, count) * load(scales, j))


@kernel
def column_sums(W: Singles) -> Floats:
    """In float64, since the deviance is a small difference of such sums."""
    out = np.zeros(W.shape[1])
    for j in range(0, W.shape[1], 4):
        a = b = c = d = 0.0
        for row in range(len(W)):
            a, b, c, d = a + W[row, j], b + W[row, j + 1], c + W[row, j + 2], d + W[row, j + 3]
        out[j], out[j + 1], out[j + 2], out[j + 3] = a, b, c, d
    return out


@kernel
def _ahead(now: float, before: float, momentum: np.float32) -> float:
    """Repeat a share of the last relative change. That keeps the value positive, and lets small ones grow."""
    one = np.float32(1)
    ratio = min(max(now / (before + np.float32(1e-30)), np.float32(0.2)), np.float32(3))
    return float(now * (one + momentum * (ratio - one)))


@kernel
def extrapolate(now: Singles, before: Singles, momentum: float) -> None:
    """Overwrite `before` with the point past `now`."""
    new, old = now.ravel(), before.ravel()
    for at in range(len(new)):
        old[at] = _ahead(new[at], old[at], np.float32(momentum))


@kernel
def advance_rows(
    now: Singles, before: Singles, trial: Singles, rates: Floats, ages: Floats, tol: float
) -> Mask:
    """Extrapolate each row by itself, from the step `trial` → `now`, into `trial`. Returns which rows move.

    A row's momentum grows with its age, which restarts when a step turns against it (O'Donoghue and
    Candès 2015).
    """
    moving = np.zeros(len(now), np.bool_)
    for row in range(len(now)):
        size = change = agreement = 0.0
        for j in range(len(rates)):
            step, stride = now[row, j] - trial[row, j], now[row, j] - before[row, j]
            size += rates[j] * now[row, j]
            change = max(change, rates[j] * max(abs(step), abs(stride)))
            agreement += rates[j] * step * stride / (trial[row, j] + 1e-30)
        moving[row] = change > tol * size
        ages[row] = ages[row] + 1 if agreement >= 0 else 0
        for j in range(len(rates)):
            trial[row, j] = _ahead(now[row, j], before[row, j], np.float32(ages[row] / (ages[row] + 3)))
    return moving


@kernel
def loadings(F: Singles, target: Mask) -> Floats:
    """The rows of F free of their depth, k × rows: each is scaled to have the total of its target."""
    out = np.empty((target.shape[1], len(F)))
    for row in range(len(F)):
        size = wanted = 0.0
        for j in range(len(out)):
            size += F[row, j]
            wanted += target[row, j]
        for j in range(len(out)):
            out[j, row] = F[row, j] * wanted / size if size else 1.0 * target[row, j]
    return out


@kernel
def _is_simple(counts: Singles, rates: Floats, target: Mask, row: int) -> bool:
    """Finish a row that is free or has no counts, and say whether it was one."""
    depth, wanted = 0.0, 0
    for j in range(len(rates)):
        depth += counts[row, j]
        wanted += target[row, j]
    if depth and wanted:
        return False
    for j in range(len(rates)):
        counts[row, j] = EMPTY_ROW * target[row, j] if wanted else counts[row, j] / rates[j]
    return True


@kernel
def _pull_row(n: Singles, rates: Floats, ridge: float, b: Floats, u: Floats) -> None:
    """Lower −Σ n log u + Σ n · log(rates · u) + ridge/2 · ‖u‖² − b · u, keeping Σ u. Then n becomes F's row.

    With the second term bounded by its tangent, each entry is the root of a quadratic in the multiplier of
    Σ u, which Newton's method finds. b is used up.
    """
    depth = size = mass = 0.0
    for j in range(len(u)):
        depth, size, mass = depth + n[j], size + u[j], mass + rates[j] * u[j]
    lowest, multiplier = -1e300, 0.0
    for j in range(len(u)):
        b[j] -= depth * rates[j] / mass
        lowest = max(lowest, n[j] / size - ridge * size + b[j])  # where this entry alone is the whole sum
        multiplier += (n[j] + (b[j] - ridge * u[j]) * u[j]) / size
    for _ in range(ROOT_STEPS):
        multiplier, reached, slope = max(multiplier, lowest), 0.0, 1e-300
        for j in range(len(u)):
            linear = multiplier - b[j]
            root = np.sqrt(linear * linear + 4 * ridge * n[j]) + 1e-150
            u[j] = 2 * n[j] / (root + linear) if linear >= 0 else (root - linear) / (2 * ridge + 1e-150)
            reached, slope = reached + u[j], slope + u[j] / root
        if abs(reached - size) < ROOT_ERROR * size:
            break
        multiplier += (reached - size) / slope
    mass = 0.0
    for j in range(len(u)):
        u[j] *= size / reached
        mass += rates[j] * u[j]
    for j in range(len(u)):
        n[j] = u[j] * depth / mass


@kernel
def pull_to_target(counts: Singles, U: Floats, rates: Floats, target: Mask, weight: float) -> None:
    """Turn `counts` into F under weight · ‖U − target‖². U holds the current `loadings`."""
    u, b = np.empty(len(rates)), np.empty(len(rates))
    for row in range(len(counts)):
        if not _is_simple(counts, rates, target, row):
            for j in range(len(rates)):
                u[j], b[j] = U[j, row], weight * target[row, j]
            _pull_row(counts[row], rates, weight, b, u)


@kernel
def pull_to_sums(
    counts: Singles,
    U: Floats,
    rates: Floats,
    target: Mask,
    weight: float,
    excess: Floats,
    indptr: NDArray[np.int64],
    rules: NDArray[np.int32],
) -> None:
    """The same under weight · ‖UP − A‖². Rows take turns, and `excess`, (UP − A)ᵀ, is kept current."""
    k = len(rates)
    u, b = np.empty(k), np.empty(k)
    for row in range(len(counts)):
        if _is_simple(counts, rates, target, row):
            continue
        ridge = weight * (indptr[row + 1] - indptr[row])
        for j in range(k):
            u[j], b[j] = U[j, row], ridge * U[j, row]
        for entry in range(indptr[row], indptr[row + 1]):
            for j in range(k):
                b[j] -= weight * excess[np.uint32(rules[entry]), j]
        _pull_row(counts[row], rates, ridge, b, u)
        for entry in range(indptr[row], indptr[row + 1]):
            for j in range(k):
                excess[np.uint32(rules[entry]), j] += u[j] - U[j, row]


@kernel
def _bounded_row(n: Floats, rates: Floats, low: Floats, high: Floats, f: Floats) -> None:
    """f = n / rates, clipped to [low · t, high · t], at the t for which f supplies the row's total."""
    depth = least = 0.0
    for j in range(len(f)):
        depth, least = depth + n[j], least + rates[j] * low[j]
    below, above = 0.0, depth / least
    peak = above
    for _ in range(ROOT_STEPS):
        excess, slope = -depth, 0.0
        for j in range(len(f)):
            free = n[j] / rates[j]
            f[j] = min(max(free, low[j] * peak), high[j] * peak)
            excess += rates[j] * f[j]
            slope += rates[j] * f[j] / peak if f[j] != free or low[j] == 1 else 0.0
        if abs(excess) < ROOT_ERROR * depth:
            break
        below, above = (below, peak) if excess > 0 else (peak, above)
        peak -= excess / slope
        peak = peak if below < peak < above else (below + above) / 2


@kernel
def keep_in_bounds(counts: Singles, rates: Floats, target: Mask, margin: float) -> None:
    """Turn `counts` into the best F that `exact` allows. Each of a row's targets is tried as its largest."""
    k = len(rates)
    n, low, high, f = np.empty(k), np.empty(k), np.empty(k), np.empty(k)
    for row in range(len(counts)):
        if _is_simple(counts, rates, target, row):
            continue
        best, wanted = -1e300, 0
        for j in range(k):
            n[j] = counts[row, j]
            low[j], high[j] = (0.5 + margin, 1.0) if target[row, j] else (0.0, 0.5 - margin)
            wanted += target[row, j]
        for leader in range(k):
            if not target[row, leader]:
                continue
            low[leader] = 1.0
            _bounded_row(n, rates, low, high, f)
            low[leader], gain = 0.5 + margin, 0.0
            for j in range(k if wanted > 1 else 0):
                gain += n[j] * np.log(f[j] + 1e-300) if high[j] else 0.0
            for j in range(k if gain > best else 0):
                counts[row, j] = f[j]
            best = max(best, gain)
