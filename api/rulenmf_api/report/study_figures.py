"""A study's figures."""

from collections.abc import Callable

import numpy as np

from rulenmf.core.arrays import Floats
from rulenmf.pipeline.checks import total
from rulenmf.results.model import KScore
from rulenmf.studies import Summary
from rulenmf_api.report.colours import FACTOR_COLOURS
from rulenmf_api.report.figures import k_curve
from rulenmf_api.report.svg import INK, MUTED, Figure, Panel, Tick, number_text, polyline, round_values

HIDDEN_CELLS = "Error on hidden cells"  # a row's `held_out_error`, which is not the measure of `k_curve`
_MAX_NUMBERED = 20
_ERRORS = ("representation_error", "description_error")


def trade_off(summary: Summary) -> Figure | None:
    """Each setting's two errors. A point bears the number of its row in the table."""
    cells = {
        at: (fit.mean, rules.mean, fit.sd or 0, rules.sd or 0)
        for at, row in enumerate(summary.rows)
        if (fit := row.representation_error) and (rules := row.description_error)
    }
    if not cells:
        return None
    across, up, across_sd, up_sd = np.array(list(cells.values())).T
    panel = Panel("Each setting's description error against its representation error", 370, 230, top=16)
    to_y = panel.y_axis((up - up_sd).min(), (up + up_sd).max(), "Description error (%)", number_text)
    to_x = _x_axis(panel, (across - across_sd).min(), (across + across_sd).max(), "Representation error (%)")
    x, y = to_x(across), to_y(up)
    if front := [list(cells).index(at) for at in summary.front if at in cells]:
        panel.line(polyline(x[front], y[front]), MUTED, stroke_dasharray="4 3")

    methods = np.array([summary.rows[at].method for at in cells])
    colours = dict(zip(dict.fromkeys(methods.tolist()), FACTOR_COLOURS, strict=False))
    half_widths, half_heights = to_x(across + across_sd) - x, y - to_y(up + up_sd)
    for method, colour in colours.items():
        own = methods == method
        bars = (
            f"M{left - width:.1f} {top:.1f}h{2 * width:.1f}M{left:.1f} {top - height:.1f}v{2 * height:.1f}"
            for left, top, width, height in zip(
                x[own], y[own], half_widths[own], half_heights[own], strict=True
            )
        )
        panel.line("".join(bars), colour, opacity=0.5)
        panel.dots(x[own], y[own], colour, 8)
    for at, left, top in zip(cells, x, y, strict=True):
        if len(cells) <= _MAX_NUMBERED or at in summary.front[:_MAX_NUMBERED]:
            panel.text(left + 5, top - 5, str(at + 1), None, fill=INK)
    panel.legend(colours.items())
    panel.right = max(panel.right, 22)
    rows = [(summary.rows[at].name, *numbers) for at, numbers in cells.items()]
    return Figure("trade-off", [panel], ["setting", *_ERRORS, *(f"{name}_sd" for name in _ERRORS)], rows)


def held_out_errors(summary: Summary) -> Figure | None:
    """The curve behind the suggested k. Release 0.1.0 stored none, and went by the table's hidden cells."""
    if summary.suggested_k is None:
        return None
    if summary.k_curve:
        return k_curve(summary.k_curve, total(summary.suggested_k))
    by_k = {total(row.k): row.held_out_error for row in summary.rows if not isinstance(row.k, str)}
    curve = [KScore(k=k, score=one.mean, standard_error=one.sd) for k in sorted(by_k) if (one := by_k[k])]
    return k_curve(curve, total(summary.suggested_k), measure=f"{HIDDEN_CELLS} (%)")


def _x_axis(panel: Panel, low: float, high: float, title: str) -> Callable[[Floats], Floats]:
    marks = round_values(low, high, 5)

    def place(values: Floats) -> Floats:
        return np.asarray(panel.plot_width * (values - marks[0]) / (marks[-1] - marks[0]))

    panel.x_axis([Tick(at, number_text(mark)) for at, mark in zip(place(marks), marks, strict=True)], title)
    return place
