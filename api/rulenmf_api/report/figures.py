"""The curves of a fit: the held-out error by k, and the objective by iteration."""

from collections.abc import Callable, Sequence

import numpy as np

from rulenmf.core.arrays import Floats
from rulenmf.results.model import KScore, Step
from rulenmf_api.report.svg import ACCENT, INK, MUTED, Figure, Panel, Tick, polyline, round_values

_SIZE = 370, 170


def k_curve(
    curve: Sequence[KScore], chosen: int, others: Sequence[int] = (), measure: str = "Held-out error"
) -> Figure | None:
    """The held-out error at each k that was tried, if several were. A ring marks `others` that would do."""
    if len(curve) < 2:
        return None
    ks, scores, errors = np.array([(each.k, each.score, each.standard_error or 0) for each in curve]).T
    panel = Panel("The held-out error at each number of factors", *_SIZE, top=20)
    y = panel.y_axis((scores - errors).min(), (scores + errors).max(), measure, _digits)
    place = _counting_axis(panel, min(ks.min(), chosen), max(ks.max(), chosen), "Number of factors (k)")
    x, marked = place(ks), place(np.array([chosen]))[0]
    panel.line(f"M{marked:.1f} 0v{panel.plot_height}", MUTED, stroke_dasharray="4 3")
    panel.text(marked, -6, f"k = {chosen}", fill=INK, font_weight="bold")
    bars = zip(x, y(scores - errors), y(scores + errors), strict=True)
    panel.line("".join(f"M{at:.1f} {low:.1f}V{high:.1f}" for at, low, high in bars), ACCENT)
    panel.line(polyline(x, y(scores)), ACCENT, 1.5)
    for size, colour in ((14, ACCENT), (11, "white")):
        panel.dots(x[np.isin(ks, others)], y(scores)[np.isin(ks, others)], colour, size)
    panel.dots(x, y(scores), ACCENT, 6)
    rows = [(each.k, each.score, each.standard_error, each.stability) for each in curve]
    return Figure("number of factors", [panel], ["k", "held_out_error", "standard_error", "stability"], rows)


def convergence(history: Sequence[Step]) -> Figure | None:
    """The objective along the fit. None if it hardly moved, or no step was recorded."""
    rows = [(step.iteration, step.objective) for step in history]
    iterations, objectives = np.array(rows).reshape(-1, 2).T
    if not rows or np.ptp(objectives) <= 1e-6 * np.abs(objectives).max():
        return None
    panel = Panel("The objective at each iteration", *_SIZE)
    if objectives.max() > 100 * objectives.min() > 0:
        values, title = np.log10(objectives), "Objective (log₁₀)"
    else:
        values, title = objectives, "Objective"
    y = panel.y_axis(values.min(), values.max(), title, _digits)(values)
    x = _counting_axis(panel, iterations.min(), iterations.max(), "Iteration")(iterations)
    panel.line(polyline(x, y), ACCENT, 2, stroke_linejoin="round")
    panel.dots(x[-1:], y[-1:], ACCENT, 7)
    return Figure("convergence", [panel], ["iteration", "objective"], rows)


def _counting_axis(panel: Panel, low: float, high: float, title: str) -> Callable[[Floats], Floats]:
    def place(values: Floats) -> Floats:
        return 14 + (panel.plot_width - 28) * (values - low) / (high - low or 1)

    marks = round_values(low, high, int(np.clip(high - low, 1, 10)))
    marks = marks[(marks >= low) & (marks <= high) & (marks % 1 == 0)]
    panel.x_axis([Tick(at, f"{mark:,.0f}") for at, mark in zip(place(marks), marks, strict=True)], title)
    return place


def _digits(value: float) -> str:
    """Enough of them to tell close levels apart."""
    return f"{value:z,.8g}"
