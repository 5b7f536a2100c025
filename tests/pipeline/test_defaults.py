"""Which method and which k a request gets, and what the method auto must keep of the others' results."""

import json

import numpy as np
import pandas as pd
import pytest

from rulenmf import InputError, RuleNMF
from rulenmf.options import Task
from rulenmf.pipeline.analysis import analyse
from rulenmf.pipeline.problem import build_problem
from rulenmf.pipeline.transform import transform
from rulenmf.results.model import Result
from rulenmf.rules import Scope, resolve_rules
from rulenmf.tables import as_table
from tests.releases.fits import ARMS, samples

SHARED = {"seed": 3, "restarts": 2, "max_iter": 9, "tol": 0.1, "loss": "squared"}


@pytest.mark.parametrize(
    ("fields", "method"),
    [
        ({}, "auto"),
        ({"solver": SHARED, "label_column": "y", "matrix": {"scale": "max"}}, "auto"),
        ({"solver": {"optimizer": "auto", "init": "auto", "lambda": None}}, "auto"),
        ({"solver": {"method": "auto", "lambda": 1}}, "auto"),
        *(({name: [[1]]}, "dir") for name in ("target", "cost", "F_init", "G_init")),
        *(({"rules": rules}, "dir") for rules in (["a > 1"], [], {"mine": {}}, {"labels": ["a"]})),
        ({"rules": ["a > 1"], "solver": "auto"}, "dir"),
        ({"rules": ["a > 1"], "solver": "plain"}, "plain"),
        *(({"solver": {name: 0.2}}, "dir") for name in ("lambda", "lam", "c", "margin", "sparseness")),
        ({"solver": {"lambda": 0}}, "dir"),
        ({"solver": {"target_correspondence": 0.9}}, "dir"),
        ({"solver": {"grouping": "rfa"}}, "dir"),
        ({"solver": {"optimizer": "mu"}}, "dir"),
        ({"solver": {"init": "random"}}, "dir"),
    ],
)
def test_the_default_method_and_that_storing_a_task_keeps_it(fields, method):
    task = Task.model_validate(fields)
    assert (task.solver.method, task.k) == (method, "auto")
    assert Task.model_validate(task.model_dump(mode="json")) == task


def test_the_estimator_follows_the_same_rule(clinic):
    def method(fit=(), **params):
        return RuleNMF(3, exclude=["age"], **params).fit(clinic, **dict(fit)).solver_.method

    assert method(random_state=1) == "auto"
    assert method(lam=1) == method(rules=["age < 40", "age < 60", "age >= 60"]) == "dir"
    assert method({"G_init": np.ones((6, 3))}) == "dir"


def test_an_option_that_the_method_does_not_have_is_warned_of(analysed):
    assert "dir does not use `structure`" in analysed(solver={"structure": "groups"}).result.warnings[0]
    warnings = analysed(rules=None, solver={"method": "auto", "lambda": 2}).result.warnings
    assert "auto does not use `lambda`" in warnings[0]


@pytest.mark.parametrize(
    ("fields", "k"),
    [
        ({"target": [0, 1] * 45}, 2),
        ({"F_init": [[1, 2]] * 90}, 2),
        ({"G_init": [[1]] * 6}, 1),
        ({"cost": [[1, 2, 3]] * 2}, 2),
        ({"rules": [{"expression": f"age > {age}", "factor": age % 2} for age in (30, 41, 50)]}, 2),
    ],
)
def test_the_users_own_arrays_settle_an_automatic_k(built, fields, k):
    assert built(k="auto", **fields).task.k == k


@pytest.mark.parametrize(
    ("fields", "k"),
    [
        ({"solver": "plain"}, 3),
        ({"solver": "dir"}, 3),
        ({"rules": ARMS}, 2),
        ({"rules": [f"g{at} > 20 => class{at}" for at in (0, 1, 8, 9, 16)]}, 5),
    ],
)
def test_an_automatic_k_is_the_datas_as_far_as_the_rules_allow(fields, k):
    result = analyse(build_problem(Task(**fields), as_table(samples(90, seed=0)))).result
    assert (result.k, [(one.option, one.value) for one in result.choices]) == (k, [("k", k)])


@pytest.mark.parametrize("kind", ["counts", "groups"])
def test_auto_keeps_the_meaning_of_every_field(clinic, kind):
    frame = samples(90, seed=0) if kind == "counts" else clinic.drop(columns="age")
    problem = build_problem(Task(k=3), table := as_table(frame))
    analysis = analyse(problem)
    result = Result.model_validate(json.loads(analysis.result.model_dump_json()))
    F, G, members, target, shares, _ = analysis.arrays.values()
    assert F.shape == members.shape == target.shape == shares.shape == (90, 3)
    error = 100 * np.linalg.norm(problem.X - F @ G.T) / np.linalg.norm(problem.X)
    assert result.metrics.representation_error == pytest.approx(error)
    assert "supported" in {factor.verdict for factor in result.factors}
    for factor, described in zip(result.factors, target.T, strict=True):
        assert 0 <= factor.stability <= 1
        if factor.description is None:
            assert (described.any(), factor.correspondence, factor.described_by) == (False, None, "none")
        else:
            rows = resolve_rules([factor.description], Scope(table)).cover[:, 0]
            assert np.array_equal(rows, described)
    placed = transform(result, {"G": G}, as_table(frame.iloc[::-3]))
    assert np.allclose(placed.F, F[::-3], atol=0.01 * F.max())
    again = analyse(build_problem(Task(k=result.k, solver=result.model_dump()["solver"]), table))
    assert np.allclose(again.arrays["F"], F, atol=1e-6 * F.max())
    assert again.result.warnings == result.warnings


@pytest.mark.parametrize("method", ["auto", "dir"])
def test_noise_does_not_pass_in_silence(method):
    table = as_table(np.random.default_rng(0).gamma(5, size=(200, 12)))
    result = analyse(build_problem(Task(k=3, solver=method), table)).result
    assert "supported" not in {factor.verdict for factor in result.factors}
    assert any("supported" in warning for warning in result.warnings)


@pytest.mark.parametrize("method", ["dir", "ind"])
def test_a_job_and_its_transform_follow_the_poisson_loss(method):
    frame = samples(90, seed=0)
    analysis, squared = (
        analyse(
            build_problem(Task(k=2, rules=ARMS, solver={"method": method, "loss": loss}), as_table(frame))
        )
        for loss in ("poisson", "auto")
    )
    plain = analyse(build_problem(Task(k=2, solver={"method": "plain", "loss": "poisson"}), as_table(frame)))
    metrics, F = analysis.result.metrics, analysis.arrays["F"]
    assert (analysis.result.solver.loss, squared.result.solver.loss) == ("poisson", "squared")
    assert metrics.plain_representation_error == pytest.approx(
        plain.result.metrics.representation_error, 1e-3
    )
    assert metrics.plain_representation_error > squared.result.metrics.plain_representation_error
    placed = transform(analysis.result, analysis.arrays, as_table(frame)).F
    assert np.linalg.norm(placed - F) < (0.02 if method == "dir" else 0.3) * np.linalg.norm(F)


def test_a_sheet_that_cannot_be_joined_is_refused_before_the_fit(built):
    strangers = as_table(pd.DataFrame({"id": ["q1", "q2"], "arm": ["on", "off"]}))
    with pytest.raises(InputError, match="'q1'"):
        built(others=[strangers], rules=None)
