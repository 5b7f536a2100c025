"""Verdicts and associations with few people, pairs and confounders. Each part yields a header, then rows."""

import re
import time
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.cases import REFERENCE
from benchmarks.discovery.tables import planted
from benchmarks.studies.jobs import designs, job, real_study
from rulenmf.inference.covariate_rules import CovariateRules
from rulenmf.inference.covariates import Covariates
from rulenmf.results.model import CLEAR
from rulenmf.rules import Scope, resolve_rules
from rulenmf.tables import as_table

SEEDS, NULL_SEEDS = range(100, 120), range(1_000, 1_100)
CANCER_BACTERIA = "Fusobacterium|Peptostreptococcus|Gemella"


def _designs():
    experiment, cells = designs().experiment, designs().cells
    return {
        "`experiment`, 6 against 6": partial(experiment, replicates=6),
        "`experiment`, 8 pairs": partial(experiment, replicates=8, paired=True),
        "`cells`, 10 paired donors": partial(cells, donors=10),
        "`cells`, 12 unpaired donors": partial(cells, donors=12, paired=False),
    }


def _result(study, **task):
    return job(study.X, study.covariates, **task).result


def _supported(result):
    return [one for one in result.factors if (one.verdict, one.described_by) == ("supported", "covariates")]


def _of(passed):
    return f"{sum(passed)} of {len(passed)}"


def causes():
    yield "design", "the cause is a supported rule"
    for name, make in _designs().items():
        found = []
        for study in map(make, SEEDS):
            rules = [one.description for one in _supported(_result(study))]
            found.append(study.rules[0].replace("'", '"') in rules)
        yield name, _of(found)


def false_rules():
    yield "design, with `related=False`", "a supported rule on treatment, condition, sex or rin"
    for name, make in _designs().items():
        task = {"k": 5} if "cells" in name else {}  # the planted k; choosing it takes most of their time
        read = (
            {name for one in _supported(_result(make(seed, related=False), **task)) for name in one.variables}
            for seed in NULL_SEEDS
        )
        yield name, _of([bool(names & {"treatment", "condition", "sex", "rin"}) for names in read])


def conditions():
    yield "table", "planted rules found and supported", "with a needless condition"
    found, needless = [], []
    for study in map(planted().cohort, SEEDS[:10]):
        texts = [one.description for one in _supported(_result(study))]
        scores = np.array([planted().rule_scores(study, partial(_cover, text)) for text in texts])
        found += list(scores.max(axis=0) >= 0.9)
        for rule, at in zip(study.rules, scores.argmax(axis=0), strict=True):
            needless.append(len(re.findall(r" and | or ", texts[at])) > rule.count(" and "))
    yield "`cohort()`", _of(found), _of(needless)


def _cover(text, people):
    return resolve_rules([text], Scope(as_table(people))).cover.T


def associations():
    yield "`experiment`", "counted", "studies"
    experiment = designs().experiment
    results = [_result(experiment(seed, replicates=3)) for seed in range(100, 200)]
    clear = [any(one.covariate == "treatment" for one in _clear(result)) for result in results]
    yield "3 against 3", "treatment has q ≤ 0.05", _of(clear)
    results = (_result(experiment(seed, replicates=8, related=False)) for seed in NULL_SEEDS)
    yield "8 against 8, with `related=False`", "any q ≤ 0.05", _of([bool(_clear(one)) for one in results])


def _clear(result):
    return [one for one in result.associations if one.q_value <= CLEAR]


def confounding():
    yield "`adjust`", "disease goes with more of the ageing factor", "and of its own factor"
    for adjust in ([], ["age"]):
        raised = []
        for study in map(designs().confounded, SEEDS[:10]):
            found = job(study.X, study.covariates, adjust=adjust)
            _, matched = planted().score(study, found.arrays["F"], found.arrays["G"])
            more = {
                one.factor for one in _clear(found.result) if one.covariate == "disease" and one.effect > 0
            }
            raised.append([matched[1] in more, matched[2] in more])
        yield ", ".join(adjust) or "none", *map(_of, np.transpose(raised))


def real():
    yield "study", "what the job reports"
    result = job(*real_study("dexamethasone")).result
    best = min((one for one in result.associations if one.covariate == "dex"), key=lambda one: one.p_value)
    yield "`dexamethasone`", _said(best, result)

    result = job(*real_study("colon_cancer")).result
    for one in (one for one in result.associations if one.covariate == "Group"):
        markers = " ".join(marker.name for marker in result.factors[one.factor].markers[:5])
        if genera := sorted(set(re.findall(CANCER_BACTERIA, markers))):
            yield f"`colon_cancer`, a factor marked by {' and '.join(genera)}", _said(one, result)

    counts, sheet = (
        pd.read_csv(REFERENCE / "known/rnamix" / f"{name}.csv.gz", index_col=0)
        for name in ("counts", "samples")
    )
    for one in job(counts.T, sheet).result.factors:
        if {"p_row", "mRNA_amount"} & set(one.variables):
            others = ", ".join(f"`{each.description}`" for each in one.alternatives) or "nothing"
            yield "`rnamix`", f"`{one.description}`; fits as well: {others}"

    result = job(*real_study("interferon")).result
    for one in (one for one in result.factors if '"stim"' in (one.description or "") and one.replication):
        held = one.replication
        said = f"holds in {held.holds_in} of {held.n_units} donors; smallest p {held.smallest_p_value:g}"
        yield "`interferon`", f"`{one.description}` is {one.verdict}; {said}"


def _said(found, result):
    return (
        f"k = {result.k}; `{found.level}` against `{found.baseline}`: {found.effect:+.3f} "
        f"({found.low:+.3f} to {found.high:+.3f}), p = {found.p_value:.1g}, q = {found.q_value:.1g}"
    )


def cost():
    """Of all that is done with the sheet, given the shares of 6 factors."""
    yield "grown", "from", "to", "CPU seconds", "ratio"
    usual = {"rows": 2_000, "sheet columns": 20, "units": None, "batches": None}
    for name, small in {"rows": 2_000, "sheet columns": 20, "units": 100, "batches": 20}.items():
        seconds = [_seconds(*(usual | {name: size}).values()) for size in (small, 10 * small)]
        yield (
            name,
            f"{small:,}",
            f"{10 * small:,}",
            "{:.2f} to {:.2f}".format(*seconds),
            f"{seconds[1] / seconds[0]:.1f}",
        )


def _seconds(n_rows, n_columns, n_units, n_batches):
    rng = np.random.default_rng(0)
    sheet = pd.DataFrame(rng.integers(0, 60, (n_rows, n_columns))).add_prefix("score_")
    levels = rng.gamma(4, 1, (n_rows, 6)) * np.column_stack([sheet.iloc[:, :3] > 30, np.ones((n_rows, 3))])
    for name, count in (("donor", n_units), ("run", n_batches)):
        if count:
            sheet[name] = [f"{name}{at}" for at in rng.integers(0, count, n_rows)]
    scope, shares = Scope(as_table(sheet)), levels / levels.sum(axis=1, keepdims=True)
    started = time.process_time()
    covariates = Covariates(scope, [], batch_column=n_batches and "run")
    rules = CovariateRules(shares, np.arange(n_rows), scope, covariates.predictors, covariates.design, rng)
    assert [rules.describe(factor).verdict for factor in range(6)][:3] == ["supported"] * 3
    assert covariates.associations(shares)
    return time.process_time() - started


PARTS = (causes, false_rules, conditions, associations, confounding, real, cost)
