"""Every factor against every covariate, as a grid."""

from collections import defaultdict
from math import log10

import numpy as np

from rulenmf.results import sheet_words
from rulenmf.results.model import CLEAR, Association
from rulenmf_api.report.colours import BLUE_TO_RED
from rulenmf_api.report.svg import GRID, INK, Figure, Panel, label, number_text, text_width
from rulenmf_api.report.view import View

MAX_LINES = 40
_MAX_FACTORS = 24
_HEIGHT = 24  # of a line
_NUMBERS = (
    "factor",
    "covariate",
    "level",
    "baseline",
    "effect",
    "low",
    "high",
    "p_value",
    "q_value",
    "n_units",
)


def association_grid(view: View) -> Figure | None:
    """A line for each category or slope, the clearest first. Only a clear association has a colour."""
    lines, factors = _lines(view)
    if not lines:
        return None
    named = [_named(view, line[0]) for line in lines]
    titles = [label(view.series[at].title, 28) for at in factors]
    step = min(72, max(40, 680 // len(factors)))
    titles = titles if step >= 58 or "(" in "".join(titles) else [str(at) for at in factors]
    slanted, longest = (widest := max(map(text_width, titles))) > step - 2, 0.72 * widest
    margins = {
        "left": max(text_width(name) for name, _ in named) + 10,
        "top": 16 + (longest if slanted else 6),
    }
    panel = Panel("Each factor against each covariate", step * len(factors), _HEIGHT * len(lines), **margins)
    panel.right += (longest - step / 2) * slanted
    for at, title in enumerate(titles):
        panel.text((at + 0.5) * step, -7, title, None if slanted else "middle", angle=-45 * slanted, fill=INK)
    for y, (line, (name, per)) in enumerate(zip(lines, named, strict=True)):
        panel.text(-8, y * _HEIGHT + 16, name, "end", fill=INK)
        panel.line(f"M0 {(y + 1) * _HEIGHT}h{panel.plot_width}", GRID)
        for each in line:
            _cell(panel, view, each, per * each.effect, factors.index(each.factor) * step, y * _HEIGHT, step)
    rows = [[getattr(each, name) for name in _NUMBERS] for line in lines for each in line]
    return Figure("associations", [panel], _NUMBERS, rows)


def _lines(view: View) -> tuple[list[list[Association]], list[int]]:
    """Of too many lines or factors, those with the smallest p values. A covariate's lines stay together."""
    found = [each for each in view.result.associations if each.factor in view.series]
    found.sort(key=lambda each: each.p_value)
    best = list(dict.fromkeys(each.factor for each in found))[:_MAX_FACTORS]
    lines: defaultdict[tuple[str, str | None], list[Association]] = defaultdict(list)
    for each in found:
        if each.factor in best:
            lines[each.covariate, each.level].append(each)
    keys = list(lines)[:MAX_LINES]
    covariates = [covariate for covariate, _ in keys]
    keys.sort(key=lambda key: (covariates.index(key[0]), key[1] or ""))
    return [lines[key] for key in keys], [at for at in view.series if at in best]


def _named(view: View, first: Association) -> tuple[str, float]:
    """A line's name, and what its effects are multiplied by: a slope is given for a round, typical step."""
    if first.level is not None:
        return f"{label(first.covariate)}: {label(first.level, 20)} vs {label(first.baseline or '', 20)}", 1
    if first.per_year:
        return f"{label(first.covariate)}: per year", 1
    sample = view.result.variable_sample
    numbers = [
        each for each in (sample.values.get(first.covariate, []) if sample else []) if isinstance(each, float)
    ]
    spread = float(np.std(numbers)) if len(set(numbers)) > 2 else 1
    per = 10.0 ** round(log10(spread)) if 0 < spread < np.inf else 1
    return f"{label(first.covariate)}: per {number_text(per)}", per


def _cell(panel: Panel, view: View, found: Association, effect: float, x: int, y: int, width: int) -> None:
    points = f"{100 * effect:+z.{0 if abs(effect) >= 0.0095 else 1}f}".replace("-", "−")
    if found.q_value > CLEAR:
        panel.text(x + width / 2, y + 16, points, font_size=11)
        return
    tip = sheet_words.association(found, view.result.design)
    doubtful = found.compositional or bool(found.explained_by)
    strength = 1 if doubtful else 1 + int(np.searchsorted((0.03, 0.1, 0.3), abs(effect)))
    colour = BLUE_TO_RED[len(BLUE_TO_RED) // 2 + (strength if effect > 0 else -strength)]
    panel.add("rect", x=x + 1, y=y + 1, width=width - 2, height=_HEIGHT - 2, rx=3, fill=colour, tip=tip)
    look = {"fill": "white" if strength > 2 else INK, "font_weight": None if doubtful else "bold"}
    panel.text(x + width / 2, y + 16, f"({points})" if doubtful else points, pointer_events="none", **look)
