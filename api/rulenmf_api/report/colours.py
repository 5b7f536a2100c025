"""The report's colours: one for each factor, and the ramps of heat maps."""

from itertools import groupby

import numpy as np

from rulenmf.core.arrays import Floats, Indices
from rulenmf_api.report.svg import Panel

# The first seven are Okabe and Ito's, which stay apart for every eye.
FACTOR_COLOURS = (
    "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442", "#332288", "#999999",
    "#882255", "#99ddbb", "#663300", "#ffbbcc", "#556b00", "#bbaaee", "#222222", "#ddcc99", "#aa33bb",
    "#aacc33", "#cceeff",
)  # fmt: skip
# ColorBrewer's Blues and RdBu.
BLUES = ("#f7fbff", "#deebf7", "#c6dbef", "#9ecae1", "#6baed6", "#4292c6", "#2171b5", "#08519c", "#08306b")
BLUE_TO_RED = (
    "#053061", "#2166ac", "#4393c3", "#92c5de", "#d1e5f0", "#f7f7f7", "#fddbc7", "#f4a582", "#d6604d",
    "#b2182b", "#67001f",
)  # fmt: skip

Ramp = tuple[str, ...]


def shades(values: Floats, ramp: Ramp) -> Indices:
    """The position in the ramp of each value, from 0 to 1."""
    return np.asarray(np.clip(values * (len(ramp) - 1), 0, len(ramp) - 1).round(), dtype=np.intp)


def heat_map(panel: Panel, values: Floats, ramp: Ramp) -> None:
    """Fills the plot area, with a line for each row of `values`. Equal neighbours share a stroke."""
    paths = [""] * len(ramp)
    for y, line in enumerate(shades(values, ramp).tolist()):
        x = 0
        for shade, run in groupby(line):
            paths[shade] += f"M{x} {y}.5h{(length := len(list(run)))}"
            x += length
    scale = f"scale({panel.plot_width / values.shape[1]:.4f} {panel.plot_height / len(values):.4f})"
    for path, colour in zip(paths, ramp, strict=True):
        if path:
            panel.line(path, colour, transform=scale, shape_rendering="crispEdges")


def ramp_key(panel: Panel, ramp: Ramp, low: str, high: str) -> None:
    """The ramp with the values of its ends, below all that the panel holds so far."""
    left, top = (panel.plot_width - 10 * len(ramp)) / 2, panel.plot_height + panel.bottom
    for at, colour in enumerate(ramp):
        panel.add("rect", x=left + 10 * at, y=top, width=10, height=9, fill=colour)
    panel.text(left - 5, top + 9, low, "end")
    panel.text(left + 10 * len(ramp) + 5, top + 9, high, None)
    panel.bottom += 16
