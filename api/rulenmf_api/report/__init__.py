"""A result as a page that people can read. Needs neither the web application nor a database."""

from typing import TYPE_CHECKING, Any, Final

from rulenmf.core import measures
from rulenmf.core.arrays import Floats
from rulenmf.results import plain_words
from rulenmf.results.model import FACTOR_MEASURES, Analysis, Factor, Result
from rulenmf.tables import LEFT_OUT_REASONS
from rulenmf_api.report.overlap import overlap_of
from rulenmf_api.report.templating import environment

if TYPE_CHECKING:
    from rulenmf_api.report.share_plots import SharePlot

__all__ = ["REPORT_ARRAYS", "render_report"]

REPORT_ARRAYS: Final = ("F", "G", "target", "shares")  # all that it reads; it needs no ids either

_templates = environment()


def render_report(analysis: Analysis, title: str) -> str:
    """One HTML file that holds its own styles and figures, and runs no script."""
    return _templates.get_template("saved_report.html").render(title=title, **report_context(analysis))


def report_context(analysis: Analysis) -> dict[str, Any]:
    """What `report.html` reads. Drawing takes a while, so a server calls this in a thread."""
    from rulenmf_api.report import figures  # matplotlib loads only once a report is wanted

    result, F, G = analysis.result, analysis.arrays["F"], analysis.arrays["G"]
    factors, symbols, k_was_chosen = result.factors, result.preparation.symbols, bool(result.k_curve)
    shares = analysis.arrays["shares"] if "shares" in analysis.arrays else measures.shares(F, G)
    left_out: dict[str, list[str]] = {}
    for column, reason in result.preparation.left_out.items():
        left_out.setdefault(LEFT_OUT_REASONS.get(reason, reason), []).append(column)
    is_mixture = result.solver.structure == "mixture"
    shown = {name for factor in factors for name in plain_words.figures(factor, is_mixture)}
    shown |= {"p_value" for factor in factors if factor.p_value is not None}
    context = {
        "result": result,
        "headline": plain_words.headline(factors, result.n_rows, len(G), k_was_chosen),
        "trust": plain_words.trust(
            factors, k_was_chosen, result.blocks.sample_rows if result.blocks else None
        ),
        "factor_measures": [name for name in FACTOR_MEASURES if name in shown],
        "is_mixture": is_mixture,
        "fit_measures": _fit_measures(result, is_mixture),
        "rules": {rule.name: rule for rule in result.rules},
        "left_out": left_out,
        "overlaps": [overlap for factor in factors if not is_mixture and (overlap := overlap_of(factor))],
        "colours": figures.COLOURS if 1 < result.k <= len(figures.COLOURS) else None,
        "mixtures": figures.mixtures(shares),
        "share_plots": [_share_plots(analysis, factor, shares) for factor in factors],
        "k_curve": figures.k_curve(result.k_curve, result.k),
        "convergence": figures.convergence(result.history),
        "G_map": None,
    }
    if result.k > 1:
        lines = figures.columns_to_show(F, G, factors, analysis.columns)
        names = [symbols.get(name, name) for name in map(analysis.columns.__getitem__, lines.positions)]
        context |= {"G_map": figures.columns_map(lines.contrasts, names), "columns_shown": len(names)}
    return context


def _fit_measures(result: Result, is_mixture: bool) -> list[str]:
    """Without those that are undefined, or that say nothing of this kind of fit."""
    metrics = result.metrics
    matters = {
        "representation_error": True,
        "plain_representation_error": metrics.plain_representation_error != metrics.representation_error,
        "description_error": not is_mixture,
        "correspondence": not is_mixture,
        "evidence": True,
        "coverage": any(map(plain_words.has_rule, result.factors)),
        "sparseness": True,
    }
    return [name for name in matters if matters[name] and getattr(metrics, name) is not None]


def _share_plots(analysis: Analysis, factor: Factor, shares: Floats) -> list["SharePlot"]:
    from rulenmf_api.report.share_plots import share_plot

    if (sample := analysis.result.variable_sample) is None or not plain_words.has_rule(factor):
        return []
    own, meets = shares[sample.rows, factor.index], analysis.arrays["target"][sample.rows, factor.index]
    sampled = [name for name in factor.variables if name in sample.values]  # their number is limited
    return [share_plot(name, sample.values[name], own, meets) for name in sampled]
