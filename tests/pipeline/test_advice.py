from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from rulenmf.options import Task
from rulenmf.pipeline.advice import advice
from rulenmf.pipeline.analysis import analyse
from rulenmf.pipeline.problem import build_problem
from rulenmf.results.measures import Evidence
from rulenmf.results.verdict import FactorVerdict
from rulenmf.tables import as_table
from tests.selection import tables


def warnings_of(X, true, **solver):
    table = as_table(pd.DataFrame(X).add_prefix("g").assign(kind=np.array(list("abcd"))[true.argmax(axis=1)]))
    task = Task.model_validate(
        {"rules": {"labels": ["kind"]}, "k": true.shape[1], "solver": {"lambda": 1} | solver}
    )
    return " ".join(analyse(build_problem(task, table)).result.warnings)


@pytest.mark.parametrize(
    ("make", "solver", "advised"),
    [(tables.counts, {}, True), (tables.counts, {"loss": "squared"}, False), (tables.patients, {}, False)],
)
def test_a_guided_job_on_counts_is_advised_of_the_poisson_loss(make, solver, advised):
    assert ("Set `loss` to poisson" in warnings_of(*make(), **solver)) == advised


def test_a_table_too_small_to_choose_k_says_so():
    X = np.random.default_rng(0).poisson(20, (3, 50))
    assert "too small to test k" in analyse(build_problem(Task(), as_table(X))).result.warnings[0]


def test_a_failed_verdict_beside_good_evidence_is_explained():
    X, _ = tables.patients()
    problem = build_problem(
        Task.model_validate({"rules": [{"rows": [0]}, {"rows": [1]}], "k": 2}), as_table(X)
    )
    failed = SimpleNamespace(verdicts=[FactorVerdict("unsupported", 0.5, "covariates")] * 2)
    (said,) = advice(problem, failed, Evidence(np.array([0.52, 0.8]), np.full(2, 0.03)))
    assert "the rows of factor 1, but not through" in said
