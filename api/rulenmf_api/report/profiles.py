"""A factor over all of X's columns: a catalogue of mutation types, a spectrum, or plain bars."""

import re
from collections.abc import Sequence
from itertools import groupby, pairwise
from typing import Literal, NamedTuple

import numpy as np

from rulenmf.core.arrays import Floats, Indices
from rulenmf.references.matching import keys_of
from rulenmf_api.report.colours import FACTOR_COLOURS
from rulenmf_api.report.svg import (
    INK,
    WIDE,
    Figure,
    Panel,
    Tick,
    label,
    number_text,
    percent_text,
    polyline,
    round_values,
)
from rulenmf_api.report.view import Series, View

MAX_BARS = 100
_MIN_POINTS = 12  # of a spectrum
_SMOOTH = 0.6  # the correlation of neighbouring columns' weights
_WIDTH = WIDE - 64
# COSMIC's colours, by which these plots are known.
_CLASSES = {
    "C>A": "#03bcee", "C>G": "#010101", "C>T": "#e32926", "T>A": "#cac9c9", "T>C": "#a1ce63",
    "T>G": "#ebc6c4",
    "Del C": "#fdbe6f", "Del T": "#ff8002", "Ins C": "#b0dd8b", "Ins T": "#36a12e",
    "Del 2": "#fdcab5", "Del 3": "#fc8a6a", "Del 4": "#f14432", "Del 5+": "#bc191a",
    "Ins 2": "#d0e1f2", "Ins 3": "#94c4df", "Ins 4": "#4a98c9", "Ins 5+": "#1764ab",
    "Microhomology": "#8683bd",
}  # fmt: skip
_SUBSTITUTION = re.compile(r"([acgt]+)\[([ct])>([acgt])\]([acgt]+)")
_INDEL = re.compile(r"(\d):(del|ins):([ctrm]):(\d)")
_DOUBLET = re.compile(r"([ACGT]{2})>([ACGT]{2})")
_NUMBERED = re.compile(r"(\D*?)(-?\d{1,12}(?:\.\d+)?)(\D*\d?)")
_SPECTRAL_UNIT = re.compile(r"(?<![a-z])(nm|m[/._]?z|ppm|cm|ev|hz|da|wave\w*)(?![a-z])", re.I)


class ColumnLayout(NamedTuple):
    """How the columns are laid out, the same for every factor."""

    kind: Literal["mutations", "spectrum", "bars"]
    order: Indices
    labels: Sequence[str] = ()  # under the bars
    classes: Sequence[str] = ()  # of mutation types
    positions: Floats = np.zeros(0)  # along a spectrum
    unit: str = ""

    @property
    def reads_when_small(self) -> bool:
        """Whether its shape is known at a glance, without the name of each column."""
        return self.kind == "spectrum" or 0 < len(set(self.classes)) <= 6


def weights_of(view: View) -> Floats:
    """Each column's part of each factor, as it was before the columns were scaled."""
    weights = view.analysis.arrays["G"]
    if scales := view.result.preparation.scales:
        weights = weights * np.array([scales.get(name, 1) for name in view.analysis.columns])[:, None]
    totals = weights.sum(axis=0)
    return np.asarray(weights / np.where(totals > 0, totals, 1))


def layout_of(columns: Sequence[str], weights: Floats) -> ColumnLayout | None:
    """None for many columns in no meaningful order, such as genes. Markers describe those better."""
    plain = ColumnLayout("bars", np.arange(len(columns)), columns) if 1 < len(columns) <= MAX_BARS else None
    return _as_mutations(columns) or _as_spectrum(columns, weights) or plain


def profile(view: View, layout: ColumnLayout, weights: Floats, series: Series) -> Figure:
    """One factor's weights."""
    order, own = layout.order, weights[layout.order, series.at]
    width = _WIDTH if layout.kind == "spectrum" else min(_WIDTH, max(200, 30 * len(own)))
    panel = Panel(f"The weight of each column in {series.title}", width, 110)
    y = panel.y_axis(0, own.max(), "Weight", percent_text, 4)
    if layout.kind == "spectrum":
        kept = _spectrum(panel, layout, y(own), series.colour)
        order, own = order[kept], own[kept]
    else:
        _bars(panel, layout, own, y(own), [view.column_name(at) for at in order], series.colour)
    rows = [(view.analysis.columns[at], weight) for at, weight in zip(order, own.tolist(), strict=True)]
    return Figure(f"factor {series.at} profile", [panel], ["column", "weight"], rows)


