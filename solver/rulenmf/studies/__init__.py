"""Studies: one problem over a grid of settings, and the table that compares them."""

from rulenmf.studies.assessment import assess
from rulenmf.studies.models import Assessment, Member, Setting, Summary
from rulenmf.studies.planning import plan
from rulenmf.studies.summary import summarize

__all__ = ["Assessment", "Member", "Setting", "Summary", "assess", "plan", "summarize"]
