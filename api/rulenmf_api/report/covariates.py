"""The shares against what else is known of the rows: rules' variables, covariates, an embedding."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rulenmf.core.arrays import Floats, Indices
from rulenmf.results import plain_words
from rulenmf.results.model import CLEAR, Factor
from rulenmf.tables.embeddings import embedding_axes
from rulenmf_api.report.colours import BLUES, ramp_key, shades
from rulenmf_api.report.mixtures import group_means
from rulenmf_api.report.share_plots import (
    BOX_HEADER,
    MAX_DOTS,
    Values,
    VariableLayout,
    box_numbers,
    dotted_rows,
    layout_of,
    paired_rows,
    share_panel,
)
from rulenmf_api.report.svg import Figure, Panel, percent_text
from rulenmf_api.report.view import Series, View

MAX_PANELS = 120  # by covariate, in one report. Further covariates get only the plot of their means.
_MAX_ALL_DOTS = 20_000  # in one kind of figure
_MAX_MAPS = 24
_MAP_SIZE = 176
_MAP_RAMP = ("#dde3e6", *BLUES[3:])


class ByCovariate(NamedTuple):
    """`clear` lists the factors that are clearly associated with it."""

    name: str
    clear: list[int]
    means: Figure | None
    each_factor: Figure | None
    has_boxes: bool
    has_pairs: bool


class SampledRows:
    """The rows of a result's `variable_sample`, which are all rows of a small table."""

    def __init__(self, view: View) -> None:
        sample, design = view.result.variable_sample, view.result.design
        self._view, self._values = view, sample.values if sample else {}
        self._embedding = {name: self._values[name] for name in embedding_axes(self._values)}
        self._rows = np.array(sample.rows if sample else [], dtype=np.intp)
        self._shares = view.shares[self._rows]
        self._units = self._values.get(design.unit_column or "") if design else None

    def __len__(self) -> int:
        return len(self._rows)

    def of_rule(self, factor: Factor) -> list[Figure]:
        """The factor's share against each variable of its rule."""
        view, series = self._view, self._view.series[factor.index]
        if not plain_words.has_rule(factor) or not self._values:
            return []
        meets = view.analysis.arrays["target"][self._rows, factor.index]
        shares, figures = self._shares[:, factor.index], []
        most = _dots_for(sum(len(each.variables) for each in view.factors))
        for name in filter(self._values.__contains__, factor.variables):
            title = plain_words.with_symbols(name, view.result.preparation.symbols)
            layout = layout_of(title, self._values[name], is_share=name.startswith("share("), first=meets)
            drawn = dotted_rows(layout, most, meets)
            panel = share_panel(
                layout, series, shares, drawn, meets=meets, pairs=paired_rows(layout, self._units)
            )
            numbers = self._numbers(name, layout, [series], drawn)
            figures.append(Figure(f"factor {factor.index} by {name}", [panel], *numbers))
        return figures

    def by_covariate(self, wanted: str = "") -> list[ByCovariate]:
        """The most clearly associated first. One that is `wanted` is drawn in full, wherever it ranks."""
        k = len(self._view.series)
        names = self._covariates() if k > 1 else []
        in_full = names[: max(1, MAX_PANELS // k)]
        dots = _dots_for(len(in_full) * k)
        return [self._by(name, dots if name in in_full or name == wanted else 0) for name in names]

    def on_embedding(self) -> Figure | None:
        """A map of the rows for each factor, dark where its share is high."""
        if not self._embedding or len(self._view.series) == 1:
            return None
        points = np.array(list(self._embedding.values()), dtype=float).T
        if not (known := np.flatnonzero(~np.isnan(points).any(axis=1))).size:
            return None
        points, every = points[known], list(self._view.series.values())[:_MAX_MAPS]
        centred = points - (points.min(axis=0) + points.max(axis=0)) / 2
        x, y = (_MAP_SIZE * (0.5 + centred * (1, -1) / (np.ptp(points, axis=0).max() or 1))).T
        shares = self._shares[known][:, [series.at for series in every]]
        panels = [_map(series, x, y, own) for series, own in zip(every, shares.T, strict=True)]
        header = [*self._embedding, *(series.title for series in every)]
        return Figure("embedding", panels, header, np.hstack([points, shares]).tolist())

    def _covariates(self) -> list[str]:
        result, symbols = self._view.result, self._view.result.preparation.symbols
        others = {*self._view.analysis.columns, *symbols.values(), *self._embedding}
        ranked = [each.covariate for each in sorted(result.associations, key=lambda each: each.p_value)]
        names = filter(self._values.__contains__, dict.fromkeys([*ranked, *self._values]))
        return [name for name in names if name not in others and not name.startswith("share(")]

    def _by(self, name: str, dots: int) -> ByCovariate:
        """With no room for `dots`, only the groups' means are drawn."""
        view, every = self._view, list(self._view.series.values())
        own = [each for each in view.result.associations if each.covariate == name]
        is_category = own[0].level is not None if own else name in _design_columns(view)
        layout = layout_of(name, _as_categories(self._values[name]) if is_category else self._values[name])
        each_factor = means = None
        if dots:
            drawn = dotted_rows(layout, dots)
            panels = [self._titled(layout, series, drawn) for series in every]
            each_factor = Figure(f"shares by {name}", panels, *self._numbers(name, layout, every, drawn))
        if not dots or (layout.reach and len(layout.names) > 2):
            means = group_means(view, name, layout.names, layout.groups, self._shares[:, list(view.series)])
        clear = {each.factor for each in own if each.q_value <= CLEAR and not each.compositional}
        has_pairs = bool(paired_rows(layout, self._units))
        return ByCovariate(name, sorted(clear), means, each_factor, layout.has_boxes, has_pairs)

    def _titled(self, layout: VariableLayout, series: Series, drawn: Indices) -> Panel:
        panel = share_panel(
            layout, series, self._shares[:, series.at], drawn, pairs=paired_rows(layout, self._units)
        )
        panel.heading(series.title)
        return panel

    def _numbers(
        self, name: str, layout: VariableLayout, every: Sequence[Series], drawn: Indices
    ) -> tuple[list[str], list[list[Any]]]:
        """The header and the rows of a figure's CSV file."""
        if layout.has_boxes:
            boxes = [row for one in every for row in box_numbers(layout, self._shares[:, one.at], one.title)]
            return [name, "factor", "rows", *BOX_HEADER], boxes
        shares = self._shares[:, [series.at for series in every]].tolist()
        rows = [[self._view.row_name(self._rows[at]), self._values[name][at], *shares[at]] for at in drawn]
        return ["row", name, *(series.title for series in every)], rows


def _dots_for(n_panels: int) -> int:
    return int(np.clip(_MAX_ALL_DOTS // max(n_panels, 1), 100, MAX_DOTS))


def _design_columns(view: View) -> tuple[str | None, ...]:
    """Units and batches are categories, also when they are numbered."""
    return (design.unit_column, design.batch_column) if (design := view.result.design) else ()


def _as_categories(values: Values) -> Values:
    return [f"{value:.15g}" if isinstance(value, float) else value for value in values]


def _map(series: Series, x: Floats, y: Floats, shares: Floats) -> Panel:
    panel = Panel(f"The share of factor {series.at} on the embedding", _MAP_SIZE, _MAP_SIZE, left=10)
    panel.heading(series.title)
    highest = max(round(float(shares.max()), 2), 0.01)
    levels = shades(shares / highest, _MAP_RAMP)
    for level, colour in enumerate(_MAP_RAMP):
        panel.dots(x[levels == level], y[levels == level], colour, 4 if len(x) > 300 else 6)
    ramp_key(panel, _MAP_RAMP, "0%", percent_text(highest))
    return panel
