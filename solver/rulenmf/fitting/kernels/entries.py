"""Passes over the non-zero entries of a matrix, in float32.

Factors are held as `padded` gives them: a row for each row or column of the matrix, filled up with zeros to
a whole number of vectors.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from rulenmf.core.arrays import Floats, Indices, Matrix
from rulenmf.fitting.kernels.compiling import WIDTH, Singles, kernel
from rulenmf.fitting.kernels.threads import PART_WORK, in_parts
from rulenmf.fitting.kernels.vectors import load, log, splat, store, sums, total, where_negative

SMALLEST_MEAN = 1e-25  # added to a fitted value, so that nothing is divided by 0


class Entries(NamedTuple):
    """Compressed rows, each filled up with zeros to a whole number of vectors. Missing cells are negative."""

    starts: NDArray[np.int64]
    columns: NDArray[np.uint32]
    values: Singles


def zeros(rows: int, k: int) -> Singles:
    """A padded factor of zeros. It starts on a cache line, so that no vector lies across two."""
    width = -(-k // WIDTH) * WIDTH
    memory = np.zeros(rows * width + 16, np.float32)
    start = -memory.ctypes.data // 4 % 16
    return memory[start : start + rows * width].reshape(rows, width)


def padded(factor: Any) -> Singles:
    """A copy of a rows × k array, in the form that the kernels take."""
    out = zeros(*factor.shape)
    out[:, : factor.shape[1]] = factor
    return out


def pack(X: Matrix) -> tuple[Entries, float]:
    """The entries of X / scale, and that scale. They are the same however X is stored.

    The scale is a power of two near the mean entry, so it changes no digit. X must not be negative.
    """
    if sparse.issparse(X):
        csr = sparse.csr_array(X)
        if not csr.has_canonical_format:
            csr = csr.copy()
            csr.sum_duplicates()
        values, starts, columns = csr.data, csr.indptr, csr.indices
    else:
        values, starts, columns = np.ravel(X), np.arange(X.shape[0] + 1) * X.shape[1], np.empty(0)
    values, starts = np.require(values, np.float64, ["C", "W"]), starts.astype(np.int64)
    lengths, size, negatives = _survey(starts, values)
    if negatives:
        raise ValueError("The matrix has negative values.")
    scale = 2.0 ** np.frexp(size / max(lengths.sum(), 1))[1]
    ends = np.concatenate([[0], np.cumsum(-(-lengths // WIDTH) * WIDTH)])
    entries = Entries(ends, np.zeros(ends[-1] + 1, np.uint32), np.zeros(ends[-1] + 1, np.float32))
    _fill(
        starts, np.require(columns, np.int32, ["C", "W"]), values, values.view(np.int64), 1 / scale, entries
    )
    return entries, float(scale)


@kernel
def _survey(starts: NDArray[np.int64], values: Floats) -> tuple[NDArray[np.int64], float, int]:
    """Each row's count of entries, the sum of the observed ones, and the count of negative ones."""
    lengths, size, negatives = np.zeros(len(starts) - 1, np.int64), 0.0, 0
    for row in range(len(lengths)):
        cells = values[starts[row] : starts[row + 1]]
        bits, length = cells.view(np.int64), 0
        for at in range(len(cells)):
            length += (bits[at] & _MAGNITUDE) != 0
            observed = (bits[at] & _MAGNITUDE) <= _INFINITY
            negatives += observed & (bits[at] < 0) & ((bits[at] & _MAGNITUDE) != 0)
            size += np.int64(bits[at] if observed else 0).view(np.float64)
        lengths[row] = length
    return lengths, size, negatives


# The kernels are compiled on the promise that there is no NaN, so they tell one by its bits.
_MAGNITUDE, _INFINITY = 2**63 - 1, 0x7FF << 52


@kernel
def _fill(
    starts: NDArray[np.int64],
    columns: NDArray[np.int32],
    values: Floats,
    bits: NDArray[np.int64],
    factor: float,
    out: Entries,
) -> None:
    """Without `columns`, the rows are dense. Every cell is written, and a zero then overwritten."""
    for row in range(len(starts) - 1):
        to, first = np.uint64(out.starts[row]), starts[row]
        for at in range(np.uint64(first), np.uint64(starts[row + 1])):
            magnitude = bits[at] & _MAGNITUDE
            out.columns[to] = columns[at] if len(columns) else np.int64(at) - first
            out.values[to] = -1.0 if magnitude > _INFINITY else values[at] * factor
            to += np.uint64(magnitude != 0)
        out.columns[to], out.values[to] = 0, 0.0


@kernel
def _place(columns: NDArray[np.uint32], at: int, width: int) -> int:
    """Where a factor's row for an entry's column starts."""
    return int(columns[np.uint64(at)] * width)


