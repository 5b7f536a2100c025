"""matplotlib, for the figures of a study: a figure in, an image for an `<img>` out."""

import io
import threading
import warnings
from base64 import b64encode
from collections.abc import Callable
from typing import Any, NamedTuple

from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rulenmf_api.report.svg import ACCENT, INK, MUTED

__all__ = ["ACCENT", "MUTED", "Image", "draw"]

PIXELS_PER_INCH = 96

_STYLE: dict[str, Any] = {
    "svg.fonttype": "none",  # the browser sets the text, so names in any script show
    "svg.hashsalt": "rulenmf",
    "text.parse_math": False,
    "font.size": 10,
    "font.sans-serif": ["DejaVu Sans", "Segoe UI", "Helvetica", "Arial"],
    "text.color": INK,
    "axes.labelcolor": INK,
    "axes.edgecolor": "#b9c4c8",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "xtick.color": MUTED,
    "ytick.color": MUTED,
    "grid.color": "#e6ebed",
}
# Styles are global in matplotlib, so threads take turns.
_lock = threading.Lock()


class Image(NamedTuple):
    """A `data:` URL, with its size in pixels."""

    source: str
    width: int
    height: int


def draw(width: float, height: float, paint: Callable[[Axes], None]) -> Image:
    """Sizes are in inches."""
    file = io.BytesIO()
    with _lock, style.context(["default", _STYLE]):
        # Its own font only measures the text, so it does not matter that it lacks a letter.
        warnings.filterwarnings("ignore", r"Glyph \d+ .*missing from font")
        figure = Figure(figsize=(width, height), layout="constrained")
        paint(figure.add_subplot())
        figure.savefig(file, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    source = "data:image/svg+xml;base64," + b64encode(file.getvalue()).decode()
    return Image(source, round(width * PIXELS_PER_INCH), round(height * PIXELS_PER_INCH))
