"""Beam search for the short rule that explains the most variance of one factor's shares.

A rule is an AND of conditions, or an OR. An OR is found as the AND that marks the rows where the factor is
low, and then negated. Each condition has a price, which is about the gain that the best of all conditions of
its kind would show by chance.
"""

from collections.abc import Iterator, Sequence
from decimal import Decimal
from math import log
from typing import NamedTuple

import numpy as np

from rulenmf.core.arrays import Floats, Indices, Mask
from rulenmf.rules.language.tree import Node, all_of, any_of
from rulenmf.rules.learning.variables import Predictor, Variable
from rulenmf.rules.mining.tidying import shortest_between

_BEAM = 5
_DISCOUNT = 0.96  # However many the rows, a further condition must explain 4% more.
# The part of the explained variance that a rounder threshold may cost. Shares have no sharp boundaries.
_ROUNDING_LOSS = {"number": 0.005, "date": 0.005, "share": 0.02}
_INDISTINGUISHABLE = 3  # A loss of this much in the likelihood-ratio statistic is well within chance.
_DISTINCT_THRESHOLDS = 12  # Neighbouring thresholds are so alike that chance sees about this many.
_MAX_SET = 8  # values listed in one condition
_CHOICE = 2 * log(2)  # the price of one more choice between two things

# A condition keeps the bins below a cut or those above it, without the missing values or with them.
_BELOW, _ABOVE, _BELOW_OR_MISSING, _ABOVE_OR_MISSING = range(4)


class LearnedRule(NamedTuple):
    """Conditions on `terms`, one each, which are joined by `or` if `is_or` and else by `and`."""

    terms: list[Predictor]
    conditions: list[Node]
    is_or: bool

    @property
    def tree(self) -> Node:
        """The whole rule."""
        return (any_of if self.is_or else all_of)(self.conditions)

    def without(self, at: int) -> "LearnedRule":
        """The rule less one of its conditions."""
        terms, conditions = self.terms, self.conditions
        return LearnedRule(terms[:at] + terms[at + 1 :], conditions[:at] + conditions[at + 1 :], self.is_or)


class _Condition(NamedTuple):
    variable: int
    passes: Mask  # by bin, with the bin of missing values last
    price: float = 0.0
    form: int = _BELOW
    cut: int = 0


_Conjunction = tuple[_Condition, ...]


def learn_rule(
    variables: Sequence[Variable], shares: Floats, *, n_terms: int, n_effective: float, max_conditions: int
) -> LearnedRule | None:
    """The best rule for high `shares`, or None if no rule is worth its price.

    `variables` were picked from `n_terms` in all, and the rows count as `n_effective` independent ones.
    """
    if not variables or np.ptp(shares) < 1e-9:
        return None
    searches = [_BeamSearch(variables, shares, is_or, n_terms, n_effective) for is_or in (False, True)]
    search, best = max(
        ((search, search.best(max_conditions)) for search in searches), key=lambda one: one[0].score(one[1])
    )
    return search.rule(best) if best else None


def refine_rule(
    variables: Sequence[Variable], covers: Sequence[Mask], is_or: bool, shares: Floats, n_effective: float
) -> LearnedRule | None:
    """A rule with its thresholds and sets chosen again on other rows, less any condition of no use there.

    There is a variable for each condition, and `covers` holds the rows that now meet each.
    """
    search = _BeamSearch(variables, shares, is_or, len(variables), n_effective)
    rule = []
    for at, (variable, cover) in enumerate(zip(variables, covers, strict=True)):
        votes = np.bincount(variable.codes, np.where(cover != is_or, 1, -1), variable.n_bins + 1)
        rule.append(_Condition(at, votes > 0, np.inf))  # at this price, any new choice replaces it
    polished = search.polished(tuple(rule), same_variables=True)
    return search.rule(polished) if search.score(polished) > 0 else None


