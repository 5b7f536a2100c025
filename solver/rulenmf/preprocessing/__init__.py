"""From a table to the non-negative matrix X."""

from rulenmf.preprocessing.preparation import Preparation, Prepared, prepare

__all__ = ["Preparation", "Prepared", "prepare"]
