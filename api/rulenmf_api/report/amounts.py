"""An attribution of a few rows, such as one patient's mutations: each profile's amount, with its interval."""

from rulenmf_api.report import rows, wording
from rulenmf_api.report.svg import (
    GRID,
    INK,
    Figure,
    Panel,
    Tick,
    label,
    number_text,
    round_values,
    text_width,
)
from rulenmf_api.report.view import View

MAX_ROWS = 6
_WIDTH, _LINE = 300, 20


def amounts(view: View) -> Figure | None:
    """None for a cohort, whose rows are listed instead."""
    if "amounts" not in view.analysis.arrays or len(view.shares) > MAX_ROWS:
        return None
    if not (found := [row for row in rows.every_row(view) if row.parts]):
        return None
    numbers = [
        [row.name, view.series[part.factor].title, *part.amount, part.share]
        for row in found
        for part in row.parts
        if part.amount
    ]
    header = ["row", "profile", "amount", "low", "high", "share"]
    return Figure("amounts", [_bars(view, row) for row in found], header, numbers)


def _bars(view: View, row: rows.Row) -> Panel:
    bars = [(part.factor, *part.amount) for part in row.parts if part.amount]
    names = [label(view.series[factor].title, 22) for factor, *_ in bars]
    left = max(map(text_width, names)) + 8
    panel = Panel(f"The amount of each profile in {row.name}", _WIDTH, _LINE * len(bars), left=left)
    panel.heading(row.name)
    marks = round_values(0, max(max(ends) for _, *ends in bars), 5)
    scale = _WIDTH / marks[-1]
    panel.line("".join(f"M{mark * scale:.1f} 0v{panel.plot_height}" for mark in marks), GRID)
    panel.x_axis([Tick(mark * scale, number_text(mark)) for mark in marks], "Amount, with its 95% interval")
    for at, (name, (factor, amount, low, high)) in enumerate(zip(names, bars, strict=True)):
        y, tip = (at + 0.5) * _LINE, f"{name}: {wording.amount(amount)}"
        panel.text(-6, y + 4, name, "end", fill=INK)
        panel.add("rect", y=y - 7, width=amount * scale, height=14, fill=view.series[factor].colour, tip=tip)
        panel.line(f"M{low * scale:.1f} {y - 3}v6m0 -3H{high * scale:.1f}m0 -3v6", INK, 1.2)
    return panel
