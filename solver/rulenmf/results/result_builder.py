"""A solution in words and figures: its metrics, factors, rules and warnings."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rulenmf.core import measures
from rulenmf.core.arrays import Floats, Mask
from rulenmf.core.measures import mean_defined
from rulenmf.core.rowsets import RowSets, jaccard, pack
from rulenmf.pipeline.solution import Solution
from rulenmf.results.evidence import Evidence
from rulenmf.results.model import (
    CHANCE_ERRORS,
    Attribute,
    BestFit,
    Factor,
    Metrics,
    Restarts,
    RowSample,
    Rule,
)
from rulenmf.rules import RuleSet

TOP_ATTRIBUTES = 10
SAMPLE_ROWS = 20
LOW_COVERAGE = 0.8
MAX_BEST_FIT_RULES = 50
ACCEPTED_ERROR, ACCEPTED_RATIO = 15, 3  # The paper accepts a fit that is within either.


@dataclass(eq=False)
class ResultBuilder:
    """Each part is worked out when it is first read."""

    solution: Solution
    evidence: Evidence | None
    plain_error: float | None
    seconds: float
    columns: Sequence[str]
    row_ids: Sequence[str] | None

    @cached_property
    def metrics(self) -> Metrics:
        return _metrics(self.solution, self.evidence, self.plain_error, self.seconds)

    @cached_property
    def factors(self) -> list[Factor]:
        return _factors(self.solution, self.evidence, self.columns, self.row_ids)

    @cached_property
    def rules(self) -> list[Rule]:
        return _rules(self.solution)

    @cached_property
    def warnings(self) -> list[str]:
        return _warnings(self.solution, self.metrics, self.evidence)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the finished parts, and not the rules' scope, which is all of the user's data."""
        return {part: getattr(self, part) for part in ("metrics", "factors", "rules", "warnings")}


def _defined(value: float) -> float | None:
    return None if np.isnan(value) else float(value)


def _agreement(members: Mask, target: Mask | None, evidence: Evidence | None) -> dict[str, Floats]:
    """The measures that each factor has, and whose means the whole has."""
    undefined = np.full(members.shape[1], np.nan)
    by_name = {
        measure.__name__: undefined if target is None else measure(members, target)
        for measure in (measures.correspondence, measures.precision, measures.recall)
    }
    return by_name | {"evidence": undefined if evidence is None else evidence.auc}


def _metrics(
    solution: Solution, evidence: Evidence | None, plain_error: float | None, seconds: float
) -> Metrics:
    fit, target = solution.fit, solution.target
    members = measures.membership(fit.F)
    means = {name: mean_defined(each) for name, each in _agreement(members, target, evidence).items()}
    objectives = fit.restart_objectives
    return Metrics(
        representation_error=fit.representation_error,
        description_error=None if target is None else measures.description_error(members, target),
        coverage=None if target is None else float(target.any(axis=1).mean()),
        sparseness=measures.sparseness(fit.F),
        plain_representation_error=plain_error,
        objective=fit.objective,
        iterations=fit.iterations,
        converged=fit.converged,
        stop_reason=fit.stop_reason,
        seconds=seconds,
        missing_cells=fit.missing_cells,
        restarts=Restarts(
            count=len(objectives), best=min(objectives), median=np.median(objectives), worst=max(objectives)
        ),
        **means,
    )


def _rules(solution: Solution) -> list[Rule]:
    if solution.rules is None:
        return []
    supports, groups = solution.rules.supports, solution.groups
    return [
        Rule(
            name=spec.name,
            expression=solution.rules.text(at) if spec.rows is None else None,
            queries=spec.queries,
            label=spec.label,
            quality=spec.quality,
            support=supports[at],
            factor=None if groups is None or groups[at] < 0 else groups[at],
        )
        for at, spec in enumerate(solution.rules.specs)
    ]


