"""The heat map of G: the columns that set the factors apart."""

from collections.abc import Sequence
from math import ceil
from typing import NamedTuple

import numpy as np

from rulenmf.core.arrays import Floats, Indices
from rulenmf.results.model import Factor
from rulenmf_api.report.colours import BLUE_TO_RED, heat_map, ramp_key
from rulenmf_api.report.svg import INK, Figure, Panel, label, text_width
from rulenmf_api.report.view import View

MAX_COLUMNS = 40
_MAX_TICKS = 60
_MAX_FOLD = 64  # within one line of the heat map


class ShownColumns(NamedTuple):
    """The lines of the heat map, from the top."""

    positions: Indices
    contrasts: Floats  # a line for each: log2 of its level in each factor, over its geometric mean


def columns_to_show(F: Floats, G: Floats, factors: Sequence[Factor], columns: Sequence[str]) -> ShownColumns:
    """All columns if they are few, and otherwise each factor's first markers, ordered by where they peak."""
    means = G @ F.mean(axis=0)
    usual = np.median(means[means > 0]) if means.any() else 1
    positions = np.arange(len(G))
    if len(G) > MAX_COLUMNS:
        each, at = max(1, MAX_COLUMNS // len(factors)), {name: at for at, name in enumerate(columns)}
        chosen = [at[marker.name] for factor in factors for marker in factor.markers[:each]]
        if not chosen:  # release 0.1.0 stored no markers
            from rulenmf.results.markers import marker_scores  # loads Numba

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


def columns_map(view: View) -> Figure | None:
    """A line for each column, red in the factors where it is high and blue where it is low."""
    if (k := len(view.series)) == 1 or view.is_attribution:  # the user brought those profiles
        return None
    F, G = (view.analysis.arrays[name] for name in "FG")
    positions, contrasts = columns_to_show(F, G, view.factors, view.analysis.columns)
    names = [view.column_name(at) for at in positions]
    labels, reach = [label(name, 32) for name in names], max(1, ceil(np.abs(contrasts).max() - 0.25))
    size = max(200, min(30 * k, 760)), 15 * len(names)
    panel = Panel("Each column's level in each factor", *size, left=max(map(text_width, labels)) + 8, top=34)
    heat_map(panel, (contrasts / reach + 1) / 2, BLUE_TO_RED)
    for at, text in enumerate(labels):
        panel.text(-5, 15 * at + 12, text, "end", fill=INK)
    _name_factors(panel, view)
    ramp_key(panel, BLUE_TO_RED, f"1/{2**reach}", f"{2**reach}×")
    rows = [[name, *line] for name, line in zip(names, (2**contrasts).tolist(), strict=True)]
    return Figure("columns", [panel], ["column", *view.titles], rows)


def _name_factors(panel: Panel, view: View) -> None:
    """Above the map: their numbers, or their whole titles, slanted, if some have names."""
    k = len(view.series)
    step, titles = panel.plot_width / k, [label(title, 28) for title in view.titles]
    if step >= 18 and any(factor.name for factor in view.factors):
        reach = 0.72 * max(map(text_width, titles))
        panel.top, panel.right = reach + 16, reach
        for at, title in enumerate(titles):
            panel.text((at + 0.5) * step, -5, title, None, angle=-45, fill=INK)
        return
    for at, factor in list(enumerate(view.series))[:: ceil(k / _MAX_TICKS)]:
        panel.text((at + 0.5) * step, -5, str(factor), font_size=9 if k > 40 else None)
    panel.text(panel.plot_width / 2, -21, "Factor", fill=INK)
