"""A solution in words and figures: its metrics, factors, rules and warnings."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rulenmf.core import measures
from rulenmf.core.arrays import Floats, Indices, Mask
from rulenmf.core.batches import Batches
from rulenmf.core.measures import mean_defined
from rulenmf.core.progress import pulse
from rulenmf.core.rowsets import RowSets, jaccard, pack
from rulenmf.fitting import Fit
from rulenmf.model import Fitted
from rulenmf.model.batch_effects import BatchEffects
from rulenmf.preprocessing import Preparation
from rulenmf.references.knowledge import NOTHING_KNOWN, Known
from rulenmf.results.batches import describe_batches
from rulenmf.results.known import factor_fields
from rulenmf.results.markers import marker_scores, top_markers
from rulenmf.results.measures import Evidence, Findings
from rulenmf.results.model import (
    FACTOR_MEASURES,
    Association,
    Attribute,
    Batch,
    BestFit,
    Choice,
    DesignSummary,
    Factor,
    KScore,
    Metrics,
    Restarts,
    RowSample,
    Rule,
)
from rulenmf.results.row_fit import TrainingFit
from rulenmf.results.verdict import FactorVerdict
from rulenmf.results.warnings import figure_warnings
from rulenmf.rules import AppliedRules

TOP_ATTRIBUTES = 10
SAMPLE_ROWS = 20
MAX_VARIABLES = 4
MAX_BEST_FIT_RULES = 50


@dataclass(frozen=True, eq=False)
class Solution:
    """A fit with what guided it."""

    fitted: Fitted
    rules: AppliedRules | None = None
    groups: Indices | None = None  # each rule's factor; None without rules, and under the user's own target
    target: Mask | None = None
    warnings: Sequence[str] = ()
    verdicts: Sequence[FactorVerdict] | None = None  # by factor; None if they were not tested
    learned: bool = False  # whether its rules are learned from the factors, and not the other way round
    has_depth: bool = False  # for learning them: whether a row's total is only its depth
    choices: Sequence[Choice] = ()
    k_curve: Sequence[KScore] = ()
    attribution: Mapping[str, Floats] = field(default_factory=dict)  # with `fixed`: its arrays, by name

    @property
    def fit(self) -> Fit:
        return self.fitted.fit

    @property
    def has_rule(self) -> Mask:
        """By factor. A method that learns its rules leaves a factor without one where none holds."""
        if self.target is not None and self.learned:
            return np.asarray(self.target.any(axis=0))
        return np.full(self.fit.F.shape[1], self.target is not None)


@dataclass(eq=False)
class ResultBuilder:
    """The parts of a result. Each is worked out when first read, so the estimator pays only for those."""

    solution: Solution
    evidence: Evidence
    plain_error: float | None
    seconds: float
    preparation: Preparation
    row_ids: Sequence[str] | None
    noise: Floats  # each column's, for the markers
    associations: Sequence[Association] = ()
    design: DesignSummary | None = None
    known: Known = NOTHING_KNOWN
    training_fit: TrainingFit | None = None
    origin: str | None = None  # the fingerprint of the rows
    found_its_rules: bool = False  # whether they were learned or mined from these rows
    effects: BatchEffects | None = None
    row_batches: Batches | None = None

    @cached_property
    def batches(self) -> list[Batch]:
        if self.effects is None or self.row_batches is None:
            return []
        found = self._found
        return describe_batches(
            self.effects, self.row_batches, found.shares, found.G, self.preparation.columns
        )

    @cached_property
    def _found(self) -> Findings:
        F, G, target = self.solution.fit.F, self.solution.fit.G, self.solution.target
        members, shares = measures.membership(F), measures.shares(F, G)
        p_values = np.array([one.p_value for one in self._verdicts], dtype=np.float64)
        has_rule = self.solution.has_rule
        return Findings(
            F, G, members, target, has_rule, shares, self.evidence, p_values, self.solution.fitted.stability
        )

    @property
    def arrays(self) -> dict[str, NDArray[Any]]:
        """Those of an `Analysis`."""
        found = self._found
        every = {
            "F": found.F,
            "G": found.G,
            "membership": found.members,
            "target": found.target,
            "shares": found.shares,
            "batch_effects": np.ascontiguousarray(self.effects.multipliers.T) if self.effects else None,
            "marker_scores": self.marker_scores,
            **self.solution.attribution,
        }
        return {name: array for name, array in every.items() if array is not None}

    @cached_property
    def marker_scores(self) -> Floats:
        """Columns × k."""
        fit = self.solution.fit
        return marker_scores(fit.F, fit.G, self.noise, one_unit=fit.options.loss_traits.count_like)

    @cached_property
    def _verdicts(self) -> Sequence[FactorVerdict]:
        return self.solution.verdicts or [FactorVerdict()] * self.solution.fit.F.shape[1]

    @cached_property
    def _measures(self) -> dict[str, list[Any]]:
        """By name, a value or None for each factor."""
        computed = {name: measure.compute(self._found) for name, measure in FACTOR_MEASURES.items()}
        undefined = np.full(self._found.F.shape[1], np.nan)
        return {
            name: list(map(_defined, undefined if each is None else each)) for name, each in computed.items()
        }

    @cached_property
    def metrics(self) -> Metrics:
        """The figures of the whole fit."""
        fit, target, members = self.solution.fit, self.solution.target, self._found.members
        tried = fit.restart_objectives
        # Metrics keeps those that it has a field for: the fit's own figures, and the means of some measures.
        figures = vars(fit) | {name: mean_defined(each) for name, each in self._measures.items()}
        return Metrics(
            **figures,
            description_error=None if target is None else measures.description_error(members, target),
            coverage=None if target is None else float(target.any(axis=1).mean()),
            sparseness=measures.sparseness(fit.F),
            plain_representation_error=self.plain_error,
            stop_reason=fit.stop_reason,
            seconds=self.seconds,
            restarts=Restarts(count=len(tried), best=min(tried), median=np.median(tried), worst=max(tried)),
        )

    @cached_property
    def factors(self) -> list[Factor]:
        """Each factor, in the order of F's columns."""
        found, rules, groups = self._found, self.solution.rules, self.solution.groups
        columns, symbols = self.preparation.columns, self.preparation.symbols
        specificities = measures.shares(found.G, found.F)  # the part of each column that a factor supplies
        sets = None if rules is None else pack(rules.cover.T)
        seed = self.solution.fit.options.seed
        known = factor_fields(self.known, found.F, found.G, self.marker_scores, self.preparation, seed)
        factors = []
        for at, inside in enumerate(np.ascontiguousarray(found.members.T)):
            pulse()
            own = [] if groups is None else np.flatnonzero(groups == at).tolist()
            specs = [rules.specs[rule] for rule in own] if rules else []
            labels = {spec.label for spec in specs}
            described = found.target[:, at] if found.target is not None and found.has_rule[at] else None
            verdict = self._verdicts[at]
            factor = Factor(
                index=at,
                description=None if described is None else _description(rules, at, own),
                verdict=verdict.verdict,
                described_by=verdict.described_by if self.solution.verdicts else None,
                reflects_absence=verdict.reflects_absence,
                untested_reason=verdict.untested_reason,
                replication=verdict.replication,
                alternatives=verdict.alternatives,
                label=labels.pop() if len(labels) == 1 else None,
                rules=[spec.name for spec in specs],
                evidence_standard_error=_defined(self.evidence.standard_error[at]),
                top_attributes=_top_attributes(found.G[:, at], specificities[:, at], columns),
                markers=top_markers(self.marker_scores[:, at], columns, symbols),
                variables=_variables(rules, own),
                best_fit=None if rules is None or sets is None else _best_fit(rules, sets, inside),
                undescribed_members=None if described is None else self._sample(inside & ~described),
                described_outsiders=None if described is None else self._sample(described & ~inside),
                **known[at],
                **{name: each[at] for name, each in self._measures.items()},
            )
            factors.append(factor)
        return factors

    @cached_property
    def rules(self) -> list[Rule]:
        """Each rule, with its factor."""
        rules, groups = self.solution.rules, self.solution.groups
        if rules is None:
            return []
        return [
            Rule(
                **spec.model_dump(include={"name", "queries", "label", "quality"}),
                expression=rules.text(at) if spec.rows is None else None,
                support=rules.supports[at],
                origin=self.origin if self.found_its_rules else spec.origin,
                factor=None if groups is None or groups[at] < 0 else groups[at],
            )
            for at, spec in enumerate(rules.specs)
        ]

    @cached_property
    def warnings(self) -> list[str]:
        """What was met on the way, and what the figures call for."""
        if self.solution.learned:  # such rules need not cover every row, and they have verdicts
            return list(self.solution.warnings)
        guided = self.solution.fit.options.traits.guided
        return [*self.solution.warnings, *figure_warnings(self.metrics, self.evidence, guided)]

    def _sample(self, chosen: Mask) -> RowSample:
        first = np.flatnonzero(chosen)[:SAMPLE_ROWS].tolist()
        ids = None if self.row_ids is None else [self.row_ids[at] for at in first]
        return RowSample(count=chosen.sum(), rows=first, ids=ids)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the finished parts, and not the rules' scope, which is all of the user's data."""
        parts = (
            "metrics",
            "factors",
            "rules",
            "warnings",
            "batches",
            "associations",
            "design",
            "training_fit",
            "origin",
        )
        scores = getattr(self, "marker_scores", None)  # an older pickle has none
        return {part: getattr(self, part) for part in parts} | {"marker_scores": scores}


def _defined(value: np.number[Any]) -> Any:
    return None if np.isnan(value) else value.item()


def _description(rules: AppliedRules | None, factor: int, own: list[int]) -> str:
    return rules.describe(own) if rules and own else f"the rows that the given target puts in factor {factor}"


def _variables(rules: AppliedRules | None, own: list[int]) -> list[str]:
    """Those that the most of a factor's rules read come first."""
    uses = Counter(name for rule in own for name in rules.variables(rule)) if rules else Counter()
    return [name for name, _ in uses.most_common(MAX_VARIABLES)]


def _top_attributes(weights: Floats, specificities: Floats, columns: Sequence[str]) -> list[Attribute]:
    top = np.argsort(-weights, kind="stable")[: min(TOP_ATTRIBUTES, np.count_nonzero(weights))]
    return [
        Attribute(name=columns[at], weight=weights[at], share=share, specificity=specificities[at])
        for at, share in zip(top, weights[top] / (weights.sum() or 1), strict=True)
    ]


def _best_fit(rules: AppliedRules, sets: RowSets, inside: Mask) -> BestFit | None:
    """Add the rule that raises the Jaccard index most, until none does."""
    members = pack(inside)
    union, best, useful = np.zeros_like(members), 0.0, np.arange(len(sets))
    chosen: list[int] = []
    while len(chosen) < MAX_BEST_FIT_RULES:
        useful = useful[(sets[useful] & members & ~union).any(axis=1)]
        scores = jaccard(sets[useful] | union, members)
        if scores.max(initial=0) <= best:
            break
        chosen.append(int(useful[scores.argmax()]))
        union, best = union | sets[chosen[-1]], float(scores.max())
    if not chosen:
        return None
    names = [rules.specs[rule].name for rule in chosen]
    return BestFit(description=rules.describe(chosen), rules=names, correspondence=best)
