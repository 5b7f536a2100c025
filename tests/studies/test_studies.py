import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

from rulenmf.errors import InputError
from rulenmf.options import SolverOptions, StudyOptions, Task
from rulenmf.pipeline.analysis import analyse
from rulenmf.pipeline.problem import build_problem, on_rows
from rulenmf.studies import (
    Assessment,
    Member,
    Setting,
    Summary,
    assess,
    plan,
    prediction,
    summarize,
)
from rulenmf.studies.comparing import greater_p_value
from rulenmf.studies.fallbacks import stability_over_seeds
from rulenmf.studies.holdout import held_out_error
from rulenmf.tables import as_table


@pytest.fixture(autouse=True)
def small_forests(monkeypatch):
    monkeypatch.setattr(prediction, "TREES", 8)
    monkeypatch.setattr(prediction, "TREES_AT_A_TIME", 4)


def run(problem):
    members = []
    for at, setting in enumerate(plan(problem, problem.study)):
        own = problem.with_setting(setting.k, setting.solver)
        analysis = analyse(own)
        found = {"result": analysis.result, "assessment": assess(own, problem.study, analysis)}
        members.append(
            Member(job_id=str(at), setting=setting, status="succeeded", G=analysis.arrays["G"], **found)
        )
    return members


def test_settings_that_come_to_the_same_run_once(built):
    grid = {"method": ["plain", "dir", "exact"], "lambda": [1, None], "margin": [0.1, 0.3], "seed": [0, 1, 1]}
    study = StudyOptions(grid=grid)
    settings = plan(built(solver={"c": 3, "max_iter": 7}, study=study), study)
    assert study.grid.size == 36
    assert [(one.solver.method, one.solver.lam, one.solver.margin) for one in settings[::2]] == [
        ("plain", None, 0.2), ("dir", 1, 0.2), ("dir", None, 0.2), ("exact", None, 0.1), ("exact", None, 0.3),
    ]  # fmt: skip
    assert {(one.k, one.solver.c, one.solver.max_iter) for one in settings} == {(3, None, 7)}
    assert [Setting.model_validate(one.model_dump(mode="json")) for one in settings] == settings


def test_grouping_is_not_varied_when_the_factors_are_given(built):
    study = StudyOptions(grid={"grouping": ["rfa", "kmeans"]})
    assert len(plan(built(study=study), study)) == 2
    assert len(plan(built(target=[0, 1, 2] * 30, study=study), study)) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": {"k": [2, 4]}}, "grid, at k = 4 with dir: k is 4, above"),
        ({"predict": ["a"]}, "column 'a' does not hold labels"),
        ({"predict": ["one"]}, "column 'one' never varies"),
    ],
)
def test_plan_refuses(built, clinic, options, message):
    study = StudyOptions(**options)
    with pytest.raises(InputError, match=message):
        plan(built(clinic.assign(one=1), study=study), study)


@pytest.mark.slow
def test_the_summary_is_the_members_figures(built):
    study = StudyOptions(grid={"method": ["ind", "plain", "exact", "binary"], "seed": [0, 1, 2]})
    members = run(built(rules=["age < 45", "35 < age < 55", "age > 50", "age > 70"], study=study))
    members[4] = Member(job_id="4", setting=members[4].setting, status="failed")
    summary = summarize(study, members)
    figures = pd.DataFrame(
        one.result.metrics.model_dump() | one.setting.solver.model_dump() for one in members if one.result
    ).set_index(["method", "seed"])
    for row in summary.rows:
        own = figures.loc[row.method]
        for name in ("iterations", "representation_error", "description_error", "correspondence", "evidence"):
            assert (getattr(row, name).mean, getattr(row, name).sd) == pytest.approx(
                (own[name].mean(), own[name].std())
            )
        assert row.adc.mean == pytest.approx((figures.loc["ind"].correspondence - own.correspondence).mean())
        errors = [(one.representation_error.mean, one.description_error.mean) for one in [row, *summary.rows]]
        beaten = any(other != errors[0] and np.all(np.less_equal(other, errors[0])) for other in errors)
        assert row.on_front == (not beaten)
    assert [(row.name, row.succeeded, row.failed) for row in summary.rows[:2]] == [
        ("ind", 3, 0),
        ("plain", 2, 1),
    ]
    assert summary.front[0] == 1
    assert "1 of 12 members failed" in summary.warnings[0]
    assert Summary.model_validate(summary.model_dump(mode="json")) == summary


def test_a_study_with_no_result_has_an_empty_table(built):
    study = StudyOptions(grid={"k": [2, 3]})
    members = [Member(job_id="j", setting=one, status="cancelled") for one in plan(built(study=study), study)]
    summary = summarize(study, members)
    assert [(row.name, row.correspondence) for row in summary.rows] == [("dir k=2", None), ("dir k=3", None)]
    assert (summary.front, summary.suggested_k) == ([], None)


