"""Factors' shares against one variable: a rule's, or any covariate."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rulenmf.core.arrays import Floats, Indices, Mask
from rulenmf_api.report.svg import (
    INK,
    PALE,
    Panel,
    Tick,
    label,
    number_text,
    percent_text,
    polyline,
    round_values,
)
from rulenmf_api.report.view import Series

WIDTH, HEIGHT = 180, 120  # of the plot area, in pixels
MAX_DOTS = 500
_MISSING_WIDTH = 52
_BINS = 8
_MAX_JOINED = 80  # rows, for those of one unit to be joined by lines
_DATE, _EPOCH = re.compile(r"\d{4}-\d\d-\d\d"), pd.Timestamp("1970-01-01")
_BOX = (0.05, 0.25, 0.5, 0.75, 0.95)
BOX_HEADER = ("5%", "25%", "median", "75%", "95%")

Values = Sequence[float | str | None]


class VariableLayout(NamedTuple):
    """Where a variable puts each row, and the groups of rows that get a median: its categories, or bins."""

    title: str
    width: float
    x: Floats
    ticks: list[Tick]
    groups: Indices  # each row's position in `names`
    names: list[str]
    reach: float  # of a group's jitter, to each side; 0 for bins, whose medians are joined

    @property
    def has_boxes(self) -> bool:
        """Too many dots would only be a blot."""
        return self.reach > 0 and len(self.x) > MAX_DOTS


def layout_of(
    title: str, values: Values, *, is_share: bool = False, first: Mask | None = None
) -> VariableLayout:
    """A missing value is None. Of too many categories, those of the rows `first` are named, and at most 8."""
    distinct = set(values) - {None}
    if len(distinct) > _BINS and all(isinstance(each, str) and _DATE.match(each) for each in distinct):
        days = pd.to_datetime(
            [each and str(each)[:10] for each in values], format="%Y-%m-%d", errors="coerce"
        )
        if days.notna().any():
            return _by_number(title, np.array((days - _EPOCH).days, dtype=float), _date_text)
    if not distinct or any(isinstance(value, str) for value in values):
        return _by_category(title, values, first)
    return _by_number(title, np.array(values, dtype=float), percent_text if is_share else number_text)


def share_panel(
    layout: VariableLayout,
    series: Series,
    shares: Floats,
    drawn: Indices,
    *,
    meets: Mask | None = None,
    pairs: Sequence[Indices] = (),
) -> Panel:
    """The rows `drawn` get a dot, which is pale unless the row `meets` a rule. Medians are of all rows."""
    panel = Panel(f"The share of factor {series.at} against {layout.title}", layout.width, HEIGHT)
    members = [layout.groups == at for at in range(len(layout.names))]
    highest = max(np.quantile(shares[rows], _BOX[-1] if layout.has_boxes else 1) for rows in members)
    y = panel.y_axis(0, max(highest, 0.01), "Share", percent_text)(shares)
    panel.x_axis(layout.ticks, layout.title, names=layout.names == [tick.text for tick in layout.ticks])
    centres, medians = (np.array([np.median(side[rows]) for rows in members]) for side in (layout.x, y))
    if layout.has_boxes:
        for centre, rows in zip(centres, members, strict=True):
            is_out = meets is not None and meets[rows].mean() < 0.5
            _box(panel, centre, min(layout.reach, 14), y[rows], PALE if is_out else series.colour)
    else:
        x = layout.x + layout.reach * np.random.default_rng(0).uniform(-1, 1, len(y))
        for rows, shift in zip(pairs, np.linspace(-0.5, 0.5, len(pairs)), strict=True):
            x[rows] = layout.x[rows] + shift * layout.reach
            panel.line(polyline(x[rows], y[rows]), PALE, class_="pair")
        size, dark = 7 if len(y) <= 40 else 4, np.ones(len(y), bool) if meets is None else meets
        for name, rows, colour in (("outside", ~dark, PALE), ("inside", dark, series.colour)):
            own = drawn[rows[drawn]]
            panel.dots(x[own], y[own], colour, size, stroke_opacity=0.75, class_=f"dots {name}")
    _medians(panel, layout, centres, medians)
    return panel


def dotted_rows(layout: VariableLayout, most: int, rare: Mask | None = None) -> Indices:
    """At most about `most` rows, taken at random, with a few of the `rare` ones however few they are."""
    order = np.random.default_rng(0).permutation(len(layout.x))
    return np.union1d(order[:most], order[:0] if rare is None else order[rare[order]][:10])


def paired_rows(layout: VariableLayout, units: Values | None) -> list[Indices]:
    """In a small study, the rows of each unit that has one row in each of several groups, from the left."""
    if units is None or len(units) > _MAX_JOINED or not layout.reach:
        return []
    every = [
        np.flatnonzero([each == unit for each in units]) for unit in dict.fromkeys(units) if unit is not None
    ]
    return [
        rows[np.argsort(layout.x[rows])] for rows in every if 1 < len(rows) == len(set(layout.groups[rows]))
    ]


def box_numbers(layout: VariableLayout, shares: Floats, title: str) -> list[list[Any]]:
    """For each group: its name, the factor's `title`, its number of rows, and those of `BOX_HEADER`."""
    groups = [shares[layout.groups == at] for at in range(len(layout.names))]
    return [
        [name, title, len(own), *np.quantile(own, _BOX)]
        for name, own in zip(layout.names, groups, strict=True)
    ]


