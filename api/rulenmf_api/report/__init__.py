"""A result as a page that people can read. Needs neither the web application nor a database."""

from typing import Any, Final

from rulenmf.results import known_words, plain_words, sheet_words
from rulenmf.results.methods import methods
from rulenmf.results.model import FACTOR_MEASURES, Analysis, Result
from rulenmf.results.record import facts
from rulenmf.tables import LEFT_OUT_REASONS
from rulenmf_api.report import figures, profiles, rows
from rulenmf_api.report.amounts import amounts
from rulenmf_api.report.anonymous import without_ids
from rulenmf_api.report.association_grid import association_grid
from rulenmf_api.report.columns import columns_map
from rulenmf_api.report.covariates import SampledRows
from rulenmf_api.report.mixtures import mixtures
from rulenmf_api.report.overlap import overlap_of
from rulenmf_api.report.templating import environment
from rulenmf_api.report.view import View

__all__ = ["REPORT_ARRAYS", "render_report", "report_context"]

# All that it reads.
REPORT_ARRAYS: Final = ("F", "G", "target", "shares", "amounts", "amounts_low", "amounts_high", "row_fit")
_LEADING = 4  # associations that open the report

_templates = environment()


def render_report(analysis: Analysis, title: str, *, ids: bool = True) -> str:
    """One HTML file that holds its own styles and figures, and runs no script. With `ids` it names rows."""
    context = report_context(analysis if ids else without_ids(analysis))
    return _templates.get_template("saved_report.html").render(kind="report", title=title, ids=ids, **context)


def report_context(analysis: Analysis, *, row: str | None = None, covariate: str = "") -> dict[str, Any]:
    """What `report.html` reads. Drawing takes a while, so a server calls this in a thread.

    A page that can ask again gives the text of a `row` to look up, and a `covariate` to draw in full.
    """
    view, result = View(analysis), analysis.result
    sampled = SampledRows(view)
    return {
        "result": result,
        "view": view,
        "asked": None if row is None else {"row": row, "covariate": covariate},
        **_words(view),
        **_factors(view, sampled),
        "mixtures": mixtures(view),
        "amounts": amounts(view),
        "every_row": rows.every_row(view),
        "worst_rows": rows.worst_rows(view),
        "found_rows": rows.find_rows(view, row) if row else [],
        "grid": association_grid(view),
        "by_covariate": sampled.by_covariate(covariate),
        "embedding": sampled.on_embedding(),
        "n_sampled": len(sampled),
        "G_map": columns_map(view),
        "k_curve": figures.k_curve(
            result.k_curve, result.k, [k for choice in result.choices for k in choice.alternatives]
        ),
        "convergence": figures.convergence(result.history),
    }


def _words(view: View) -> dict[str, Any]:
    result = view.result
    factors, k_was_chosen = sorted(view.factors, key=lambda factor: factor.index), bool(result.k_curve)
    is_mixture = result.solver.structure == "mixture" or view.is_attribution
    left_out: dict[str, list[str]] = {}
    for column, reason in result.preparation.left_out.items():
        left_out.setdefault(LEFT_OUT_REASONS.get(reason, reason), []).append(column)
    shown = {name for factor in factors for name in plain_words.figures(factor, is_mixture)}
    shown |= {"p_value" for factor in factors if factor.p_value is not None}
    return {
        "headline": _headline(result),
        "trust": plain_words.trust(
            factors, k_was_chosen, result.blocks.sample_rows if result.blocks else None
        ),
        "leading": sheet_words.leading(result.associations, _LEADING),
        "nothing_explained": sheet_words.nothing_explained(result.associations, factors, result.design),
        "factor_measures": [name for name in FACTOR_MEASURES if name in shown],
        "is_mixture": is_mixture,
        "fit_measures": _fit_measures(result, is_mixture),
        "rules": {rule.name: rule for rule in result.rules},
        "left_out": left_out,
        "record": facts(result.record) if result.record else [],
        "methods": methods(result),
        "overlaps": [overlap for factor in factors if not is_mixture and (overlap := overlap_of(factor))],
    }


def _headline(result: Result) -> str:
    if result.reference and result.reference.fixed:
        return known_words.attribution_headline(result.factors, result.reference, result.n_rows)
    n_columns = len(result.preparation.columns)
    return plain_words.headline(result.factors, result.n_rows, n_columns, bool(result.k_curve))


def _factors(view: View, sampled: SampledRows) -> dict[str, Any]:
    """What each factor's card shows, by factor."""
    weights = profiles.weights_of(view)
    layout = profiles.layout_of(view.analysis.columns, weights)
    return {
        "profile_kind": layout and layout.kind,
        "profile_shrinks": layout is not None and layout.reads_when_small,
        "profiles": {
            at: layout and profiles.profile(view, layout, weights, one) for at, one in view.series.items()
        },
        "rule_plots": {factor.index: sampled.of_rule(factor) for factor in view.factors},
        "top_rows": {at: rows.top_rows(view, at) for at in view.series},
    }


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
