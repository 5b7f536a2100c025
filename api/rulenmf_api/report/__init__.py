"""A result as a page that people can read. Needs neither the web application nor a database."""

from typing import Any

from rulenmf.results.model import FACTOR_MEASURES, Analysis
from rulenmf_api.report.overlap import overlap_of
from rulenmf_api.report.templating import environment

__all__ = ["render_report"]

_templates = environment()


def render_report(analysis: Analysis, title: str) -> str:
    """One HTML file that holds its own styles and figures, and runs no script."""
    return _templates.get_template("saved_report.html").render(title=title, **report_context(analysis))


def report_context(analysis: Analysis) -> dict[str, Any]:
    """What `report.html` reads. Drawing takes a while, so a server calls this in a thread."""
    from rulenmf_api.report import figures  # matplotlib loads only once a report is wanted

    result, F, G = analysis.result, analysis.arrays["F"], analysis.arrays["G"]
    attributes = figures.attributes_to_show(F, G)
    left_out: dict[str, list[str]] = {}
    for column, reason in result.preparation.left_out.items():
        left_out.setdefault(reason, []).append(column)
    defined = {name for factor in result.factors for name, value in factor if value is not None}
    return {
        "factor_measures": [name for name, each in FACTOR_MEASURES.items() if each.shown and name in defined],
        "result": result,
        "rules": {rule.name: rule for rule in result.rules},
        "left_out": left_out,
        "overlaps": [overlap for factor in result.factors if (overlap := overlap_of(factor))],
        "F_map": figures.rows_map(F),
        "G_map": figures.attributes_map(attributes, analysis.columns),
        "attributes_shown": len(attributes.positions),
        "convergence": figures.convergence(result.history),
    }