def test_stability_ignores_order_and_scale_and_sees_past_a_large_attribute():
    rng = np.random.default_rng(0)
    first, second = rng.random((2, 200, 4))
    first[0] = second[0] = 1000
    assert stability_over_seeds([first, first[:, [2, 0, 3, 1]] * [1, 5, 9, 2]]) == pytest.approx(1)
    assert stability_over_seeds([first, second]) < 0.3
    assert stability_over_seeds([first[:, :1]] * 2) == pytest.approx(1)
    assert stability_over_seeds([first]) is None


@pytest.mark.parametrize("differences", [[3, 1, 2, 5, 4], [2, -1, 2, 0, 1, -3, 2], [-1, -1, 1], [1] * 6])
def test_wilcoxon_agrees_with_scipys_permutation_test(differences):
    expected = stats.wilcoxon(differences, alternative="greater", method=stats.PermutationMethod()).pvalue
    assert greater_p_value(differences) == pytest.approx(expected)


def test_wilcoxon_with_nothing_to_rank():
    assert (greater_p_value([0, 0]), greater_p_value([])) == (1, None)


def low_rank(rank, seed):
    rng = np.random.default_rng(seed)
    X = rng.exponential(size=(80, rank)) @ rng.exponential(size=(rank, 25))
    return np.maximum(0, X + 0.1 * X.std() * rng.standard_normal(X.shape))


@pytest.mark.parametrize(("ks", "suggested"), [([1, 2, 3, 4], 3), ([2, 3], 3), ([1, 2], 2), ([5, 6], 5)])
def test_the_suggested_k_is_the_rank_or_the_nearest_with_a_warning(ks, suggested):
    study = StudyOptions(grid={"k": ks})
    summary = summarize(
        study, run(build_problem(Task(k=1, solver="plain"), as_table(low_rank(3, 0)), study=study))
    )
    assert summary.suggested_k == suggested
    about_k = [warning.partition(",")[0] for warning in summary.warnings if "k = " in warning]
    assert about_k == ["The data point to k = 3"] * (3 not in ks)


def test_held_out_error_is_the_same_for_sparse_input_with_gaps():
    X = low_rank(2, 1)
    X[X < 0.5], X[::9, 3] = 0, np.nan
    assert held_out_error(sparse.csr_array(X), 2, SolverOptions()) == pytest.approx(
        held_out_error(X, 2, SolverOptions()), rel=0.01
    )


def test_rules_on_another_table_help_to_predict():
    """The labels follow a table that only the rules can see."""
    rng = np.random.default_rng(0)
    side = pd.DataFrame(rng.random((120, 2)), columns=["u", "v"])
    frame = pd.DataFrame(rng.random((120, 5)), columns=list("abcde")).assign(
        p=side.u > 0.6, q=1.0 * (side.v > 0.6)
    )
    frame.loc[:5, "q"] = np.nan
    study = StudyOptions(
        grid={"method": ["plain", "exact"], "seed": list(range(5))}, predict=["p", "q"], folds=2
    )
    task = Task(k=3, rules=["u > 0.6", "v > 0.6", "u <= 0.6 and v <= 0.6"], solver={"max_iter": 30})
    members = run(build_problem(task, as_table(frame), [as_table(side)], study=study))
    plain, exact = (row.prediction for row in summarize(study, members).rows)
    assert members[0].result.preparation.columns == list("abcde")
    assert Assessment.model_validate(members[0].assessment.model_dump(mode="json")) == members[0].assessment
    assert plain.raw_auprc == exact.raw_auprc
    assert plain.auprc.mean < 0.55
    assert exact.auprc.mean > 0.9
    assert (exact.labels_gained.mean, plain.p_value) == (2, None)
    assert exact.p_value <= 1 / 16


def test_test_rows_do_not_reach_mining_or_the_fit():
    """Rules mined for a random label fit it on the rows they saw, so any leak would lift the AUPRC."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.random((150, 60))).add_prefix("g").assign(label=rng.permutation(150) % 2)
    study = StudyOptions(predict=["label"], folds=3)
    task = Task(k=2, rules={"mine": {"kind": "supervised", "target": "label"}}, solver="exact")
    (member,) = run(build_problem(task, as_table(frame), study=study))
    assert member.assessment.auprc["label"] < 0.65


def test_a_fold_is_prepared_from_its_own_rows(built, clinic):
    part = on_rows(built(matrix={"exclude": ["age"], "scale": "max"}), np.arange(0, 90, 2))
    markers = clinic[list("abcdef")][::2]
    assert np.allclose(part.X, markers / markers.max())
    assert list(part.rules.supports) == [15, 15, 15]


def test_a_fold_that_is_refused_does_not_fail_the_member(built):
    study = StudyOptions(predict=["site"], folds=2)
    (member,) = run(built(rules=["age < 40", "age >= 40", {"rows": [0]}], study=study))
    assert member.assessment.auprc == {}
    assert "usable rules" in summarize(study, [member]).warnings[-1]
