"""A report's figures. Each is reduced to what a screen can show before it is drawn."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from rulenmf.core.arrays import Floats, Indices
from rulenmf.results.model import Step
from rulenmf_api.report.drawing import ACCENT, Image, draw, label

MAX_BANDS = 400
MAX_ATTRIBUTES = 40
_MAX_TICKS = 60


class Attributes(NamedTuple):
    positions: Indices
    levels: Floats  # a row for each, with a maximum of 1


def row_bands(F: Floats) -> tuple[Floats, Indices]:
    """Rows scaled to a maximum of 1, grouped by their strongest factor, and averaged into bands.

    Also the size of each group; the last is that of the rows that load on no factor.
    """
    (n_rows, k), scaled = F.shape, _by_row_maximum(F)
    strongest = np.where(scaled.any(axis=1), scaled.argmax(axis=1), k)
    # Within a group, rows that lean to the same second factor lie together.
    rest = np.where(np.arange(k) == strongest[:, None], 0, scaled)
    order = np.lexsort((rest.max(axis=1), rest.argmax(axis=1), strongest))
    edges = np.linspace(0, n_rows, min(n_rows, MAX_BANDS) + 1).round().astype(np.intp)
    bands = np.add.reduceat(scaled[order], edges[:-1]) / np.diff(edges)[:, None]
    return bands, np.bincount(strongest, minlength=k + 1)


def rows_map(F: Floats) -> Image:
    (n_rows, k), (bands, sizes) = F.shape, row_bands(F)
    ends, height = np.cumsum(sizes), np.clip(0.16 * k, 4.6, 9)
    named = np.flatnonzero(sizes >= n_rows * _tick_size(k) / (60 * height))  # the groups with room for a name

    def paint(axes: Axes) -> None:
        _heat_map(axes, bands, n_rows, "Loading, relative to the row's strongest")
        names = ["none" if group == k else f"{group}" for group in named]
        axes.set_yticks((ends - sizes / 2)[named], names, fontsize=_tick_size(k))
        axes.set_ylabel(f"{n_rows:,} rows, by strongest factor")
        axes.hlines(ends[named][ends[named] < n_rows], -0.5, k - 0.5, color="white", linewidth=1)

    return draw(_width(k), height, paint)


def attributes_to_show(F: Floats, G: Floats) -> Attributes:
    """All of them if they are few, and otherwise each factor's heaviest, ordered by where they peak."""
    n_columns, k = G.shape
    positions = np.arange(n_columns)
    if n_columns > MAX_ATTRIBUTES:
        each = max(1, MAX_ATTRIBUTES // k)
        positions = np.unique(np.argpartition(-G, each - 1, axis=0)[:each, : 2 * _MAX_TICKS])
    # Scale can move freely between F and G, so G's columns compare only at a typical loading.
    typical = np.einsum("ij,ij->j", F, F) / np.maximum(F.sum(axis=0), np.finfo(float).tiny)
    levels = _by_row_maximum(G[positions] * typical)
    order = np.lexsort((levels.sum(axis=1), levels.argmax(axis=1)))
    return Attributes(positions[order], levels[order])


def attributes_map(attributes: Attributes, columns: Sequence[str]) -> Image:
    n_shown, k = attributes.levels.shape

    def paint(axes: Axes) -> None:
        _heat_map(axes, attributes.levels, n_shown, "Level, relative to the highest")
        axes.set_yticks(np.arange(n_shown) + 0.5, [label(columns[at]) for at in attributes.positions])
        axes.tick_params(axis="y", labelsize=9)

    return draw(_width(k, beside=2.2), max(4.6, 1.4 + 0.18 * n_shown), paint)


def convergence(history: Sequence[Step]) -> Image | None:
    if not history:
        return None
    iterations, objectives = np.array([(step.iteration, step.objective) for step in history]).T

    def paint(axes: Axes) -> None:
        axes.plot(iterations, objectives, color=ACCENT, linewidth=2, marker="o", markevery=[-1])
        if objectives.max() > 20 * objectives.min() > 0:
            axes.set_yscale("log")
            axes.yaxis.set_major_locator(LogLocator(numticks=7))
            axes.yaxis.set_minor_formatter(NullFormatter())
            axes.yaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
        axes.set(xlabel="Iteration", ylabel="Objective")
        axes.grid(axis="y")

    return draw(4.9, 2.9, paint)


def _heat_map(axes: Axes, values: Floats, n_rows: int, meaning: str) -> None:
    k = values.shape[1]
    extent = (-0.5, k - 0.5, n_rows, 0)
    image = axes.imshow(values, "YlGnBu", vmin=0, vmax=1, aspect="auto", interpolation="none", extent=extent)
    axes.set_xticks(range(0, k, -(-k // _MAX_TICKS)))
    axes.set_xlabel("Factor")
    axes.xaxis.set_label_position("top")
    axes.tick_params(length=0, labeltop=True, labelbottom=False)
    axes.tick_params(axis="x", labelsize=_tick_size(k))
    axes.spines[:].set_visible(False)
    bar = axes.figure.colorbar(image, location="bottom", fraction=0.03, aspect=30, pad=0.03, label=meaning)
    bar.ax.spines[:].set_visible(False)


def _tick_size(k: int) -> float:
    return 10 if k <= 10 else 7.5


def _width(k: int, beside: float = 0.9) -> float:
    """`beside` is the room for the rows' names."""
    return float(np.clip(beside + 0.18 * k, 4.9, beside + 0.18 * _MAX_TICKS))


def _by_row_maximum(values: Floats) -> Floats:
    most = values.max(axis=1, keepdims=True)
    return np.asarray(values / np.where(most > 0, most, 1))