def _factors(
    solution: Solution, evidence: Evidence | None, columns: Sequence[str], row_ids: Sequence[str] | None
) -> list[Factor]:
    F, G, rules, target = solution.fit.F, solution.fit.G, solution.rules, solution.target
    members = measures.membership(F)
    agreement = _agreement(members, target, evidence)
    attributes = _top_attributes(F, G, columns)
    sets = None if rules is None else pack(rules.cover.T)
    factors = []
    for at, inside in enumerate(np.ascontiguousarray(members.T)):
        own = [] if solution.groups is None else np.flatnonzero(solution.groups == at).tolist()
        specs = [rules.specs[rule] for rule in own] if rules else []
        labels = {spec.label for spec in specs}
        described = None if target is None else target[:, at]
        factor = Factor(
            index=at,
            description=_description(solution, at, own),
            label=labels.pop() if len(labels) == 1 else None,
            rules=[spec.name for spec in specs],
            size=np.count_nonzero(inside),
            described=None if described is None else np.count_nonzero(described),
            evidence_standard_error=None if evidence is None else _defined(evidence.standard_error[at]),
            top_attributes=attributes[at],
            best_fit=None if rules is None or sets is None else _best_fit(rules, sets, inside),
            undescribed_members=None if described is None else _sample(inside & ~described, row_ids),
            described_outsiders=None if described is None else _sample(described & ~inside, row_ids),
            **{name: _defined(each[at]) for name, each in agreement.items()},
        )
        factors.append(factor)
    return factors


def _description(solution: Solution, factor: int, own: list[int]) -> str | None:
    if solution.rules is not None and own:
        return solution.rules.describe(own)
    return None if solution.target is None else f"the rows that the given target puts in factor {factor}"


def _top_attributes(F: Floats, G: Floats, columns: Sequence[str]) -> list[list[Attribute]]:
    usage = F.sum(axis=0)
    reconstruction = G @ usage
    most = min(TOP_ATTRIBUTES, len(G))
    by_factor = []
    for weights, used in zip(G.T, usage, strict=True):
        top = np.sort(np.argpartition(-weights, most - 1)[:most])
        top, whole = top[np.argsort(-weights[top], kind="stable")], weights.sum()
        by_factor.append([
            Attribute(
                name=columns[at],
                weight=weights[at],
                share=weights[at] / whole,
                specificity=min(1, weights[at] * used / reconstruction[at]) if reconstruction[at] else 0,
            )
            for at in top
            if weights[at] > 0
        ])  # fmt: skip
    return by_factor


def _best_fit(rules: RuleSet, sets: RowSets, inside: Mask) -> BestFit | None:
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


def _sample(flags: Mask, row_ids: Sequence[str] | None) -> RowSample:
    rows = np.flatnonzero(flags)
    first = rows[:SAMPLE_ROWS].tolist()
    return RowSample(
        count=len(rows), rows=first, ids=None if row_ids is None else [row_ids[at] for at in first]
    )


def _warnings(solution: Solution, metrics: Metrics, evidence: Evidence | None) -> list[str]:
    """What was met on the way, and what the figures call for."""
    warnings = list(solution.warnings)
    if metrics.coverage is not None and metrics.coverage < LOW_COVERAGE:
        warnings.append(
            f"Coverage is low: only {metrics.coverage:.1%} of the rows are described. The others still join "
            "factors, which raises the description error."
        )
    if evidence is not None and (weak := np.flatnonzero(no_better_than_chance(evidence))).size:
        which = f"factor{'s' * (len(weak) > 1)} {', '.join(map(str, weak))}"
        warnings.append(
            f"Evidence is no better than chance for {which}: held-out rows of X do not bear the "
            "description out, whatever its correspondence."
        )
    error, plain = metrics.representation_error, metrics.plain_representation_error
    guided = solution.fit.options.traits.guided
    if guided and plain is not None and error > max(ACCEPTED_ERROR, ACCEPTED_RATIO * plain):
        warnings.append(
            f"The rules cost much of the fit: the representation error is {error:.1f}, above both "
            f"{ACCEPTED_ERROR} and {ACCEPTED_RATIO} times the plain fit's {plain:.2f}. Try other rules, a "
            "larger k, or a lower target_correspondence, lambda or margin."
        )
    return warnings


def no_better_than_chance(evidence: Evidence) -> Mask:
    return np.asarray(evidence.auc < 0.5 + CHANCE_ERRORS * evidence.standard_error)
