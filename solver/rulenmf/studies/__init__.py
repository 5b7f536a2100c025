"""Studies: one problem over a grid of settings, and the table that compares them."""

from typing import TYPE_CHECKING, Any

from rulenmf.options import Grid, StudyOptions
from rulenmf.studies.models import Assessment, Member, Setting, Summary
from rulenmf.studies.planning import plan
from rulenmf.studies.summary import summarize

if TYPE_CHECKING:
    from rulenmf.studies.assessment import assess

__all__ = [
    "Assessment",
    "Grid",
    "Member",
    "Setting",
    "StudyOptions",
    "Summary",
    "assess",
    "plan",
    "summarize",
]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that the API plans and summarizes without scikit-learn and Numba.
    if name == "assess":
        from rulenmf.studies.assessment import assess

        return assess
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
