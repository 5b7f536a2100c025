import numpy as np
import pytest
from scipy import sparse

from rulenmf import RuleNMF
from rulenmf.errors import InputError
from rulenmf.options import MatrixOptions, Task
from rulenmf.pipeline.analysis import analyse
from rulenmf.pipeline.problem import build_problem
from rulenmf.preprocessing import prepare
from rulenmf.tables import as_table
from tests.selection import tables

COUNTS, TRUE = tables.counts(m=60, n=120, k=3, depth=20_000, excess=0.02)
SHALLOW = tables.counts(m=60, n=120, depth=150)[0]
LOGS = {"log2": np.log2, "ln": np.log, "log10": np.log10}


def prepared(X, may_choose=True, **options):
    return prepare(as_table(X), MatrixOptions(**options), may_choose=may_choose)


def per(X, total):
    return total * X / X.sum(axis=1, keepdims=True)


@pytest.mark.parametrize("name", LOGS)
@pytest.mark.parametrize("saved", [lambda X: X.round(3), np.float32, sparse.csr_array])
@pytest.mark.parametrize(
    "amounts",
    [COUNTS, per(COUNTS / np.linspace(1, 3, 120), 1e6), per(SHALLOW, 1e4)[:, :80]],
    ids=["counts", "TPM", "some genes of normalised cells"],
)
def test_a_certain_logarithm_is_undone(name, saved, amounts):
    X, preparation, warnings = prepared(saved(LOGS[name](amounts + 1)))
    assert preparation.logarithm == name
    np.testing.assert_allclose(X.toarray() if sparse.issparse(X) else X, amounts, rtol=0.003, atol=0.002)
    assert "were undone" in warnings[0]


def intensities():
    """Logarithms of continuous values, which nothing can prove."""
    rng = np.random.default_rng(0)
    return np.log2((COUNTS + 50) * rng.lognormal(10, 1.5, 120) * rng.lognormal(0, 0.1, COUNTS.shape)).round(2)


def test_a_likely_logarithm_is_warned_of_and_undone_on_request():
    X, _, warnings = prepared(logs := intensities())
    assert np.array_equal(X, logs)
    assert "look like logarithms" in warnings[0]
    X, preparation, warnings = prepared(logs - 25, logarithms="log2")
    np.testing.assert_allclose(X, 2 ** (logs - 25))
    np.testing.assert_allclose(preparation.undo(X), logs - 25, atol=1e-9)
    assert not [each for each in warnings if "logarithms" in each or "egative" in each]


@pytest.mark.parametrize(
    "X",
    [
        SHALLOW,
        per(SHALLOW, 100),
        SHALLOW / 4,
        10 * tables.spectra()[0],
        np.tile([1.0, 2.5, 3.0], (20, 1)),
        (np.random.default_rng(0).random((80, 5)) @ np.random.default_rng(1).random((5, 200))).round(3),
        np.random.default_rng(0).uniform(1, 8, (150, 4)).round(1),
    ],
    ids=["counts", "percentages", "quarters", "spectra", "identical rows", "mixtures", "lengths"],
)
def test_other_small_numbers_are_left_alone(X):
    found, _, warnings = prepared(X)
    assert np.array_equal(found, X)
    assert not [each for each in warnings if "logarithms" in each or "true zeros" in each]


def test_zeros_far_below_the_other_values_may_be_missing():
    X = intensities() * (np.random.default_rng(0).random(COUNTS.shape) > 0.15)
    assert "list 0 in `missing`" in prepared(X).warnings[0]


def test_the_default_job_says_that_it_undid_them_and_others_only_warn():
    table = as_table(np.log2(COUNTS + 1).round(3))
    found = analyse(build_problem(Task(), table))
    assert (found.result.choices[0].option, found.result.choices[0].value) == ("logarithms", "log2")
    assert (found.result.k, found.result.solver.loss) == (3, "poisson")
    assert tables.agreement(TRUE, found.arrays["F"], found.arrays["G"]) > 0.99
    for task, warns in (
        ({"solver": "plain"}, True),
        ({"rules": [{"rows": [0]}]}, True),
        ({"matrix": {"logarithms": "keep"}}, False),
    ):
        problem = build_problem(Task.model_validate(task), table)
        assert np.array_equal(problem.X, table.numbers)
        assert any("logarithms" in each for each in problem.warnings) == warns


def test_new_rows_are_treated_alike_and_raw_ones_are_refused():
    logs = np.log1p(COUNTS)
    model = RuleNMF(3, method="auto", restarts=2).fit(logs)
    np.testing.assert_allclose(model.transform(logs[:5]), model.F_[:5], atol=0.02 * model.F_[:5].max())
    assert np.median(np.abs(model.inverse_transform(model.F_) - logs)) < 0.2
    with pytest.raises(InputError, match="too large for a logarithm"):
        model.transform(COUNTS[:5])