def _bars(
    panel: Panel, layout: ColumnLayout, weights: Floats, tops: Floats, names: list[str], colour: str
) -> None:
    step, start, colours = panel.plot_width / len(weights), 0, list[str]()
    panel.top += 24 * bool(layout.classes)
    for at, (name, run) in enumerate(groupby(layout.classes)):
        count, own = len(list(run)), _CLASSES.get(name, FACTOR_COLOURS[at % len(FACTOR_COLOURS)])
        panel.add("rect", x=start * step + 1, y=-15, width=count * step - 2, height=7, fill=own)
        panel.text((start + count / 2) * step, -20, name, fill=INK, font_weight="bold")
        start, colours = start + count, colours + [own] * count
    for at in np.flatnonzero(tops < panel.plot_height - 0.05).tolist():
        box = {"x": (at + 0.15) * step, "y": tops[at], "width": 0.7 * step}
        tip = f"{label(names[at], 80)}: {weights[at]:.2%}"
        fill = colours[at] if colours else colour
        panel.add("rect", **box, height=panel.plot_height - tops[at], fill=fill, tip=tip)
    if len(weights) <= MAX_BARS:
        texts = layout.labels if layout.classes else names
        panel.x_axis([Tick((at + 0.5) * step, label(text, 20)) for at, text in enumerate(texts)], names=True)


def _spectrum(panel: Panel, layout: ColumnLayout, y: Floats, colour: str) -> Indices:
    """Returns the points that were drawn: of those on one pixel, the highest and the lowest."""
    first, last = layout.positions[[0, -1]]
    x, kept = panel.plot_width * (layout.positions - first) / (last - first), np.arange(len(y))
    if len(y) > 2 * panel.plot_width:
        by_pixel = np.lexsort((y, x.round()))
        starts = np.flatnonzero(np.diff(x.round()[by_pixel], prepend=-1))
        kept = np.union1d(by_pixel[starts], by_pixel[starts - 1])
    panel.line(polyline(x[kept], y[kept]), colour, 1.5, stroke_linejoin="round")
    low, high = sorted((first, last))
    marks = [mark for mark in round_values(low, high, 10) if low <= mark <= high]
    ticks = [Tick(panel.plot_width * (mark - first) / (last - first), number_text(mark)) for mark in marks]
    panel.x_axis(ticks, layout.unit)
    return kept


def _as_mutations(columns: Sequence[str]) -> ColumnLayout | None:
    """Substitutions, indels or doublets, in the catalogues' order whatever the file's."""
    if not 12 <= len(columns) <= 1536:
        return None
    types = [_mutation_type(name, key) for name, key in zip(columns, keys_of(columns)[0], strict=True)]
    known = [each for each in types if each is not None]
    if len(known) < len(columns):
        return None
    ranks = {name: at for at, name in enumerate(_CLASSES)}
    order = sorted(range(len(known)), key=lambda at: (ranks.get(known[at][0], -1), known[at]))
    classes, labels = zip(*(known[at] for at in order), strict=True)
    return ColumnLayout("mutations", np.array(order), labels, classes)


def _mutation_type(name: str, key: str) -> tuple[str, str] | None:
    """Its class, and what tells it from the others in that class."""
    if found := _SUBSTITUTION.fullmatch(key):
        return f"{found[2]}>{found[3]}".upper(), (found[1] + found[2] + found[4]).upper()
    if found := _INDEL.fullmatch(key):
        size, kind, of, count = (each.replace("5", "5+") for each in found.groups())
        if of == "m":
            return "Microhomology", f"{size}:{count}"
        return f"{kind.title()} {size if of == 'r' else of.upper()}", count
    return (f"{found[1]}>", found[2]) if (found := _DOUBLET.fullmatch(name)) else None


def _as_spectrum(columns: Sequence[str], weights: Floats) -> ColumnLayout | None:
    """Names that rise or fall in number. Genes are numbered too, so a unit, decimals or a smooth curve must
    show that the order means something.
    """
    if len(columns) < _MIN_POINTS or not (first := _NUMBERED.fullmatch(columns[0])):
        return None
    found = [_NUMBERED.fullmatch(name) for name in columns]
    numbers = [float(each[2]) for each in found if each and (each[1], each[3]) == (first[1], first[3])]
    if len(numbers) < len(columns) or {int(np.sign(b - a)) for a, b in pairwise(numbers)} not in ({1}, {-1}):
        return None
    unit = f"{first[1]} {first[3]}".strip(" _.-:")
    centred = weights - weights.mean(axis=0)
    smooth = (centred[1:] * centred[:-1]).sum() > _SMOOTH * (centred**2).sum()
    measured = _SPECTRAL_UNIT.search(unit) or (unit in ("", "X") and any(each % 1 for each in numbers))
    if not (smooth or measured):
        return None
    return ColumnLayout("spectrum", np.arange(len(columns)), positions=np.array(numbers), unit=unit)
