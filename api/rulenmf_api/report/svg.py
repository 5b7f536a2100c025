"""Figures as SVG, written directly. The same markup stands in the page and in a file of its own.

It has no style sheet and no `style` attribute, which the pages' content security policy would refuse.
"""

import csv
import io
from base64 import b64encode
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from html import escape
from math import ceil, floor, log10
from typing import Any, NamedTuple

import numpy as np
from markupsafe import Markup

from rulenmf.core.arrays import Floats
from rulenmf.results.export.text import spreadsheet_text

INK, MUTED, ACCENT, GRID, PALE = "#1c2a30", "#55656c", "#0b6670", "#e3e9eb", "#aab5ba"
FONT_SIZE = 12
WIDE = 900  # pixels: a figure across the page, which is still legible when shrunk onto paper
_ROOT = f'font-family="Helvetica, Arial, sans-serif" font-size="{FONT_SIZE}" fill="{MUTED}"'


class Tick(NamedTuple):
    """`at` is in pixels from the left."""

    at: float
    text: str


class Panel:
    """One drawing. Coordinates are pixels from the top left of its plot area, which the margins surround."""

    def __init__(self, alt: str, width: float, height: float, *, left: float = 54, top: float = 10) -> None:
        self.alt, self.plot_width, self.plot_height = alt, width, height
        self.left, self.top, self.right, self.bottom = left, top, 10.0, 8.0
        self._parts: list[str] = []

    @property
    def width(self) -> int:
        return ceil(self.left + self.plot_width + self.right)

    @property
    def height(self) -> int:
        return ceil(self.top + self.plot_height + self.bottom)

    def add(self, tag: str, content: str = "", *, tip: str = "", **attributes: Any) -> None:
        """An element. `tip` shows when the pointer rests on it. Every value is escaped."""
        listed = "".join(
            f' {name.strip("_").replace("_", "-")}="{escape(_plain(value))}"'
            for name, value in attributes.items()
            if value is not None
        )
        inside = _text(content) + (f"<title>{_text(tip)}</title>" if tip else "")
        self._parts.append(f"<{tag}{listed}>{inside}</{tag}>" if inside else f"<{tag}{listed}/>")

    def text(self, x: float, y: float, text: str, anchor: str | None = "middle", **attributes: Any) -> None:
        """`angle`, in degrees, turns it about its anchor."""
        angle = attributes.pop("angle", 0)
        place = {"transform": f"translate({x:.1f} {y:.1f})rotate({angle})"} if angle else {"x": x, "y": y}
        self.add("text", text, **place, text_anchor=anchor, **attributes)

    def line(self, path: str, colour: str, width: float = 1, **attributes: Any) -> None:
        self.add("path", d=path, fill="none", stroke=colour, stroke_width=width, **attributes)

    def dots(self, x: Floats, y: Floats, colour: str, size: float, **attributes: Any) -> None:
        """A line of no length is drawn as its round cap. Dots on the same pixel are drawn once."""
        points = dict.fromkeys(zip(x.round().tolist(), y.round().tolist(), strict=True))
        path = "".join(f"M{across:.0f} {down:.0f}h0" for across, down in points)
        self.line(path, colour, size, stroke_linecap="round", **attributes)

    def heading(self, text: str, colour: str | None = None) -> None:
        """Above the plot area, after a square of the colour."""
        self.top += 18
        if colour:
            self.add("rect", x=0, y=4 - self.top, width=10, height=10, rx=2, fill=colour)
        text = label(text, int(self.plot_width / 7))
        self.text(15 if colour else 0, 13 - self.top, text, None, fill=INK, font_weight="bold")

    def legend(self, entries: Iterable[tuple[str, str]]) -> None:
        """Each (text, colour), in as many lines above the plot area as they need."""
        x, line, placed = 0.0, 0, []
        for text, colour in entries:
            width = text_width(text) + 28
            if x and x + width > self.plot_width + 14:
                x, line = 0, line + 1
            placed.append((x, line, text, colour))
            x += width
        self.top += 17 * (line + 1)
        for x, line, text, colour in placed:
            y = 4 - self.top + 17 * line
            self.add("rect", x=x, y=y, width=10, height=10, rx=2, fill=colour)
            self.text(x + 14, y + 9, text, None, fill=INK)

    def y_axis(
        self, low: float, high: float, title: str, style: Callable[[float], str], most: int = 5
    ) -> Callable[[Any], Any]:
        """Grid lines at round values that span the range. Returns the map from values to pixels."""
        levels = round_values(low, high, most)
        texts = list(map(style, levels))

        def place(values: Any) -> Any:
            return self.plot_height * (levels[-1] - values) / (levels[-1] - levels[0])

        self.line("".join(f"M0 {place(level):.1f}h{self.plot_width:.0f}" for level in levels), GRID)
        for level, text in zip(levels, texts, strict=True):
            self.text(-5, place(level) + 4, text, "end")
        self.left = max(self.left, max(map(text_width, texts)) + 24)
        self.text(12 - self.left, self.plot_height / 2, title, angle=-90)
        return place

    def x_axis(self, ticks: Sequence[Tick], title: str = "", *, names: bool = False) -> None:
        """Numbers that would touch are dropped. `names` are all kept, and slanted or upright if need be."""
        longest = max((text_width(tick.text) for tick in ticks), default=0)
        step = self.plot_width / max(len(ticks), 1)
        angle = 0 if not names or longest + 4 <= step else -45 if step >= 18 else -90
        size = min(FONT_SIZE, step + 0.5) if angle == -90 else None
        for tick in ticks if names else _with_room(ticks):
            x, y = (tick.at + (size or 8) / 3, 7 + 4 * (angle == -45)) if angle else (tick.at, 15)
            anchor = "end" if angle else "middle"
            self.text(x, self.plot_height + y, tick.text, anchor, angle=angle, font_size=size)
        slant = 0.72 if angle == -45 else (size or 0) / FONT_SIZE
        self.bottom = 14 + longest * slant if angle else 20
        if angle == -45:
            self.left = max(self.left, *(slant * text_width(tick.text) - tick.at for tick in ticks))
        elif ticks and not angle:
            self.right = max(self.right, *(t.at + text_width(t.text) / 2 - self.plot_width for t in ticks))
        if title:
            self.bottom += 17
            middle, title = self.plot_width / 2, label(title, int(self.plot_width / 5.2))
            self.text(middle, self.plot_height + self.bottom - 6, title, fill=INK)

    def markup(self, place: str = "") -> Markup:
        box = f"{-self.left:.0f} {-self.top:.0f} {self.width} {self.height}"
        size = f'width="{self.width}" height="{self.height}"'
        alt = escape(label(self.alt, 200))
        start = f'<svg {place}viewBox="{box}" {size} {_ROOT} role="img" aria-label="{alt}">'
        return Markup(f"{start}{''.join(self._parts)}</svg>")


