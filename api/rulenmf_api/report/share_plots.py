"""A factor's share against each variable of its rule, laid out for the template to draw as SVG.

A report can hold a hundred of these, and matplotlib would take a tenth of a second for each.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.ticker import MaxNLocator

from rulenmf.core.arrays import Floats, Mask
from rulenmf_api.report.drawing import label

WIDTH, HEIGHT = 200, 120  # of the area inside the axes, in pixels
MAX_CATEGORIES = 8
_MISSING_WIDTH = 52
_TREND_BINS = 8


class Tick(NamedTuple):
    """`at` is in pixels from the left, or from the top."""

    at: float
    text: str


class SharePlot(NamedTuple):
    """`inside`, `outside` and `medians` are SVG paths: the rows that meet the rule, the others, the trend."""

    variable: str
    inside: str
    outside: str
    medians: str
    x_ticks: list[Tick]
    y_ticks: list[Tick]
    square_root: bool  # the scale of x
    slanted: bool  # the x labels are too long to stand side by side


def share_plot(variable: str, values: Sequence[float | str | None], shares: Floats, meets: Mask) -> SharePlot:
    """The three sequences have an entry for each row. A missing value is None."""
    levels = _round_values(0, max(shares.max(initial=0), 0.01), 4)
    levels = levels[(levels >= 0) & (levels < 1.001)]
    y = HEIGHT * (1 - shares / levels[-1])
    if all(value is None for value in values) or any(isinstance(value, str) for value in values):
        x, x_ticks, medians = _by_category(values, y, meets)
        square_root, slanted = False, max(len(tick.text) for tick in x_ticks) * 7.5 > WIDTH / len(x_ticks)
    else:
        numbers = np.array(values, dtype=float)
        square_root, slanted = _is_skewed(numbers[~np.isnan(numbers)]), False
        x, x_ticks, medians = _by_number(numbers, y, square_root)
    y_ticks = [Tick(HEIGHT * (1 - level / levels[-1]), f"{100 * level:g}%") for level in levels]
    inside, outside = (_dots(x[rows], y[rows]) for rows in (meets, ~meets))
    return SharePlot(variable, inside, outside, medians, x_ticks, y_ticks, square_root, slanted)


def _by_category(values: Sequence[object], y: Floats, meets: Mask) -> tuple[Floats, list[Tick], str]:
    """Of many categories, those with most rows under the rule are named, and then the commonest."""
    counts, within = Counter(values), Counter(value for value, met in zip(values, meets, strict=True) if met)
    ranked = sorted(counts, key=lambda value: (-within[value], -counts[value]))
    named = ranked if len(ranked) <= MAX_CATEGORIES else ranked[: MAX_CATEGORIES - 1]
    named.sort(key=lambda value: (value is None, str(value)))
    names = ["(missing)" if value is None else label(str(value), 16) for value in named]
    names += [f"({len(counts) - len(named):,} others)"] * (len(named) < len(counts))
    places = {value: at for at, value in enumerate(named)}
    slots, step = np.array([places.get(value, len(named)) for value in values]), WIDTH / len(names)
    centres, reach = (np.arange(len(names)) + 0.5) * step, min(0.3 * step, 22)
    medians = "".join(_bar(centre, reach, y[slots == at]) for at, centre in enumerate(centres))
    return centres[slots] + reach * _jitter(len(y)), list(map(Tick, centres, names)), medians


def _is_skewed(values: Floats) -> bool:
    """Rates of genes and taxa crowd near 0, with a long tail."""
    return bool(
        values.min() >= 0 and np.median(values) < values.max() / 10 and len(set(values)) > _TREND_BINS
    )


def _by_number(values: Floats, y: Floats, skewed: bool) -> tuple[Floats, list[Tick], str]:
    known = ~np.isnan(values)
    width = WIDTH - 16 - _MISSING_WIDTH * (not known.all())
    distinct = np.unique(values[known])
    low, high = 0 if skewed else distinct[0], distinct[-1]

    def place(numbers: Floats) -> Floats:
        spread = (numbers / 2 - low / 2) / (high / 2 - low / 2) if high > low else np.full(len(numbers), 0.5)
        return np.asarray(8 + width * (np.sqrt(spread) if skewed else spread))

    x = place(values)
    if len(distinct) <= _TREND_BINS:
        marks = distinct
        medians = "".join(
            _bar(at, 8, y[values == each]) for each, at in zip(marks, place(marks), strict=True)
        )
        x += 6 * _jitter(len(x))
    else:
        marks = _round_values(low, high, 10 if skewed else 5)
        marks, medians = marks[(marks >= low) & (marks <= high)], _trend(x[known], y[known])
    ticks = _with_room(list(map(Tick, place(marks), map(_number, marks))))
    if not known.all():
        centre = WIDTH - _MISSING_WIDTH / 2 + 4
        x[~known] = centre + 8 * _jitter(len(x))[~known]
        ticks, medians = _with_room([Tick(centre, "missing"), *ticks]), medians + _bar(centre, 10, y[~known])
    return x, ticks, medians


def _trend(x: Floats, y: Floats) -> str:
    """The medians of bins with equally many rows. Equal values share a bin."""
    count = np.clip(len(x) // 10, 2, _TREND_BINS)
    bins = np.searchsorted(np.quantile(x, np.arange(1, count) / count), x)
    return "M" + "L".join(
        f"{np.median(x[bins == at]):.1f} {np.median(y[bins == at]):.1f}" for at in np.unique(bins)
    )


def _round_values(low: float, high: float, most: int) -> Floats:
    return np.asarray(MaxNLocator(most, steps=[1, 2, 5, 10]).tick_values(low, high))


def _with_room(ticks: list[Tick]) -> list[Tick]:
    """Without those whose text would touch an earlier one's."""
    kept: list[Tick] = []
    for tick in ticks:
        if all(abs(tick.at - other.at) > 3.2 * len(tick.text + other.text) + 5 for other in kept):
            kept.append(tick)
    return kept


def _number(value: float) -> str:
    return f"{value:z,.0f}" if 1000 <= abs(value) < 1e7 else f"{value:z.4g}"


def _bar(centre: float, reach: float, y: Floats) -> str:
    return f"M{centre - reach:.1f} {np.median(y):.1f}h{2 * reach:.1f}"


def _dots(x: Floats, y: Floats) -> str:
    """A line of no length is drawn as its round cap."""
    return "".join(dict.fromkeys(f"M{across:.0f} {down:.0f}h0" for across, down in zip(x, y, strict=True)))


def _jitter(count: int) -> Floats:
    return np.random.default_rng(0).uniform(-1, 1, count)