def _box(panel: Panel, centre: float, reach: float, y: Floats, colour: str) -> None:
    top, upper, _, lower, bottom = np.quantile(y, _BOX)
    panel.line(f"M{centre:.1f} {top:.1f}V{bottom:.1f}", colour, 1.5)
    panel.line(f"M{centre:.1f} {upper:.1f}V{lower:.1f}", colour, 2 * reach)


def _medians(panel: Panel, layout: VariableLayout, centres: Floats, medians: Floats) -> None:
    """A bar for each category, and a line through the bins."""
    joined = 0 if layout.reach else len(centres) - (layout.names[-1] == "missing")
    reach = min(layout.reach, 14) or 10
    bars = zip(centres[joined:], medians[joined:], strict=True)
    path = polyline(centres[:joined], medians[:joined]) if joined else ""
    path += "".join(f"M{x - reach:.1f} {y:.1f}h{2 * reach:.1f}" for x, y in bars)
    panel.line(path, INK, 1.5, stroke_linejoin="round")


def _by_category(title: str, values: Values, first: Mask | None) -> VariableLayout:
    counts, most = Counter(values), 24 if first is None else 8
    within = Counter(
        [] if first is None else (value for value, met in zip(values, first, strict=True) if met)
    )
    ranked = sorted(counts, key=lambda value: (-within[value], -counts[value]))
    named = ranked if len(ranked) <= most else ranked[: most - 1]
    named.sort(key=_natural_order)
    names = ["(missing)" if value is None else label(str(value), 20) for value in named]
    names += [f"({len(counts) - len(named):,} others)"] * (len(named) < len(counts))
    places, width = {value: at for at, value in enumerate(named)}, max(WIDTH, 18 * len(names))
    groups, step = np.array([places.get(value, len(named)) for value in values]), width / len(names)
    centres = (np.arange(len(names)) + 0.5) * step
    ticks = list(map(Tick, centres, names))
    return VariableLayout(title, width, centres[groups], ticks, groups, names, min(0.3 * step, 22))


def _natural_order(value: object) -> tuple[bool, int, str]:
    """Cluster 2 comes before cluster 10."""
    return value is None, len(str(value)) * str(value).isdecimal(), str(value)


def _by_number(title: str, values: Floats, style: Callable[[float], str]) -> VariableLayout:
    known = ~np.isnan(values)
    width, distinct = WIDTH - 16 - _MISSING_WIDTH * (not known.all()), np.unique(values[known])
    few = len(distinct) <= _BINS
    # Rates of genes and taxa crowd near 0, with a long tail.
    skewed = not few and distinct[0] >= 0 and np.median(values[known]) < distinct[-1] / 10
    low, high = 0 if skewed else distinct[0], distinct[-1]

    def place(numbers: Floats) -> Floats:
        spread = (numbers / 2 - low / 2) / (high / 2 - low / 2) if high > low else 0.5 + 0 * numbers
        return np.asarray(8 + width * (np.sqrt(spread) if skewed else spread))

    marks = distinct if few else round_values(low, high, 10 if skewed else 5)
    marks = marks[(marks >= low) & (marks <= high)]
    x, ticks = place(values), list(map(Tick, place(marks), map(style, marks)))
    groups = np.zeros(len(values), np.intp)
    groups[known] = np.searchsorted(distinct, values[known]) if few else _bins(values[known])
    spans = [values[known & (groups == at)] for at in range(groups.max() + 1)]
    names = [" to ".join(dict.fromkeys(map(style, (own.min(), own.max())))) for own in spans]
    if not known.all():
        x[~known], groups[~known] = WIDTH - _MISSING_WIDTH / 2 + 4, len(names)
        ticks, names = [Tick(x[~known][0], "missing"), *ticks], [*names, "missing"]
    return VariableLayout(
        title + " (square-root scale)" * bool(skewed), WIDTH, x, ticks, groups, names, 6 * few
    )


def _date_text(days: float) -> str:
    return str(np.datetime64(round(days), "D"))


def _bins(values: Floats) -> Indices:
    """Of equally many rows. Equal values share a bin."""
    count = np.clip(len(values) // 10, 2, _BINS)
    edges = np.quantile(values, np.arange(1, count) / count, method="lower")
    return np.unique(np.searchsorted(edges, values), return_inverse=True)[1]
