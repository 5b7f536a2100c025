"""The scikit-learn estimator."""

from rulenmf.estimator.rule_nmf import RuleNMF

__all__ = ["RuleNMF"]
