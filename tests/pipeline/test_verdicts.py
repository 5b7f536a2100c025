"""Verdicts for the methods whose rules come before the fit, and rules that read shares in a whole job."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from rulenmf.options import Task
from rulenmf.pipeline.analysis import analyse
from rulenmf.pipeline.problem import build_problem
from rulenmf.pipeline.solution import solve
from rulenmf.pipeline.transform import transform
from rulenmf.pipeline.verdicts import judge
from rulenmf.results.export import rules_text
from rulenmf.rules import import_rules
from rulenmf.tables import as_table
from tests.inference.planting import counts, sheet

RULES = [{"expression": rule, "factor": at} for at, rule in enumerate(["age > 60", "sex == F", "dose > 1"])]


@pytest.fixture(scope="module")
def cohort():
    """The first two of RULES are true, and the third has nothing to do with X."""
    rng = np.random.default_rng(0)
    people = sheet(400, rng)
    return counts(np.column_stack([people.age > 60, people.sex == "F"]), rng)[0], people


def judged(X, people=None, **task):
    problem = build_problem(
        Task.model_validate(task), as_table(X), [] if people is None else [as_table(people)]
    )
    return judge(problem, solve(problem))


def verdicts(*args, **task):
    return [one.verdict for one in judged(*args, **task)[0]]


@pytest.mark.parametrize("solver", ["dir", "ind", "comb", "exact", {"method": "dir", "loss": "poisson"}])
def test_true_rules_pass_and_a_false_one_fails(cohort, solver):
    found, warnings = judged(*cohort, rules=RULES, k=3, solver=solver)
    assert [one.verdict for one in found] == ["supported", "supported", "unsupported"]
    assert ({one.described_by for one in found}, warnings) == ({"covariates"}, [])


def test_rules_beside_a_plain_fit(cohort):
    rules = [rule["expression"] for rule in RULES]
    found = verdicts(sparse.csr_array(cohort[0]), cohort[1], rules=rules, k=3, solver="plain")
    assert sorted(found) == ["supported", "supported", "unsupported"]


def test_a_given_target(cohort):
    X, people = cohort
    target = np.column_stack([people.age > 60, people.dose > 1, np.zeros(400), np.arange(400) == 7])
    found, _ = judged(X, target=target.tolist(), k=4)
    assert [one.verdict for one in found] == ["supported", "unsupported", "untested", "untested"]
    assert found[2].described_by == "none"


def test_what_cannot_be_tested(cohort):
    X, people = cohort
    assert verdicts(X, k=2, solver="plain") == ["untested"] * 2
    assert verdicts(X, people, k=1, rules=["age > 60"]) == ["untested"]
    assert verdicts(X[:8], people[:8], k=2, rules=["sex == F", "sex == M"]) == ["untested"] * 2
    assert verdicts(X[:, :2], k=2, rules=["x0 > x1", "x0 <= x1"]) == ["untested"] * 2
    assert verdicts(X, people, k=2, rules=["sex == F", "sex == M"], unit_column="ward") == ["untested"] * 2


def test_mined_rules_pass_where_there_are_groups(wine):
    problem = build_problem(Task(k=3, solver="dir", label_column="cultivar"), wine)
    found, _ = judge(problem, solve(problem))
    assert [(one.verdict, one.described_by) for one in found] == [("supported", "matrix")] * 3


@pytest.mark.parametrize("shape", [(300, 10), (50, 400)])
def test_mined_rules_fail_on_noise(shape):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        X = rng.gamma(4, rng.lognormal(0, 0.5, shape[1]), shape)
        assert "supported" not in verdicts(X, k=2, solver="dir")


def test_a_rule_that_only_follows_depth_fails():
    rng = np.random.default_rng(0)
    X = rng.poisson(rng.lognormal(0, 1, (2_000, 1)) * rng.lognormal(1, 0.5, 30))
    rules = [f"x0 {op} {np.quantile(X[:, 0], 0.7)}" for op in (">", "<=")]
    assert verdicts(X, k=2, rules=rules) == ["unsupported"] * 2


def test_units_are_held_out_unless_that_is_switched_off():
    rng = np.random.default_rng(0)
    person = np.repeat(np.arange(50), 10)
    X = rng.poisson(rng.gamma(2, 10, (50, 30))[person])
    people = pd.DataFrame({"patient": person, "arm": person % 2})
    task = {"k": 2, "rules": ["arm == 0", "arm == 1"]}
    assert verdicts(X, people, detect_units=False, **task) == ["supported"] * 2
    assert (
        verdicts(X, people, unit_column="patient", **task)
        == verdicts(X, people, **task)
        == ["unsupported"] * 2
    )


def test_a_table_that_no_rule_reads_need_not_join(cohort):
    X, people = cohort
    others = [as_table(people), replace(as_table(people[:7]), name="short")]
    problem = build_problem(Task(k=3, rules=RULES), as_table(X), others)
    assert judge(problem, solve(problem))[0][0].verdict == "supported"


def test_a_learned_share_rule_means_the_same_when_sent_again_and_on_new_rows(cohort):
    frame = pd.DataFrame(cohort[0]).add_prefix("g").assign(batch_size=1e6)
    table, matrix = as_table(frame), {"exclude": ["batch_size"]}
    first = analyse(build_problem(Task(k=3, solver="auto", matrix=matrix), table))
    described = [one.index for one in first.result.factors if one.description]
    assert len(described) >= 2
    assert all(first.result.factors[at].description.startswith("share(") for at in described)

    specs = import_rules(rules_text(first.result).encode(), [table]).specs
    problem = build_problem(Task(k=len(specs), rules=specs, solver="exact", matrix=matrix), table)
    assert np.array_equal(problem.rules.cover, first.arrays["target"][:, described])

    second = analyse(problem)
    deeper = as_table((3 * frame[:50]).assign(extra=1e9))
    placed = transform(second.result, second.arrays, deeper)
    covered = second.arrays["target"][:50].any(axis=1)
    assert np.array_equal(placed.membership[covered], second.arrays["target"][:50][covered])