@kernel
def _gather_row(
    columns: Any, weights: Singles, shift: int, V: Singles, out: Singles, row: int, span: Any
) -> None:
    """out[row] = Σ weights[at − shift] · V[columns[at]], for `at` within the span."""
    width = V.shape[1]
    for j in range(0, width, WIDTH):
        a, b, c, d = splat(0.0), splat(0.0), splat(0.0), splat(0.0)
        for at in range(span[0], span[1], 4):
            a += splat(weights[np.uint64(at - shift)]) * load(V, _place(columns, at, width) + j)
            b += splat(weights[np.uint64(at - shift + 1)]) * load(V, _place(columns, at + 1, width) + j)
            c += splat(weights[np.uint64(at - shift + 2)]) * load(V, _place(columns, at + 2, width) + j)
            d += splat(weights[np.uint64(at - shift + 3)]) * load(V, _place(columns, at + 3, width) + j)
        store(out, row * width + j, (a + b) + (c + d))


@kernel
def _scatter_row(
    columns: Any, weights: Singles, shift: int, V: Singles, out: Singles, row: int, span: Any
) -> None:
    """out[columns[at]] += weights[at − shift] · V[row], for `at` within the span."""
    width = V.shape[1]
    for j in range(0, width, WIDTH):
        own = load(V, row * width + j)
        for first in range(span[0], span[1], WIDTH):
            for lane in range(WIDTH):
                to = _place(columns, first + lane, width) + j
                store(out, to, load(out, to) + splat(weights[np.uint64(first + lane - shift)]) * own)


@kernel
def _means(columns: NDArray[np.uint32], at: int, F: Singles, G: Singles, row: int) -> Any:
    """The fitted values of WIDTH entries of one row, from position `at`."""
    width, zero = F.shape[1], splat(0.0)
    a = b = c = d = e = f = g = h = zero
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
def gather(entries: Entries, V: Singles, out: Singles, start: int, stop: int) -> None:
    """Rows `start` to `stop` of XV, written to `out`."""
    starts, columns, values = entries
    for row in range(start, stop):
        _gather_row(columns, values, np.int64(0), V, out, row, (starts[row], starts[row + 1]))


@kernel
def scatter(entries: Entries, V: Singles, out: Singles, start: int, stop: int) -> None:
    """Add to `out` the part of XᵀV that those rows make."""
    starts, columns, values = entries
    for row in range(start, stop):
        _scatter_row(columns, values, np.int64(0), V, out, row, (starts[row], starts[row + 1]))


@kernel
def ratio_products(
    entries: Entries,
    rows: Indices,
    F: Singles,
    G: Singles,
    RG: Singles,
    logs: Floats,
    RtF: Singles,
    start: int,
    stop: int,
) -> None:
    """With R = X / FGᵀ, and 1 in the missing cells: write RG, and add RᵀF to `RtF` unless that is empty.

    Row i of F belongs to row `rows[i]` of X. Unless `logs` is empty, it gets each row's Σ x log r, less the
    fitted values of its missing cells.
    """
    starts, columns, values = entries
    ratios = np.empty(len(G) + WIDTH, np.float32)
    for row in range(start, stop):
        first, last = starts[rows[row]], starts[rows[row] + 1]
        running = splat(0.0)
        for at in range(first, last, WIDTH):
            x, means = load(values, at), _means(columns, at, F, G, row)
            ratio = where_negative(x, means, x) / means
            store(ratios, at - first, ratio)
            if len(logs):
                running += where_negative(x, splat(0.0) - means, x * log(ratio))
        _gather_row(columns, ratios, first, G, RG, row, (first, last))
        if len(logs):
            logs[row] = total(running)
        if len(RtF):
            _scatter_row(columns, ratios, first, F, RtF, row, (first, last))


def work_of(entries: Entries, factor: Singles) -> int:
    """About what a pass costs, in the multiply-adds of a dense product."""
    return 4 * len(entries.values) * factor.shape[1]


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


@kernel
def margins(entries: Entries, columns: int) -> tuple[Floats, Floats]:
    """The totals of the observed cells, by row and by column."""
    by_row, by_column = np.zeros(len(entries.starts) - 1), np.zeros(columns)
    for row in range(len(by_row)):
        running = 0.0
        for at in range(np.uint64(entries.starts[row]), np.uint64(entries.starts[row + 1])):
            value = max(entries.values[at], 0.0)
            running += value
            by_column[entries.columns[at]] += value
        by_row[row] = running
    return by_row, by_column


class SingleProducts:
    """Entries without missing cells, as `Products`."""

    def __init__(self, entries: Entries, columns: int) -> None:
        self._entries = entries
        self.shape, self.cost = (len(entries.starts) - 1, columns), 2 * len(entries.values)

    def to_rows(self, V: Floats) -> Floats:
        factor, out = padded(V.T), zeros(self.shape[0], len(V))
        in_parts(
            partial(gather, self._entries, factor, out), len(out), work_of(self._entries, out) / 4, unit=1
        )
        return np.array(out[:, : len(V)].T, np.float64, order="C")

    def to_columns(self, V: Floats) -> Floats:
        factor = padded(V.T)
        out = summed_over_rows(partial(scatter, self._entries, factor), self._entries, factor, self.shape[1])
        return np.array(out[:, : len(V)].T, np.float64, order="C")
