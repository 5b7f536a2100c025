import json

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from rulenmf.options import ReadOptions, Task
from rulenmf.pipeline.analysis import analyse
from rulenmf.pipeline.problem import build_problem
from rulenmf.results.model import Result
from rulenmf.rules import Scope, resolve_rules
from rulenmf.tables import as_table, read_path

METHODS = ["plain", "dir", "ind", "comb", "exact", "sparse", "binary"]
OVERLAPPING = ["age < 35", "25 < age < 45", "45 <= age < 58", "age >= 62", "age >= 70", "age > 200"]


def rows_of(expression, frame):
    return resolve_rules([expression], Scope(as_table(frame))).cover[:, 0]


def warned(analysis, words):
    return any(words in warning for warning in analysis.result.warnings)


@pytest.mark.parametrize("method", METHODS)
def test_the_result_can_be_recomputed_from_the_arrays(analysed, clinic, method):
    analysis = analysed(rules=OVERLAPPING, solver=method)
    result, (F, G, members, target, *_) = analysis.result, analysis.arrays.values()
    X, metrics = clinic[analysis.columns].to_numpy(), result.metrics
    assert np.array_equal(members, (F.max(axis=1, keepdims=True) / 2 <= F) & (F > 0))
    assert metrics.representation_error == pytest.approx(
        100 * np.linalg.norm(X - F @ G.T) / np.linalg.norm(X)
    )
    assert metrics.description_error == pytest.approx(100 * np.sqrt((members != target).sum() / target.sum()))
    assert metrics.correspondence == pytest.approx(
        ((members & target).sum(0) / (members | target).sum(0)).mean()
    )
    assert metrics.coverage == pytest.approx(clinic.eval(" or ".join(OVERLAPPING)).mean())
    assert [rule.support for rule in result.rules] == [clinic.eval(rule).sum() for rule in OVERLAPPING]
    for factor, inside, described in zip(result.factors, members.T, target.T, strict=True):
        own = [rule for rule in result.rules if rule.factor == factor.index]
        assert factor.rules == [rule.name for rule in own]
        assert np.array_equal(clinic.eval(" or ".join(rule.expression for rule in own)), described)
        assert np.array_equal(rows_of(factor.description, clinic), described)
        assert (factor.size, factor.described) == (inside.sum(), described.sum())
        assert factor.recall == pytest.approx(inside[described].mean())
        assert factor.undescribed_members.ids == list(clinic.id[inside & ~described][:20])
        assert factor.described_outsiders.count == (described & ~inside).sum()
        assert factor.top_attributes[0].weight == G[:, factor.index].max()
        best = rows_of(factor.best_fit.description, clinic)
        assert factor.best_fit.correspondence == pytest.approx((best & inside).sum() / (best | inside).sum())
    assert Result.model_validate(json.loads(result.model_dump_json())) == result


def test_rules_are_matched_to_a_plain_fit_unless_their_factors_are_fixed(analysed):
    matched = analysed(solver="plain").result
    assert matched.metrics.correspondence == 1
    rules = [{"expression": rule.expression, "factor": (rule.factor + 1) % 3} for rule in matched.rules]
    assert analysed(rules=rules, solver="plain").result.metrics.correspondence == 0


def test_plain_needs_no_rules(analysed):
    analysis = analysed(rules=None, solver="plain")
    metrics, factor = analysis.result.metrics, analysis.result.factors[0]
    assert list(analysis.arrays) == ["F", "G", "membership", "shares", "marker_scores"]
    assert (metrics.description_error, metrics.evidence, metrics.coverage, factor.description) == (None,) * 4
    assert metrics.plain_representation_error == metrics.representation_error
    assert analysed().result.metrics.plain_representation_error == metrics.representation_error


def test_mining_reads_no_excluded_column(analysed):
    result = analysed(rules=None, solver="dir", matrix={"exclude": ["age", "site", "a"]}).result
    assert all(factor.description for factor in result.factors)
    words = {word for rule in result.rules for word in rule.expression.replace("(", " ").split()}
    assert words.isdisjoint({"age", "site", "a"})


def test_a_miners_labels_give_way_to_a_small_k(analysed):
    analysis = analysed(rules={"mine": {"kind": "supervised", "target": "site"}}, k=2)
    assert warned(analysis, "grouped without their labels")


@pytest.mark.parametrize("method", ["dir", "ind", "exact"])
def test_own_target(analysed, method):
    clusters = np.repeat([2, 0, 1], 30)
    analysis = analysed(target=clusters.tolist(), solver=method)
    assert np.array_equal(analysis.arrays["membership"], np.eye(3, dtype=bool)[clusters])
    assert [rule.factor for rule in analysis.result.rules] == [None] * 3
    assert analysis.result.factors[2].best_fit.description == "age < 40"


def test_warnings(analysed):
    assert analysed().result.warnings == []
    assert warned(analysed(rules=OVERLAPPING), "'r6' covers no rows")
    assert warned(analysed(rules=["age < 25", "age == 50", "age > 75"]), "Coverage is low")
    assert warned(analysed(cost=[[1, 1, 1]] * 3), "cost matrix")
    stopped = analysed(solver={"max_iter": 1})
    assert sum("max_iter" in warning for warning in stopped.result.warnings) == 1
    nonsense = analysed(target=[0, 1, 2] * 30, solver={"method": "exact", "margin": 0.5})
    assert nonsense.result.metrics.correspondence == 1
    assert warned(nonsense, "no better than chance for factors 0, 1, 2")
    assert warned(nonsense, "cost much of the fit")


