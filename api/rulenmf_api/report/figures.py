"""A report's figures. Each is reduced to what a screen can show before it is drawn."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, PercentFormatter

from rulenmf.core.arrays import Floats, Indices
from rulenmf.core.measures import by_rows
from rulenmf.results.markers import marker_scores
from rulenmf.results.model import Factor, KScore, Step
from rulenmf_api.report.drawing import ACCENT, MUTED, Image, draw, label

# A colour for each factor. The first seven are Okabe and Ito's, which stay apart for every eye.
COLOURS = (
    "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442", "#332288", "#999999",
    "#882255", "#99ddbb", "#663300", "#ffbbcc", "#556b00", "#bbaaee", "#222222", "#ddcc99", "#aa33bb",
    "#aacc33", "#cceeff",
)  # fmt: skip
MAX_BANDS = 400
MAX_COLUMNS = 40
_MAX_TICKS = 60
_MAX_FOLD = 64  # within one line of the heat map
_BAR_PIXELS = 200
_LEGEND: dict[str, Any] = {"frameon": False, "handlelength": 1, "handletextpad": 0.4, "columnspacing": 1.4}


class ShownColumns(NamedTuple):
    """The lines of G's heat map, from the top."""

    positions: Indices
    contrasts: Floats  # a line for each: log2 of its level in each factor, over its geometric mean


def row_bands(shares: Floats) -> tuple[Floats, Indices]:
    """Rows grouped by their largest share, the purest first, and averaged into at most `MAX_BANDS` bands.

    Also the size of each group; the last is that of the rows that have no share of any factor.
    """
    n_rows, k = shares.shape
    keys = by_rows(_sort_keys, shares).T
    order = np.lexsort(keys)
    edges = np.linspace(0, n_rows, min(n_rows, MAX_BANDS) + 1).round().astype(np.intp)
    bands = np.array([shares[order[start:stop]].mean(axis=0) for start, stop in pairwise(edges)])
    return bands, np.bincount(keys[-1].astype(np.intp), minlength=k + 1)


def _sort_keys(shares: Floats) -> Floats:
    """For each row, the weakest key first."""
    k, peaks = shares.shape[1], shares.max(axis=1)
    largest = np.where(peaks > 0, shares.argmax(axis=1), k)
    # Within a group, rows that lean clearly to the same second factor lie together.
    rest = np.where(np.arange(k) == largest[:, None], 0, shares)
    second = np.where(rest.max(axis=1) > 0.25, rest.argmax(axis=1), -1)
    return np.column_stack([-peaks, second, largest])


