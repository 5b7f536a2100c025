"""The table of a study: a row for each setting, over its seeds."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from rulenmf.core.measures import mean_defined
from rulenmf.options import SolverOptions, StudyOptions
from rulenmf.results.model import Metrics
from rulenmf.studies.comparing import greater_p_value, suggest_k, trade_off_front
from rulenmf.studies.fallbacks import stability_over_seeds
from rulenmf.studies.models import Assessment, LabelScore, Member, Prediction, Spread, Summary, SummaryRow
from rulenmf.studies.planning import k_name

GAIN = 0.05
SEEDS_FOR_SIGNIFICANCE = 5  # With fewer, the least p that the Wilcoxon test can give is above 0.05.
_OPTIONS = ("loss", "grouping", "optimizer", "lam", "c", "margin")
_METRICS = SummaryRow.model_fields.keys() & Metrics.model_fields.keys()

Group = list[Member]  # the members of one setting


def summarize(study: StudyOptions, members: Sequence[Member]) -> Summary:
    """Only members with a result are counted in the figures. Rows come in the members' order."""
    by_setting: dict[tuple[str, SolverOptions], Group] = {}
    for member in members:
        key = k_name(member.setting.k), member.setting.solver.model_copy(update={"seed": 0})
        by_setting.setdefault(key, []).append(member)
    groups = list(by_setting.values())
    rows = [_row(study, group, groups) for group in groups]
    front = trade_off_front(rows)
    rows = [row.model_copy(update={"on_front": at in front}) for at, row in enumerate(rows)]
    suggested_k, k_curve, k_warnings = suggest_k(members)
    warnings = [*_warnings(study, members), *k_warnings]
    return Summary(rows=rows, front=front, suggested_k=suggested_k, k_curve=k_curve, warnings=warnings)


def _spread(values: Iterable[float | None]) -> Spread | None:
    defined = [value for value in values if value is not None]
    if not defined:
        return None
    return Spread(mean=np.mean(defined), sd=np.std(defined, ddof=1) if len(defined) > 1 else None)


def _row(study: StudyOptions, group: Group, groups: list[Group]) -> SummaryRow:
    k, solver = group[0].setting.k, group[0].setting.solver
    results = [member.result for member in group if member.result is not None]
    ignored = solver.traits.ignored_options
    if results and not any(rule.factor is not None for rule in results[0].rules):
        ignored.add("grouping")
    options = {name: None if name in ignored else getattr(solver, name) for name in _OPTIONS}
    return SummaryRow(
        name=_name(study, group[0], options),
        k=results[0].k if results and isinstance(k, str) else k,
        method=solver.method,
        jobs=[member.job_id for member in group],
        succeeded=len(results),
        failed=sum(member.status in ("failed", "cancelled") for member in group),
        adc=_adc(group, _first(groups, "adc_baseline", group[0])),
        held_out_error=_spread(one.held_out_error for one in _assessments(group).values()),
        stability=_stability(group),
        on_front=False,
        prediction=_prediction(group, _first(groups, "plain", group[0])),
        **options,
        **{name: _spread(getattr(result.metrics, name) for result in results) for name in _METRICS},
    )


def _stability(group: Group) -> float | None:
    assessments = _assessments(group).values()
    if any("stability" in one.model_fields_set for one in assessments):
        return mean_defined(one.stability for one in assessments)
    return stability_over_seeds([member.G for member in group if member.G is not None])


def _name(study: StudyOptions, member: Member, options: dict[str, Any]) -> str:
    parts: list[str] = [member.setting.solver.method]
    if len(study.grid.k or ()) > 1:
        parts.append(f"k={k_name(member.setting.k)}")
    for name, value in options.items():
        if value is not None and len(getattr(study.grid, name) or ()) > 1:
            parts.append(value if isinstance(value, str) else f"{name.replace('lam', 'lambda')}={value:g}")
    return " ".join(parts)


def _first(groups: list[Group], trait: str, like: Member) -> Group:
    """The first setting at the same k that has a result and whose method has this trait, or none."""
    for group in groups:
        k, traits = group[0].setting.k, group[0].setting.solver.traits
        if getattr(traits, trait) and k == like.setting.k and any(one.result for one in group):
            return group
    return []


def _adc(group: Group, baseline: Group) -> Spread | None:
    ours, theirs = (
        {one.setting.solver.seed: one.result.metrics.correspondence for one in some if one.result}
        for some in (group, baseline)
    )
    pairs = ((theirs.get(seed), value) for seed, value in ours.items())
    return _spread(first - second for first, second in pairs if first is not None and second is not None)


def _assessments(group: Group) -> dict[int, Assessment]:
    return {one.setting.solver.seed: one.assessment for one in group if one.assessment is not None}


def _labels_gained(group: Group) -> dict[int, int]:
    """By seed. The allowance keeps a gain of exactly 0.05 from being lost to rounding."""
    counts = {}
    for seed, one in _assessments(group).items():
        if pairs := [(score, one.raw_auprc.get(label)) for label, score in one.auprc.items()]:
            counts[seed] = sum(
                new - raw >= GAIN - 1e-12 for new, raw in pairs if new is not None and raw is not None
            )
    return counts


def _prediction(group: Group, plain: Group) -> Prediction | None:
    gained = _labels_gained(group)
    if (gains := _spread(gained.values())) is None:
        return None
    scored = [one for one in _assessments(group).values() if one.auprc]
    theirs = _labels_gained(plain) if group[0].setting.solver.traits.guided else {}
    return Prediction(
        labels=[
            LabelScore(
                label=label,
                auprc=mean_defined(one.auprc.get(label) for one in scored),
                raw_auprc=mean_defined(one.raw_auprc.get(label) for one in scored),
            )
            for label in sorted(scored[0].auprc)
        ],
        auprc=_spread(mean_defined(one.auprc.values()) for one in scored),
        raw_auprc=_spread(mean_defined(one.raw_auprc.values()) for one in scored),
        labels_gained=gains,
        labels_gained_by_seed=gained,
        p_value=greater_p_value([count - theirs[seed] for seed, count in gained.items() if seed in theirs]),
    )


def _warnings(study: StudyOptions, members: Sequence[Member]) -> list[str]:
    statuses = Counter(member.status for member in members)
    warnings = [
        f"{statuses[status]} of {len(members)} members {verb}, and are left out of the figures."
        for status, verb in (("failed", "failed"), ("cancelled", "were cancelled"))
        if statuses[status]
    ]
    if stopped := sum(not one.result.metrics.converged for one in members if one.result is not None):
        warnings.append(f"{stopped} of {len(members)} members reached max_iter before they converged.")
    solvers = [member.setting.solver for member in members]
    if study.predict and not any(solver.traits.plain for solver in solvers):
        warnings.append("Add 'plain' to the grid's methods to have the others tested against it.")
    elif study.predict and len({solver.seed for solver in solvers}) < SEEDS_FOR_SIGNIFICANCE:
        warnings.append(f"With fewer than {SEEDS_FOR_SIGNIFICANCE} seeds, no p value can fall below 0.05.")
    own = (warning for one in members if one.assessment is not None for warning in one.assessment.warnings)
    return [*warnings, *dict.fromkeys(own)]
