"""Passes over the non-zero entries of a matrix, in float32.

Factors are held as `padded` gives them: a row for each row or column of the matrix, filled up with zeros to
a whole number of vectors.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from rulenmf.core.arrays import Floats, Indices
from rulenmf.fitting.kernels.compiling import WIDTH, Singles, inlined, kernel
from rulenmf.fitting.kernels.packing import Entries
from rulenmf.fitting.kernels.threads import PART_WORK, in_parts
from rulenmf.fitting.kernels.vectors import load, log, splat, store, sums, total, where_negative

SMALLEST_MEAN = 1e-25  # added to a fitted value, so that nothing is divided by 0

# Constants are passed as np.int64. For a literal, Numba would compile the function once more.
Integer: TypeAlias = Any


@kernel
def zeros(rows: int, k: int) -> Singles:
    """A padded factor of zeros. It starts on a cache line, so that no vector lies across two."""
    width = -(-k // WIDTH) * WIDTH
    memory = np.zeros(rows * width + 16, np.float32)
    start = -np.int64(memory.ctypes.data // 4) % 16
    return memory[start : start + rows * width].reshape(rows, width)


def padded(factor: Any) -> Singles:
    """A copy of a rows × k array, in the form that the kernels take."""
    out = zeros(*factor.shape)
    out[:, : factor.shape[1]] = factor
    return out


@inlined
def _place(columns: NDArray[np.uint32], at: int, width: Integer) -> int:
    """Where a factor's row for an entry's column starts."""
    return int(columns[np.uint64(at)] * width)


@inlined
def _weighted_row(
    columns: Any, weights: Singles, at: int, shift: Integer, G: Singles, width: Integer, j: int
) -> Any:
    return splat(weights[np.uint64(at - shift)]) * load(G, _place(columns, at, width) + j)


@inlined
def _gather_row(
    columns: Any,
    weights: Singles,
    shift: Integer,
    G: Singles,
    out: Singles,
    row: int,
    span: Any,
    width: Integer,
) -> None:
    """out[row] = Σ weights[at − shift] · G[columns[at]], for `at` within the span."""
    for j in range(0, width, WIDTH):
        a = b = c = d = splat(0.0)
        for at in range(span[0], span[1], 4):
            a = a + _weighted_row(columns, weights, at, shift, G, width, j)
            b = b + _weighted_row(columns, weights, at + 1, shift, G, width, j)
            c = c + _weighted_row(columns, weights, at + 2, shift, G, width, j)
            d = d + _weighted_row(columns, weights, at + 3, shift, G, width, j)
        store(out, row * width + j, (a + b) + (c + d))


@inlined
def _scatter_row(
    columns: Any,
    weights: Singles,
    shift: Integer,
    F: Singles,
    out: Singles,
    row: int,
    span: Any,
    width: Integer,
) -> None:
    """out[columns[at]] += weights[at − shift] · F[row], for `at` within the span."""
    for j in range(0, width, WIDTH):
        own = load(F, row * width + j)
        for first in range(span[0], span[1], WIDTH):
            for lane in range(WIDTH):
                to = _place(columns, first + lane, width) + j
                store(out, to, load(out, to) + splat(weights[np.uint64(first + lane - shift)]) * own)


@inlined
def _means(columns: NDArray[np.uint32], at: int, F: Singles, G: Singles, row: int, width: Integer) -> Any:
    """The fitted values of WIDTH entries of one row, from position `at`."""
    a = b = c = d = e = f = g = h = splat(0.0)
    for j in range(0, width, WIDTH):
        own = load(F, row * width + j)
        a = a + own * load(G, _place(columns, at, width) + j)
        b = b + own * load(G, _place(columns, at + 1, width) + j)
        c = c + own * load(G, _place(columns, at + 2, width) + j)
        d = d + own * load(G, _place(columns, at + 3, width) + j)
        e = e + own * load(G, _place(columns, at + 4, width) + j)
        f = f + own * load(G, _place(columns, at + 5, width) + j)
        g = g + own * load(G, _place(columns, at + 6, width) + j)
        h = h + own * load(G, _place(columns, at + 7, width) + j)
    return sums(a, b, c, d, e, f, g, h) + splat(SMALLEST_MEAN)


@kernel
def gather(entries: Entries, G: Singles, out: Singles, start: int, stop: int) -> None:
    """Rows `start` to `stop` of XG, written to `out`."""
    starts, columns, values = entries
    for row in range(start, stop):
        _gather_row(columns, values, np.int64(0), G, out, row, (starts[row], starts[row + 1]), G.shape[1])


@kernel
def scatter(entries: Entries, F: Singles, out: Singles, start: int, stop: int) -> None:
    """Add to `out` the part of XᵀF that those rows make."""
    starts, columns, values = entries
    for row in range(start, stop):
        _scatter_row(columns, values, np.int64(0), F, out, row, (starts[row], starts[row + 1]), F.shape[1])


class Pass(NamedTuple):
    """The arrays of `ratio_products`. R is X / FGᵀ, and 1 in the missing cells."""

    rows: Indices  # the row of X for each row of F
    F: Singles
    G: Singles
    RG: Singles  # is written
    logs: Floats  # unless empty, gets each row's Σ x log r, less the fitted values of its missing cells


@inlined
def _ratio_rows(entries: Entries, arrays: Pass, RtF: Singles, start: int, stop: int, width: Integer) -> None:
    (starts, columns, values), (rows, F, G, RG, logs) = entries, arrays
    ratios = np.empty(len(G) + WIDTH, np.float32)
    for row in range(start, stop):
        first, last = starts[rows[row]], starts[rows[row] + 1]
        # Short loops, one after another, keep the processor busier than one long chain of steps does.
        for at in range(first, last, WIDTH):
            store(ratios, at - first, _means(columns, at, F, G, row, width))
        running = splat(0.0)
        for at in range(first, last, WIDTH):
            x, means = load(values, at), load(ratios, at - first)
            ratio = where_negative(x, means, x) / means
            store(ratios, at - first, ratio)
            if len(logs):
                running = running + where_negative(x, splat(0.0) - means, x * log(ratio))
        _gather_row(columns, ratios, first, G, RG, row, (first, last), width)
        if len(logs):
            logs[row] = total(running)
        if len(RtF):
            _scatter_row(columns, ratios, first, F, RtF, row, (first, last), width)


@kernel
def ratio_products(entries: Entries, arrays: Pass, RtF: Singles, start: int, stop: int) -> None:
    """For rows `start` to `stop` of F: write RG, and add RᵀF to `RtF` unless that is empty."""
    if arrays.F.shape[1] == WIDTH:  # the usual case gains a quarter from code of its own
        _ratio_rows(entries, arrays, RtF, start, stop, np.int64(WIDTH))
    else:
        _ratio_rows(entries, arrays, RtF, start, stop, arrays.F.shape[1])


def work_of(entries: Entries, factor: Singles) -> int:
    """About what a pass costs, in the multiply-adds of a dense product."""
    return int(4 * len(entries.values) * factor.shape[1])


def summed_over_rows(task: Any, entries: Entries, like: Singles, columns: int) -> Singles:
    """The sum of what `task(out, start, stop)` adds to a factor of zeros, over blocks of rows."""

    def part(start: int, stop: int) -> Singles:
        out = zeros(columns, like.shape[1])
        task(out, start, stop)
        return out

    # Each block has its own sums, so it needs enough entries to pay for them.
    work = min(work_of(entries, like), PART_WORK * len(entries.values) // (16 * columns))
    first, *others = in_parts(part, len(like), work, unit=1)
    for other in others:
        first += other
    return first