@dataclass(frozen=True, eq=False)
class Figure:
    """Panels that belong together, and the numbers that they show. `name` is that of its files."""

    name: str
    panels: Sequence[Panel]
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]

    @property
    def _grid(self) -> tuple[int, int, int]:
        """In a file: the panels in a line, and the width and height of each one's place."""
        width, height = max(one.width for one in self.panels), max(one.height for one in self.panels)
        return max(1, min(len(self.panels), 1200 // width)), width, height

    @property
    def width(self) -> int:
        return self._grid[0] * self._grid[1]

    @property
    def height(self) -> int:
        return ceil(len(self.panels) / self._grid[0]) * self._grid[2]

    @property
    def source(self) -> str:
        """The SVG file, as a `data:` URL."""
        across, width, height = self._grid
        panels = "".join(
            panel.markup(f'x="{at % across * width}" y="{at // across * height}" ')
            for at, panel in enumerate(self.panels)
        )
        size = f'width="{self.width}" height="{self.height}" viewBox="0 0 {self.width} {self.height}"'
        return _data_url("image/svg+xml", f'<svg xmlns="http://www.w3.org/2000/svg" {size}>{panels}</svg>')

    @property
    def numbers(self) -> str:
        """The CSV file, as a `data:` URL."""
        file = io.StringIO()
        writer = csv.writer(file, lineterminator="\n")
        writer.writerows([_cell(value) for value in row] for row in (self.header, *self.rows))
        return _data_url("text/csv;charset=utf-8", file.getvalue())


def round_values(low: float, high: float, most: int) -> Floats:
    """Multiples of 1, 2 or 5 times a power of ten that span the range, in about `most` steps."""
    span = (high / 2 - low / 2) or abs(high) / 2 or 0.5  # halved, so that it cannot overflow
    least = max(span / most * 2, abs(high) * 1e-12, 1e-300)
    step = next(
        size for times in (1, 2, 5, 10) if (size := times * 10.0 ** floor(log10(least))) >= least * 0.999
    )
    first = floor(low / step + 1e-6)
    return np.arange(first, max(ceil(high / step - 1e-6), first + 1) + 1, dtype=np.float64) * step


def polyline(x: Floats, y: Floats) -> str:
    """The path through these points."""
    return "M" + "L".join(f"{across:.1f} {down:.1f}" for across, down in zip(x, y, strict=True))


def label(text: str, most: int = 24) -> str:
    """A user's text on one short line, without the characters that XML refuses. Both ends are kept."""
    if len(text) > most:
        text = f"{text[: most // 2]}…{text[-(most // 2 - 1) :]}"
    return text if text.isprintable() else "".join(each if each.isprintable() else " " for each in text)


def text_width(text: str) -> float:
    """An estimate, in pixels, that errs on the wide side."""
    return FONT_SIZE * sum(1 if each > "\u2e7f" else 0.72 if each.isupper() else 0.57 for each in text)


def number_text(value: float) -> str:
    return f"{value:z,.0f}" if 1000 <= abs(value) < 1e7 else f"{value:z.4g}"


def percent_text(share: float) -> str:
    return f"{number_text(100 * share)}%"


def _with_room(ticks: Iterable[Tick]) -> list[Tick]:
    """Without those whose text would touch an earlier one's."""
    kept: list[Tick] = []
    for tick in ticks:
        if all(abs(tick.at - other.at) > text_width(tick.text + other.text) / 2 + 5 for other in kept):
            kept.append(tick)
    return kept


def _text(text: str) -> str:
    return escape(label(text, 400), quote=False)


def _plain(value: Any) -> str:
    return f"{value:.2f}".rstrip("0").rstrip(".") if isinstance(value, float) else str(value)


def _cell(value: Any) -> Any:
    if isinstance(value, float | np.floating):
        return f"{value:.6g}"
    return spreadsheet_text(value) if isinstance(value, str) else value


def _data_url(media_type: str, content: str) -> str:
    return f"data:{media_type};base64,{b64encode(content.encode(errors='replace')).decode()}"
