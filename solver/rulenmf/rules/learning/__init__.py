"""Learns a rule for each fitted factor, and tests rules on held-out data. docs/verdicts.md has the method."""

from rulenmf.rules.learning.covariates import likely_unit, list_covariates, unit_codes, unit_warnings
from rulenmf.rules.learning.describing import FactorRule, as_rule_set, describe_factors
from rulenmf.rules.learning.held_out import Model
from rulenmf.rules.learning.significance import Verdict

__all__ = [
    "FactorRule",
    "Model",
    "Verdict",
    "as_rule_set",
    "describe_factors",
    "likely_unit",
    "list_covariates",
    "unit_codes",
    "unit_warnings",
]