def mixtures(shares: Floats) -> Image | None:
    """Stacked bars; or a heat map, for more factors than there are colours. None for a single factor."""
    (n_rows, k), (bands, sizes) = shares.shape, row_bands(shares)
    extent = (0, n_rows, 0, 1)

    def stack(axes: Axes) -> None:
        # As pixels, since a shape for each factor of each bar would make a large file.
        heights = (np.arange(_BAR_PIXELS) + 0.5) / _BAR_PIXELS
        # Each bar has its group's factor at the bottom, where its height is easy to read.
        ranks = np.argsort(np.arange(k) != bands.argmax(axis=1)[:, None], axis=1, kind="stable")
        tops = np.take_along_axis(bands, ranks, axis=1).cumsum(axis=1)
        ranks = np.column_stack([ranks, np.full(len(bands), k)])  # above an empty row
        factor_at = ranks[np.arange(len(bands)), (heights[:, None, None] > tops).sum(axis=2)]
        palette = np.array([*map(to_rgb, COLOURS[:k]), (1, 1, 1)])
        axes.imshow(palette[factor_at], aspect="auto", interpolation="none", origin="lower", extent=extent)
        axes.vlines(np.cumsum(sizes), 0, 1, color="white", linewidth=1)
        axes.yaxis.set_major_formatter(PercentFormatter(1, 0))
        axes.set_ylabel("Share of the row")
        keys = [Patch(color=colour, label=f"Factor {at}") for at, colour in enumerate(COLOURS[:k])]
        columns = k if k <= 8 else -(-k // 2)  # two even lines, so that no factor stands alone below
        axes.figure.legend(handles=keys, loc="outside upper center", ncols=columns, **_LEGEND)

    def heat_map(axes: Axes) -> None:
        image = _heat_map(axes, bands.T, "Blues", (0, 1), (0, n_rows, k - 0.5, -0.5))
        axes.set_yticks(range(0, k, -(-k // _MAX_TICKS)))
        axes.tick_params(axis="y", labelsize=7.5)
        axes.set_ylabel("Factor")
        axes.figure.colorbar(image, label="Share of the row", format=PercentFormatter(1, 0), pad=0.02)

    def paint(axes: Axes) -> None:
        (stack if k <= len(COLOURS) else heat_map)(axes)
        axes.set_xlabel(f"{n_rows:,} rows, grouped by their largest factor")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))

    height = 2.6 + 0.25 * (k // 9) if k <= len(COLOURS) else 0.8 + 0.12 * min(k, _MAX_TICKS)
    return draw(10.6, height, paint) if k > 1 else None


def columns_to_show(F: Floats, G: Floats, factors: Sequence[Factor], columns: Sequence[str]) -> ShownColumns:
    """All columns if they are few, and otherwise each factor's first markers, ordered by where they peak."""
    means = G @ F.mean(axis=0)
    usual = np.median(means[means > 0]) if means.any() else 1
    positions = np.arange(len(G))
    if len(G) > MAX_COLUMNS:
        each, at = max(1, MAX_COLUMNS // len(factors)), {name: at for at, name in enumerate(columns)}
        chosen = [at[marker.name] for factor in factors for marker in factor.markers[:each]]
        if not chosen:  # release 0.1.0 stored no markers
            chosen = (
                np.argsort(-marker_scores(F, G, np.full(len(G), usual)), axis=0)[:each].T.ravel().tolist()
            )
        positions = np.array(list(dict.fromkeys(chosen))[: 2 * _MAX_TICKS])
    # Factors are brought to one size, as for the markers. Rare columns have little say in it.
    levels = G / np.where(means > 0, means, np.inf)[:, None]
    sizes = (means / (means + usual)) @ levels
    levels = levels[positions] / np.where(sizes > 0, sizes, np.inf)
    highest = levels.max(axis=1, keepdims=True)
    logs = np.log2(np.maximum(levels / np.where(highest > 0, highest, 1), 1 / _MAX_FOLD))
    contrasts = logs - logs.mean(axis=1, keepdims=True)
    clearest_first = -contrasts.max(axis=1) if len(G) <= MAX_COLUMNS else np.arange(len(positions))
    order = np.lexsort((clearest_first, contrasts.argmax(axis=1)))
    return ShownColumns(positions[order], contrasts[order])


def columns_map(contrasts: Floats, names: Sequence[str]) -> Image:
    """A line for each of `names`, red in the factors where it is high and blue where it is low."""
    n_shown, k = contrasts.shape
    reach = max(1, int(np.ceil(np.abs(contrasts).max() - 0.25)))

    def paint(axes: Axes) -> None:
        image = _heat_map(axes, contrasts, "RdBu_r", (-reach, reach), (-0.5, k - 0.5, n_shown, 0))
        axes.set_yticks(np.arange(n_shown) + 0.5, [label(name, 32) for name in names], fontsize=9)
        axes.set_xticks(range(0, k, -(-k // _MAX_TICKS)))
        axes.set_xlabel("Factor")
        axes.xaxis.set_label_position("top")
        axes.tick_params(axis="x", labeltop=True, labelbottom=False, labelsize=10 if k <= 10 else 7.5)
        bar = axes.figure.colorbar(image, location="bottom", fraction=0.03, aspect=30, pad=0.02)
        bar.set_ticks([-reach, 0, reach], labels=[f"1/{2**reach}", "typical", f"{2**reach}×"])
        bar.ax.spines[:].set_visible(False)

    return draw(np.clip(2.6 + 0.18 * k, 4.9, 2.6 + 0.18 * _MAX_TICKS), max(3, 1.2 + 0.18 * n_shown), paint)


def k_curve(curve: Sequence[KScore], chosen: int) -> Image | None:
    """The held-out error at each k that was tried. None unless there were several."""
    ks, scores = [point.k for point in curve], np.array([point.score for point in curve])

    def paint(axes: Axes) -> None:
        errors = [point.standard_error or 0 for point in curve]
        axes.errorbar(ks, scores, errors, fmt="o-", color=ACCENT, markersize=4, elinewidth=0.8)
        axes.axvline(chosen, linestyle="--", color=MUTED, linewidth=1)
        axes.annotate(f"k = {chosen}", (chosen, 0.95), (5, 0), ("data", "axes fraction"), "offset points")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.set(xlabel="Number of factors (k)", ylabel="Held-out error")
        axes.grid(axis="y")

    return draw(4.9, 2.7, paint) if len(curve) > 1 else None


def convergence(history: Sequence[Step]) -> Image | None:
    """The objective along the fit. None if it hardly moved, or no step was recorded."""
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

    return draw(4.9, 2.9, paint) if np.ptp(objectives) > 1e-6 * objectives.max() else None


def _heat_map(axes: Axes, values: Floats, colours: str, limits: tuple[int, int], extent: Any) -> Any:
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    return axes.imshow(values, colours, aspect="auto", interpolation="none", extent=extent, clim=limits)
