"""The scikit-learn estimator."""

from rulenmf.estimator import old_pickles  # noqa: F401
from rulenmf.estimator.rule_nmf import RuleNMF

__all__ = ["RuleNMF"]
