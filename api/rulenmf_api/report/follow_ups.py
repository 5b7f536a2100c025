"""The reports of a validation and of a comparison."""

from typing import Any

from rulenmf.results import record, validation
from rulenmf.results.comparison import RULE_CHANGES, Comparison
from rulenmf.results.validation import Validation
from rulenmf_api.report.templating import environment

# What validation.html and comparison.html read, besides their document.
WORDS: dict[str, Any] = {"words": validation, "facts": record.facts, "RULE_CHANGES": RULE_CHANGES}

_templates = environment()


def render_validation(found: Validation, title: str) -> str:
    """One HTML file that needs no other."""
    return _saved("validation", title, validation=found)


def render_comparison(found: Comparison, earlier: str, later: str) -> str:
    """Likewise. `earlier` and `later` are the jobs' titles."""
    return _saved("comparison", f"{later} against {earlier}", comparison=found, titles=(earlier, later))


def _saved(kind: str, title: str, **context: Any) -> str:
    return _templates.get_template("saved_report.html").render(
        kind=kind, title=title, ids=True, **context, **WORDS
    )
