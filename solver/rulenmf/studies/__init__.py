"""Studies: one problem over a grid of settings, and the table that compares them."""

from rulenmf.options import Grid, StudyOptions
from rulenmf.studies.models import Assessment, Member, Setting, Summary

__all__ = ["Assessment", "Grid", "Member", "Setting", "StudyOptions", "Summary"]
