"""A study's figures."""

from itertools import cycle

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from rulenmf.options import FactorCount
from rulenmf.options.methods import METHODS
from rulenmf.studies import Summary
from rulenmf_api.report.drawing import ACCENT, MUTED, Image, draw
from rulenmf_api.report.figures import k_curve

_MAX_NUMBERED = 20
# Okabe and Ito's colours, and a shape each, so that methods stay apart for every eye.
_COLOURS = ("#555555", "#0072b2", "#d55e00", "#cc79a7", "#009e73", "#e69f00", "#56b4e9")
_MARKERS = "soD^Pv*X<"


def trade_off(summary: Summary) -> Image | None:
    """Each setting's two errors. A point bears the number of its row in the table."""
    points = {
        at: (row.representation_error, row.description_error)
        for at, row in enumerate(summary.rows)
        if row.representation_error and row.description_error
    }
    if not points:
        return None

    def paint(axes: Axes) -> None:
        front = [points[at] for at in summary.front if at in points]
        axes.plot([x.mean for x, _ in front], [y.mean for _, y in front], "--", color=MUTED, linewidth=1)
        for method, colour, marker in zip(METHODS, cycle(_COLOURS), cycle(_MARKERS)):
            if own := [point for at, point in points.items() if summary.rows[at].method == method]:
                means = [[spread.mean for spread in side] for side in zip(*own, strict=True)]
                x_sd, y_sd = ([spread.sd or 0 for spread in side] for side in zip(*own, strict=True))
                axes.errorbar(means[0], means[1], y_sd, x_sd, "none", ecolor=colour, alpha=0.4)
                axes.plot(*means, marker, color=colour, label=method)
        for at, (x, y) in points.items():
            if len(points) <= _MAX_NUMBERED or at in summary.front[:_MAX_NUMBERED]:
                axes.annotate(str(at + 1), (x.mean, y.mean), (5, 5), textcoords="offset points", fontsize=9)
        axes.set(xlabel="Representation error (%)", ylabel="Description error (%)")
        axes.margins(0.08)
        axes.grid()
        axes.figure.legend(loc="outside upper center", ncols=4, frameon=False, handletextpad=0.1)

    return draw(4.9, 4, paint)


def held_out_errors(summary: Summary) -> Image | None:
    """The curve behind the suggested k. Release 0.1.0 stored none, and went by the table's held-out error."""
    if summary.k_curve and summary.suggested_k is not None:
        return k_curve(summary.k_curve, _total(summary.suggested_k))
    by_k = {
        _total(row.k): row.held_out_error for row in summary.rows if row.held_out_error and row.k != "auto"
    }
    if len(by_k) < 2:
        return None
    ks = sorted(by_k)

    def paint(axes: Axes) -> None:
        axes.errorbar(ks, [by_k[k].mean for k in ks], [by_k[k].sd or 0 for k in ks], fmt="o-", color=ACCENT)
        if summary.suggested_k is not None:
            axes.axvline(_total(summary.suggested_k), linestyle="--", color=MUTED, linewidth=1)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.set(xlabel="Number of factors (k)", ylabel="Error on hidden cells (%)")
        axes.grid(axis="y")

    return draw(4.9, 4, paint)


def _total(k: FactorCount) -> int:
    return sum(k.values()) if isinstance(k, dict) else k