class _BeamSearch:
    """Scores every condition at once, in arrays of 4 forms × variables × cuts."""

    def __init__(
        self, variables: Sequence[Variable], shares: Floats, is_or: bool, n_terms: int, n_effective: float
    ) -> None:
        self.variables, self.is_or, self.n_effective = variables, is_or, n_effective
        self.n_rows, self.min_rows = len(shares), int(np.clip(len(shares) // 10, 2, 5))
        centred = (shares - shares.mean()) * (-1 if is_or else 1)
        self.values = centred / (np.linalg.norm(centred) or 1)
        self.width = max(variable.n_bins for variable in variables) + 1
        self.cells = np.column_stack([
            np.where(one.codes < one.n_bins, one.codes, self.width - 1) + at * self.width
            for at, one in enumerate(variables)
        ])  # fmt: skip
        self.unordered = np.flatnonzero([not variable.is_ordered for variable in variables])
        self.prices = np.stack([self._prices(variable) for variable in variables], 1) + 2 * np.log(n_terms)
        self.log_factorials = np.append(0, np.log(np.arange(1, self.width)).cumsum())

    def best(self, max_conditions: int) -> _Conjunction:
        best: _Conjunction = ()
        beam = [best]
        for length in range(1, max_conditions + 1):
            longer = [(score, (*rule, new)) for rule in beam for score, new in self._extensions(rule, _BEAM)]
            longer.sort(key=lambda one: -one[0])
            by_rows: dict[bytes, _Conjunction] = {}
            for _, rule in longer:
                by_rows.setdefault(self._cover(rule).tobytes(), rule)
            beam = list(by_rows.values())[:_BEAM]
            if beam and self.score(leader := self.polished(beam[0])) > self.score(best):
                best = leader
            elif length > 1:
                break
        return best

    def polished(self, rule: _Conjunction, *, same_variables: bool = False) -> _Conjunction:
        """Replace each condition by the best one given the others, or drop it, until that gains nothing."""
        for _ in range(3):
            before = self.score(rule)
            for at in reversed(range(len(rule))):
                others = rule[:at] + rule[at + 1 :]
                found = self._extensions(others, 1, rule[at].variable if same_variables else None)
                candidates = [rule[at], *(new for _, new in found)]
                # The other conditions cost the same in every choice, and may not have a price yet.
                choices = [
                    (others, 0.0),
                    *(((*rule[:at], one, *rule[at + 1 :]), one.price) for one in candidates),
                ]
                rule, _ = max(choices, key=lambda choice: self._fit(choice[0]) - choice[1])
            if self.score(rule) <= before:
                break
        return rule

    def score(self, rule: _Conjunction) -> float:
        """The likelihood-ratio statistic of the rule, less the prices of its conditions."""
        return self._fit(rule) - sum(condition.price for condition in rule) - _CHOICE * self.is_or

    def rule(self, rule: _Conjunction) -> LearnedRule:
        """In the rule language, with the two bounds of one column side by side."""
        terms = [self.variables[condition.variable].term for condition in rule]
        nodes = []
        order = sorted(range(len(rule)), key=lambda at: (terms.index(terms[at]), bool(rule[at].passes[0])))
        for at in order:
            condition, variable = rule[at], self.variables[rule[at].variable]
            has_threshold = variable.is_ordered and 0 < condition.cut < variable.n_bins
            others, passes = rule[:at] + rule[at + 1 :], condition.passes != self.is_or
            threshold = self._threshold(condition, others) if has_threshold else np.nan
            passes[-1] = passes[-1] and self._missing_rows_belong(condition, others)
            nodes.append(variable.node(passes, threshold))
        return LearnedRule([terms[at] for at in order], nodes, self.is_or)

    def _missing_rows_belong(self, condition: _Condition, others: _Conjunction) -> bool:
        """Whether to say `or is missing`: only if those rows are clearly more like the rule's than the rest.

        Rows whose value is missing at random are a mixture of both sides, and either side would take them.
        """
        variable, cover = self.variables[condition.variable], self._cover(others)
        codes, shares = variable.codes[cover], self.values[cover] * (-1 if self.is_or else 1)
        known, inside = codes < variable.n_bins, (condition.passes != self.is_or)[codes]
        high, low, missing = shares[known & inside], shares[known & ~inside], shares[~known]
        if not (len(high) and len(low) and len(missing)):
            return True  # being missing is the whole condition, or no row is
        error = max(high.std(), missing.std()) / np.sqrt(len(missing))
        return bool(missing.mean() - 2 * error > (high.mean() + low.mean()) / 2)

    def _fit(self, rule: _Conjunction) -> float:
        cover = self._cover(rule)
        return float(self._statistic(self._explained(cover.sum(), self.values[cover].sum()), len(rule)))

    def _cover(self, rule: _Conjunction) -> Mask:
        cover = np.ones(self.n_rows, bool)
        for condition in rule:
            cover &= condition.passes[self.variables[condition.variable].codes]
        return cover

    def _explained(self, sizes: Floats, sums: Floats) -> Floats:
        """R² of rules with these numbers of rows and sums of values; 0 where the factor is lower inside."""
        allowed = (np.minimum(sizes, self.n_rows - sizes) >= self.min_rows) & (sums > 0)
        return np.asarray(allowed * sums**2 * self.n_rows / np.maximum(sizes * (self.n_rows - sizes), 1))

    def _statistic(self, explained: Floats, length: int) -> Floats:
        return np.asarray(-self.n_effective * np.log1p(-0.999 * explained * _DISCOUNT ** (length - 1)))

    def _prices(self, variable: Variable) -> Floats:
        prices = np.full((4, self.width), _CHOICE)
        if variable.is_ordered:
            prices += 2 * np.log(np.clip(variable.n_bins - 1, 1, _DISTINCT_THRESHOLDS))
        # The rule as it is shown pays for saying `or is missing`.
        prices[[_BELOW, _ABOVE] if self.is_or else [_BELOW_OR_MISSING, _ABOVE_OR_MISSING]] += _CHOICE
        prices[:, variable.n_bins + 1 :] = np.inf
        if variable.term.kind == "share":  # only `share(x) > t`: a factor is known by what it brings
            allowed = np.zeros(prices.shape, bool)
            allowed[_BELOW_OR_MISSING if self.is_or else _ABOVE, 1 : variable.n_bins] = True
            prices[~allowed] = np.inf
        return prices

    def _all_conditions(self, rule: _Conjunction) -> tuple[Floats, Indices, Mask]:
        """R² of the rule with each further condition; each variable's bins in order; which have rows."""
        cover, n_variables = self._cover(rule), len(self.variables)
        cells, size = self.cells[cover].ravel(), n_variables * self.width
        weights = (None, np.repeat(self.values[cover], n_variables))
        tallies = np.stack([np.bincount(cells, one, size).reshape(n_variables, -1) for one in weights])
        known, missing = tallies[..., :-1], tallies[..., -1:]
        order = np.tile(np.arange(self.width - 1), (n_variables, 1))
        # The best set of categories is always those with the highest means.
        counts, sums = known[:, self.unordered]
        means = np.where(counts > 0, sums / np.maximum(counts, 1), np.inf)
        order[self.unordered] = np.argsort(means, axis=1, kind="stable")
        known = np.take_along_axis(known, order[None], axis=2)
        below = np.concatenate([np.zeros_like(missing), known.cumsum(axis=2)], axis=2)
        above = below[..., -1:] - below
        sizes, sums = np.stack([below, above, below + missing, above + missing], axis=1)
        return self._explained(sizes, sums), order, known[0] > 0

    def _extensions(
        self, rule: _Conjunction, most: int, only: int | None = None
    ) -> Iterator[tuple[float, _Condition]]:
        """The best further condition on each of the `most` best variables, with the longer rule's score."""
        explained, order, filled = self._all_conditions(rule)
        n_filled, prices = filled.sum(axis=1), self.prices.copy()
        prices[:, self.unordered] += self._set_prices(n_filled[self.unordered, None])
        scores = np.where(explained > 0, self._statistic(explained, len(rule) + 1) - prices, -np.inf)
        best = scores.max(axis=(0, 2))
        for at in np.argsort(-best, kind="stable")[:most] if only is None else [only]:
            if best[at] > -np.inf:
                form, cut = divmod(int(scores[:, at].argmax()), self.width)
                passes = self._passes(self.variables[at], form, order[at, :cut], order[at][filled[at]])
                condition = _Condition(int(at), passes, prices[form, at, cut], form, cut)
                yield best[at] - sum(other.price for other in rule), condition

    def _set_prices(self, n_values: Indices) -> Floats:
        """For each cut, twice the logarithm of the number of sets of that size."""
        cuts, log_factorial = np.arange(self.width), self.log_factorials
        rest = np.abs(n_values - cuts)
        prices = 2 * (log_factorial[n_values] - log_factorial[cuts] - log_factorial[rest])
        return np.where((cuts <= n_values) & (np.minimum(cuts, rest) <= _MAX_SET), prices, np.inf)

    def _passes(self, variable: Variable, form: int, below: Indices, filled: Indices) -> Mask:
        is_below = np.zeros(variable.n_bins, bool)
        if not variable.is_ordered and 2 * len(below) > len(filled):
            # Values that no row has go with the larger side, so that the rule need not list them.
            is_below[:], is_below[filled] = True, False
        is_below[below] = True
        return np.append(is_below == (form in (_BELOW, _BELOW_OR_MISSING)), form >= _BELOW_OR_MISSING)

    def _threshold(self, condition: _Condition, others: _Conjunction) -> float:
        """The roundest number that explains nearly as much as the condition's own cut."""
        variable, best = self.variables[condition.variable], condition.cut
        explained = self._all_conditions(others)[0][condition.form, condition.variable, : variable.n_bins + 1]
        statistic = self._statistic(explained, 1)
        good = explained >= (1 - _ROUNDING_LOSS[variable.term.kind]) * explained[best]
        good |= (explained > 0) & (statistic >= statistic[best] - _INDISTINGUISHABLE)
        good[[0, -1]] = False
        numbers = []
        for first, end in np.flatnonzero(np.diff(good)).reshape(-1, 2):  # each run of good cuts
            low, high = float(variable.highs[first]), float(variable.lows[end])
            if variable.term.kind == "share" and not low:  # `share(x) > 0` holds more often in deeper rows
                low = high / 4
            numbers.append(shortest_between(low, high))
        return min(numbers, key=lambda number: (_digits(number), abs(number - variable.lows[best])))


def _digits(number: float) -> int:
    return len(Decimal(repr(number)).normalize().as_tuple().digits)