@pytest.mark.parametrize("method", ["dir", "ind", "exact"])
def test_scaling_X_leaves_F_unchanged(analysed, clinic, method):
    larger = clinic.assign(**{name: 1000 * clinic[name] for name in "abcdef"})
    first, second = (analysed(frame, rules=OVERLAPPING, solver=method) for frame in (clinic, larger))
    assert np.allclose(first.arrays["F"], second.arrays["F"], atol=1e-5 * first.arrays["F"].max())
    assert first.result.metrics.evidence == pytest.approx(second.result.metrics.evidence, abs=1e-3)


def test_the_same_input_gives_the_same_result_and_hash(analysed, clinic):
    first, second = (analysed(rules=None, solver="dir") for _ in range(2))
    assert np.array_equal(first.arrays["F"], second.arrays["F"])
    assert first.result.provenance == second.result.provenance
    changed = [analysed(), analysed(rules=OVERLAPPING), analysed(clinic.assign(a=clinic.a + 1e-9)), first]
    assert len({one.result.provenance.input_hash for one in changed}) == 4


@pytest.mark.parametrize("solver", [{"c": 0.5}, {}])
def test_the_resolved_solver_repeats_a_fit(analysed, solver):
    first = analysed(solver=solver)
    second = analysed(solver=first.result.model_dump()["solver"])
    assert np.allclose(first.arrays["F"], second.arrays["F"], atol=1e-6)


@pytest.mark.parametrize("stored", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("method", METHODS)
def test_awkward_input_gives_no_nan(stored, method):
    X = np.random.default_rng(0).integers(3, size=(12, 3)) * 1e12
    X[0], X[1], X[:, 2], X[5, 0] = 0, np.nan, 0, np.nan
    rules = [{"rows": [0]}, {"rows": [1, 2]}, {"rows": list(range(12))}, {"rows": [4, 5, 6]}]
    for k in (1, 4):
        analysis = analyse(build_problem(Task(k=k, rules=rules, solver=method), as_table(stored(X))))
        json.dumps(analysis.result.model_dump(), allow_nan=False)
        assert all(np.isfinite(array).all() for array in analysis.arrays.values())
        assert analysis.result.metrics.missing_cells == np.isnan(X[:, : len(analysis.columns)]).sum()


def test_rules_can_read_another_table(analysed, clinic):
    ages = as_table(clinic[["id", "age"]].sample(frac=1, random_state=0))
    fused = analysed(clinic.drop(columns="age"), [ages], matrix={})
    assert np.allclose(fused.arrays["F"], analysed().arrays["F"], atol=1e-6)


@pytest.mark.parametrize("stage", ["mining", "testing", "evidence", "plain fit"])
def test_every_stage_can_be_cancelled(built, stage):
    def cancel(progress):
        if progress.stage == stage:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        analyse(built(rules=None, solver="dir"), on_progress=cancel)


def test_a_single_row():
    result = analyse(
        build_problem(Task(k=1, rules=["a > 0"]), as_table(pd.DataFrame({"a": [1], "b": [2]})))
    ).result
    assert (result.metrics.correspondence, result.metrics.evidence, result.metrics.sparseness) == (
        1,
        None,
        None,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "reading", "matrix"),
    [
        ("wine.arff", {}, {}),
        ("framingham.csv", {}, {}),
        ("arrhythmia.csv", {}, {"negatives": "drop"}),
        ("golub.csv", {}, {}),
        ("tenx", {}, {}),
    ],
)
def test_real_tables_need_only_k(reference, file, reading, matrix):
    table = read_path(reference / "data" / file, ReadOptions(**reading))
    result = analyse(build_problem(Task(k=3, matrix=matrix, solver="dir"), table)).result
    assert all(factor.description and factor.size for factor in result.factors)


@pytest.mark.parametrize("method", ["plain", "dir"])
def test_shares_and_their_measures_agree_with_plain_formulas(analysed, clinic, method):
    clinic.loc[3, list("abcdef")] = 0
    analysis = analysed(clinic, rules=OVERLAPPING, solver=method)
    F, G, _, target, shares, _ = analysis.arrays.values()
    filled = F.any(axis=1)
    assert not shares[~filled].any()
    totals = (F @ G.T).sum(axis=1)[filled]
    for at, factor in enumerate(analysis.result.factors):
        share, inside = shares[filled, at], target[filled, at]
        assert share == pytest.approx(np.outer(F[filled, at], G[:, at]).sum(axis=1) / totals)
        assert (factor.mean_share, factor.share_inside, factor.share_outside) == pytest.approx(
            (share.mean(), share[inside].mean(), share[~inside].mean())
        )
        assert factor.explained == pytest.approx(np.corrcoef(share, inside)[0, 1] ** 2)


def test_each_factor_leads_with_its_own_markers_and_keeps_its_rules_variables(analysed, clinic):
    clinic.loc[4, "age"] = np.nan
    result = analysed(clinic, rules=["age < 40", "site == 'Y' and age > 0", "age >= 60"]).result
    found = {tuple(sorted(one.name for one in factor.markers)): factor.variables for factor in result.factors}
    assert found == {("a", "b"): ["age"], ("c", "d"): ["site", "age"], ("e", "f"): ["age"]}
    assert result.variable_sample.rows == list(range(90))
    assert result.variable_sample.values["site"] == list(clinic.site)
    assert result.variable_sample.values["age"][3:5] == [clinic.age[3], None]
