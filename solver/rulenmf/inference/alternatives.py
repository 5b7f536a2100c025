"""What else would explain a factor: other covariates that pick its rule's rows, and technical columns."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy.special import fdtrc

from rulenmf.core.arrays import Floats, Indices, Mask
from rulenmf.core.progress import pulse
from rulenmf.errors import numbered, quoted
from rulenmf.inference.associations import Covariate, associations_of
from rulenmf.inference.design import StudyDesign
from rulenmf.inference.learning import SEARCH_BINS, explained
from rulenmf.inference.linear import Partition, squares
from rulenmf.inference.significance import LEVEL, MAX_ROWS
from rulenmf.inference.units import TECHNICAL_NAME, codes_of
from rulenmf.results.model import CLEAR, Alternative
from rulenmf.rules.language.printer import show
from rulenmf.rules.language.tree import rows_where
from rulenmf.rules.learning.search import LearnedRule, learn_rule
from rulenmf.rules.learning.variables import Predictor, Variable, binned
from rulenmf.rules.scope import Scope

_ALIKE, _SAME = 0.5, 0.8  # R² between the rows of two conditions
_MOST = 5  # alternatives for one factor
_BATCH_EXPLAINS = 0.2  # of the variance of a factor's share


class Alternatives:
    """Finds the covariates that the data cannot tell from those of a rule."""

    def __init__(self, scope: Scope, predictors: Sequence[Predictor], design: StudyDesign) -> None:
        self.scope, self.predictors, self.design = scope, predictors, design
        self.rows = np.arange(0, scope.n_rows, 1 + scope.n_rows // MAX_ROWS)
        self._variable = cache(partial(binned, scope=scope, rows=self.rows, max_bins=SEARCH_BINS))

    def of(self, rule: LearnedRule, shares: Floats, factor: int) -> list[Alternative]:
        """Those whose condition picks nearly the same rows, or so alike that the rule adds nothing to it."""
        own, best = rows_where(rule.tree, self.scope), {}
        for at, replaced in enumerate(rule.terms):
            for predictor, other in self._substitutes(rule, at):
                rows = rows_where(other.tree, self.scope)
                likeness = explained(own.astype(float), rows.astype(float))
                if likeness >= _SAME or (likeness >= _ALIKE and not self._adds(own, rows, shares, factor)):
                    best[likeness, predictor.column] = Alternative(
                        covariate=predictor.column,
                        instead_of=replaced.column,
                        description=show(other.tree, self.scope),
                        agreement=float(np.mean(rows == own)),
                    )
        once = {best[key].covariate: best[key] for key in sorted(best)}
        return sorted(once.values(), key=lambda one: -one.agreement)[:_MOST]

    def _substitutes(self, rule: LearnedRule, at: int) -> Iterator[tuple[Predictor, LearnedRule]]:
        """The rule with one condition swapped for its best imitation by each other covariate."""
        inside = rows_where(rule.conditions[at], self.scope)[self.rows].astype(float)
        read = {one.column for one in rule.terms}
        for predictor in self.predictors:
            pulse()
            if predictor.column in read or _most_explained(self._variable(predictor), inside) < _ALIKE:
                continue
            # Unlike shares, the rows to imitate are free of noise, so no threshold is worth rounding.
            found = learn_rule(
                [self._variable(predictor)], inside, n_terms=1, n_effective=1e6, max_conditions=1
            )
            if found is not None:
                conditions = [*rule.conditions[:at], *found.conditions, *rule.conditions[at + 1 :]]
                yield predictor, rule._replace(conditions=conditions)

    def _adds(self, own: Mask, other: Mask, shares: Floats, factor: int) -> bool:
        """Whether the factor is still higher in the rule's `own` rows, allowing for the `other` rows."""
        design = replace(self.design, adjust=np.column_stack([self.design.adjust, other]))
        found = associations_of(shares, Covariate("rule", own.astype(float), ["no", "yes"]), design)
        return any(one.effect > 0 and one.p_value <= CLEAR for one in found if one.factor == factor)


def _most_explained(variable: Variable, inside: Floats) -> float:
    """The R² of the bins' means, which no condition on the variable can exceed."""
    counts, sums = np.bincount(variable.codes), np.bincount(variable.codes, inside - inside.mean())
    return float((sums**2 / np.maximum(counts, 1)).sum() / max(len(inside) * inside.var(), 1e-300))


def batch_advice(shares: Floats, scope: Scope, covariates: Sequence[str]) -> list[str]:
    """For a job with no `batch_column`: a warning if a column that looks technical explains some factors."""
    parts = {
        name: _explained_by(codes_of(scope, name), shares)
        for name in covariates
        if TECHNICAL_NAME.search(name)
    }
    name = max(parts, key=lambda name: parts[name].sum(), default=None)
    if name is None or parts[name].max() < _BATCH_EXPLAINS:
        return []
    factors = numbered("factor", np.flatnonzero(parts[name] >= _BATCH_EXPLAINS))
    return [
        f"Column {quoted(name)} looks technical, and explains up to {parts[name].max():.0%} of the variation "
        f"in {factors}. If it names batches, set `batch_column` to {quoted(name)}, so that the fit and the "
        "tests allow for them."
    ]


def _explained_by(codes: Indices, shares: Floats) -> Floats:
    """By factor, the adjusted R² of a one-way analysis of variance; 0 where chance could account for it."""
    rows = (codes >= 0) & shares.any(axis=1)
    groups, shares = Partition(codes[rows]), shares[rows]
    among, within = len(groups) - 1, len(shares) - len(groups)
    if among < 1 or within < len(groups):
        return np.zeros(shares.shape[1])
    total = np.maximum(len(shares) * shares.var(axis=0), 1e-300)
    left = np.clip(squares(groups.centred(shares)) / total + (total <= 1e-300), 1e-12, 1)
    p_values = fdtrc(among, within, (1 - left) / left * within / among)
    return np.where(p_values <= LEVEL, 1 - left * (among + within) / within, 0)
