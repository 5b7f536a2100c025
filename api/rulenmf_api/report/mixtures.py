"""What rows, or groups of rows, are made of."""

from collections.abc import Sequence
from itertools import pairwise
from math import ceil
from typing import NamedTuple

import numpy as np

from rulenmf.core.arrays import Floats, Indices
from rulenmf.core.measures import by_rows
from rulenmf.results.plain_words import counted, percent
from rulenmf_api.report.colours import BLUES, heat_map, ramp_key
from rulenmf_api.report.svg import (
    WIDE,
    Figure,
    Panel,
    Tick,
    label,
    number_text,
    percent_text,
    round_values,
    text_width,
)
from rulenmf_api.report.view import View

MAX_BANDS = 400
MAX_NAMED = 100  # rows whose names fit under the plot
_MAX_LINES = 60  # of a heat map, that bear their factor's name
_PLOT_WIDTH = WIDE - 64


class Bands(NamedTuple):
    """Rows grouped by their largest share, the purest first, and averaged into at most `MAX_BANDS` bands."""

    shares: Floats
    sizes: Indices  # of each group; the last is that of the rows that have no share of any factor
    order: Indices  # of the rows


def row_bands(shares: Floats) -> Bands:
    """Needs no copy of the shares."""
    n_rows, k = shares.shape
    keys = by_rows(_sort_keys, shares).T
    order = np.lexsort(keys)
    edges = np.linspace(0, n_rows, min(n_rows, MAX_BANDS) + 1).round().astype(np.intp)
    bands = np.array([shares[order[start:stop]].mean(axis=0) for start, stop in pairwise(edges)])
    return Bands(bands, np.bincount(keys[-1].astype(np.intp), minlength=k + 1), order)


def _sort_keys(shares: Floats) -> Floats:
    """For each row, the weakest key first."""
    k, peaks = shares.shape[1], shares.max(axis=1)
    largest = np.where(peaks > 0, shares.argmax(axis=1), k)
    # Within a group, rows that lean clearly to the same second factor lie together.
    rest = np.where(np.arange(k) == largest[:, None], 0, shares)
    second = np.where(rest.max(axis=1) > 0.25, rest.argmax(axis=1), -1)
    return np.column_stack([-peaks, second, largest])


def mixtures(view: View) -> Figure | None:
    """Every row's shares. None for a single factor, or a single row."""
    if 1 in (len(view.series), len(view.shares)):
        return None
    n_rows, (bands, sizes, order) = len(view.shares), row_bands(view.shares)
    bands, are_rows = bands[:, list(view.series)], n_rows <= MAX_BANDS
    has_names = are_rows and view.analysis.row_ids is not None
    names = [view.row_name(row) for row in order] if are_rows else list(map(str, range(len(bands))))
    width = min(_PLOT_WIDTH, max(320, 50 * n_rows))
    panel = composition(view, bands, "The share of each factor in each row", width, largest_first=True)
    edges = np.unique(np.cumsum(sizes))[:-1] * width / n_rows
    panel.line("".join(f"M{edge:.1f} 0v{panel.plot_height}" for edge in edges), "white", 1.5)
    title, step = f"{counted(n_rows, 'row')}, grouped by their largest factor", width / len(bands)
    if has_names and n_rows <= MAX_NAMED:
        ticks = [Tick((at + 0.5) * step, label(name, 22)) for at, name in enumerate(names)]
        panel.x_axis(ticks, title, names=True)
    else:
        marks = [mark for mark in round_values(0, n_rows, min(n_rows, 10)) if mark <= n_rows]
        panel.x_axis([Tick(mark * width / n_rows, number_text(mark)) for mark in marks], title)
    for at, name in enumerate(names if has_names else ()):
        tip = f"{label(name, 80)}: {', '.join(f'{t} {percent(s)}' for t, s in _largest(view, bands[at]))}"
        panel.add("rect", x=at * step, width=step, height=panel.plot_height, fill_opacity=0, tip=tip)
    if not view.has_colours:
        ramp_key(panel, BLUES, "0%", "100% of the row")
    rows = [[name, *band] for name, band in zip(names, bands.tolist(), strict=True)]
    return Figure("mixtures", [panel], ["row" if are_rows else "strip", *view.titles], rows)


def group_means(view: View, variable: str, names: Sequence[str], groups: Indices, shares: Floats) -> Figure:
    """The mean shares of each group of rows. `groups` has each row's position in `names`."""
    counts = np.bincount(groups, minlength=len(names))
    means = np.array([shares[groups == at].mean(axis=0) for at in range(len(names))])
    width = min(_PLOT_WIDTH, max(320, 36 * len(names)))
    panel = composition(view, means, f"The mean shares by {variable}", width, largest_first=False)
    step = width / len(names)
    ticks = [Tick((at + 0.5) * step, f"{label(name)} ({counts[at]:,})") for at, name in enumerate(names)]
    panel.x_axis(ticks, f"{variable} (number of rows)", names=True)
    if not view.has_colours:
        ramp_key(panel, BLUES, "0%", "100% of the row")
    rows = [[name, count, *mean] for name, count, mean in zip(names, counts, means.tolist(), strict=True)]
    return Figure(f"mean shares by {variable}", [panel], [variable, "rows", *view.titles], rows)


def composition(view: View, shares: Floats, alt: str, width: int, *, largest_first: bool) -> Panel:
    """A stacked bar for each row of `shares`; or a heat map, for more factors than there are colours."""
    if not view.has_colours:
        return _as_heat_map(view, shares, alt, width)
    panel = Panel(alt, width, 170)
    panel.legend((label(each.title, 36), each.colour) for each in view.series.values())
    y = panel.y_axis(0, 1, "Share of the row", percent_text)
    # A bar's largest factor may go at the bottom, where its height is easy to read.
    later = np.arange(shares.shape[1]) != shares.argmax(axis=1)[:, None] if largest_first else 0 * shares
    order = np.argsort(later, axis=1, kind="stable")
    tops = np.take_along_axis(np.take_along_axis(shares, order, 1).cumsum(axis=1), order.argsort(axis=1), 1)
    bottoms, tops = y(tops - shares).round(1), y(tops).round(1).clip(0) + 0.0
    step = width / len(shares)
    for at, series in enumerate(view.series.values()):
        bars = np.flatnonzero(bottoms[:, at] > tops[:, at])
        path = "".join(f"M{bar}.5 {bottoms[bar, at]:g}V{tops[bar, at]:g}" for bar in bars)
        shape = {"transform": f"scale({step:.4f} 1)", "shape_rendering": "crispEdges"}
        panel.line(path, series.colour, min(0.85, 56 / step) if step > 12 else 1, **shape)
    return panel


def _as_heat_map(view: View, shares: Floats, alt: str, width: int) -> Panel:
    titles = [label(title, 28) for title in view.titles]
    left = max(map(text_width, titles)) + 8
    panel = Panel(alt, width, 13 * min(len(titles), _MAX_LINES), left=left)
    heat_map(panel, shares.T, BLUES)
    for at in range(0, len(titles), ceil(len(titles) / _MAX_LINES)):
        panel.text(-5, (at + 0.5) * panel.plot_height / len(titles) + 4, titles[at], "end")
    return panel


def _largest(view: View, shares: Floats) -> list[tuple[str, float]]:
    titles = view.titles
    return [(titles[at], shares[at]) for at in np.argsort(-shares)[:3] if shares[at] >= 0.005]
