"""Batches: their effects go, and the biology in which they differ stays."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import linear_sum_assignment

from rulenmf import InputError
from rulenmf.core.batches import Batches
from rulenmf.core.measures import correlations
from rulenmf.fitting.batches import BatchedCells
from rulenmf.limits import Limits
from rulenmf.options import StudyOptions, Task
from rulenmf.pipeline.entry import JobInput
from rulenmf.pipeline.transform import transform
from rulenmf.studies import assess
from rulenmf.tables import as_table

USUAL = np.array([[6, 2, 1], [1, 6, 2], [2, 1, 6], [3, 3, 3]]) / 4  # each batch has its own mix of rows


def study(seed=0, m=240, n=80, bias=0.6, n_batches=3, depth=3_000):
    """Counts, a sheet, the true shares, and the true multipliers."""
    rng = np.random.default_rng(seed)
    batch, G = np.arange(m) % n_batches, rng.dirichlet(np.full(n, 0.4), 3) + 0.5 / n
    true = np.array([rng.dirichlet(USUAL[each % 4]) for each in batch])
    B = rng.lognormal(0, bias, (n_batches, n))
    X = rng.poisson(depth * rng.lognormal(0, 0.3, (m, 1)) * (true @ G) * B[batch]).astype(float)
    sheet = pd.DataFrame(
        {"run": [f"r{each:03}" for each in batch], "kind": [f"t{t}" for t in true.argmax(1)]}
    )
    return X, sheet, true, B


def job(X, sheet, how=None, **task):
    task = {"k": 3, "batch_column": "run", "solver": {"restarts": 2}} | task
    return JobInput(Task.model_validate(task), as_table(X), [as_table(sheet)], **(how or {}))


def score(true, shares):
    alike = correlations(true, shares)
    return alike[linear_sum_assignment(-alike)].mean()


def scored(true, *given, **task):
    return score(true, job(*given, **task).analysis().arrays["shares"])


def test_the_factors_and_the_effects_are_found():
    X, sheet, true, B = study()
    found = job(X, sheet).analysis()
    assert score(true, found.arrays["shares"]) > 0.98 > 0.9 > scored(true, X, sheet, batch_column=None)
    logs, true_logs = np.log(found.arrays["batch_effects"].T), np.log(B)
    assert np.corrcoef((logs - logs.mean(0)).ravel(), (true_logs - true_logs.mean(0)).ravel())[0, 1] > 0.97
    batches = found.result.batches
    assert [(each.name, each.n_rows) for each in batches] == [("r000", 80), ("r001", 80), ("r002", 80)]
    assert batches[0].raised[0] == f"x{(true_logs - true_logs.mean(0))[0].argmax()}"
    np.testing.assert_allclose(sorted(batches[0].mean_shares), sorted(true[::3].mean(axis=0)), atol=0.06)


def test_batches_that_differ_only_in_biology_are_left_alone():
    X, sheet, true, _ = study(bias=0)
    found = job(X, sheet).analysis()
    assert score(true, found.arrays["shares"]) > 0.98
    assert max(each.typical_fold_change for each in found.result.batches) < 1.03


@pytest.mark.parametrize("loss", ["squared", "poisson"])
@pytest.mark.parametrize("method", ["auto", "plain", "dir", "ind", "exact"])
def test_every_method_gains_under_both_losses(method, loss):
    X, sheet, true, _ = study(m=150, n=50)
    task = {"solver": {"method": method, "loss": loss, "restarts": 2, "max_iter": 200}}
    task |= {} if method in ("auto", "plain") else {"rules": {"labels": ["kind"]}}
    if method == "auto":
        task["solver"]["structure"] = "mixture"
    with_batches, without = (job(X, sheet, batch_column=name, **task).analysis() for name in ("run", None))
    errors = [each.result.metrics.representation_error for each in (with_batches, without)]
    assert errors[0] < 0.7 * errors[1]
    assert score(true, with_batches.arrays["shares"]) > 0.88


def test_k_is_that_of_the_biology():
    X, sheet, _, _ = study()
    assert job(X, sheet, k="auto").analysis().result.k == 3


def test_a_spike_in_that_one_batch_lacks_takes_no_factor():
    X, sheet, true, _ = study()
    spikes = np.random.default_rng(1).poisson(500 * (sheet.run != "r000").to_numpy()[:, None], (len(X), 10))
    found = job(np.hstack([X, spikes]), sheet).analysis()
    assert score(true, found.arrays["shares"]) > 0.98
    assert (found.arrays["G"].max(axis=1) < 1e-6).tolist() == [False] * 80 + [True] * 10
    new = as_table(pd.DataFrame(np.hstack([X, spikes])).add_prefix("x").iloc[:, 8:])
    placed = transform(found.result, found.arrays, new, [as_table(sheet.assign(run=sheet.run + "b"))])
    assert score(true, placed.shares) > 0.98  # in batches that it has not seen, with columns absent
    assert any("left out of the factors: 'x80'" in warning for warning in found.result.warnings)


@pytest.mark.parametrize("ambient", [0, 0.02])
def test_a_cell_type_that_only_one_batch_has_keeps_its_factor_and_its_markers(ambient):
    rng = np.random.default_rng(0)
    batch = np.arange(300) % 2
    kind = np.where(batch == 0, rng.integers(0, 3, 300), rng.integers(0, 2, 300))
    G = np.hstack([np.repeat(np.eye(3) + ambient, 10, axis=1), np.ones((3, 40))]) * rng.uniform(5, 15, 70)
    X = rng.poisson(G[kind] * rng.lognormal(0, 0.4, (2, 70))[batch] * rng.lognormal(0, 0.3, (300, 1)))
    found = job(X.astype(float), pd.DataFrame({"run": batch})).analysis()
    assert score(np.eye(3)[kind], found.arrays["shares"]) > 0.97
    assert found.arrays["G"][20:30, 2].min() > 2
    assert [each.factors for each in found.result.batches] == [[0, 1, 2], [0, 1]]


@pytest.mark.slow
def test_storage_and_units_do_not_matter_and_missing_cells_are_skipped():
    X, sheet, true, _ = study(depth=100, n=150)
    dense, stored, scaled = (
        job(cells, sheet).analysis().arrays for cells in (X, sparse.csr_array(X), X * 1e3)
    )
    np.testing.assert_allclose(stored["batch_effects"], dense["batch_effects"], rtol=0.02)
    np.testing.assert_allclose(scaled["batch_effects"], dense["batch_effects"], rtol=0.02)
    X, sheet, true, _ = study()
    X[np.random.default_rng(0).random(X.shape) < 0.2] = np.nan
    assert scored(true, X, sheet) > 0.97


def test_sums_and_dispersions_follow_their_definitions():
    rng = np.random.default_rng(0)
    F, G, B, codes = rng.random((40, 2)), rng.random((6, 2)), rng.random((3, 6)) + 0.5, np.arange(40) % 3
    X = np.where(rng.random((40, 6)) < 0.1, np.nan, rng.poisson(2, (40, 6)))
    fitted = np.where(np.isnan(X), np.nan, F @ G.T)
    for cells in (X, sparse.csr_array(X)):
        batched = BatchedCells(cells, Batches(list("abc"), codes))
        np.testing.assert_allclose(
            batched.sums(F, G).expected, [np.nansum(fitted[codes == b], 0) for b in range(3)]
        )
        expected = np.nansum((X - B[codes] * fitted) ** 2, axis=0) / np.nansum(X, axis=0) / (1 - 4 / 40)
        np.testing.assert_allclose(batched.dispersions(F, G, B), expected)


def test_a_gain_on_all_measurements_of_a_batch_makes_no_group():
    rng = np.random.default_rng(0)
    group, batch = np.arange(180) % 3, np.arange(180) // 90
    means = rng.uniform(5, 8, (3, 12)) * rng.choice([0.1, 1, 100], 12)
    X = (
        means[group]
        * rng.normal(1, 0.04, (180, 12))
        * (1 + 0.3 * batch[:, None])
        * rng.lognormal(0, 0.2, (2, 12))[batch]
    )
    assert scored(np.eye(3)[group], X, pd.DataFrame({"run": batch}), solver={"structure": "groups"}) > 0.97


@pytest.mark.parametrize("solver", [{"restarts": 2}, {"method": "plain", "loss": "squared"}])
def test_in_blocks(solver):
    X, sheet, true, _ = study(m=3_000, n=60, n_batches=12)
    found = job(X, sheet, {"limits": Limits(max_memory_bytes=3_000_000)}, solver=solver).analysis()
    assert found.result.blocks.sample_rows < 1_000
    assert score(true, found.arrays["shares"]) > 0.96
    assert [each.n_rows for each in found.result.batches] == [250] * 12


def test_hundreds_of_batches_a_batch_of_one_row_and_rows_with_none():
    X, sheet, true, _ = study(m=800, n_batches=200, bias=0.4)
    sheet.loc[0, "run"], sheet.loc[[1, 201, 401, 601], "run"] = "alone", None
    found = job(X, sheet).analysis()
    assert score(true, found.arrays["shares"]) > 0.95
    assert found.result.batches[-1].name == "(missing)"
    said = " ".join(found.result.warnings)
    assert "under 3 rows: 'alone'" in said
    assert "taken as one batch: 4 of them" in said


@pytest.mark.parametrize(
    ("column", "said"),
    [("rnu", "no column 'rnu'"), ("dose", "have a value of their own"), ("empty", "no value")],
)
def test_a_column_that_names_no_batches_is_refused(column, said):
    X, sheet, _, _ = study(m=30)
    with pytest.raises(InputError, match=said) as refusal:
        job(X, sheet.assign(dose=np.linspace(0, 1, 30), empty=np.nan), batch_column=column).analysis()
    assert refusal.value.field == "batch_column"


def test_a_covariate_that_is_the_batch_supports_no_rule():
    X, sheet, _, _ = study()
    result = job(X, sheet.drop(columns="kind").assign(clinic=sheet.run.str.upper())).analysis().result
    assert result.design.confounded == ["clinic"]
    assert not any("clinic" in (factor.description or "") for factor in result.factors)


def test_a_studys_refits_allow_for_the_batches():
    X, sheet, _, _ = study(m=150, n=50)
    options = StudyOptions(predict=["kind"], folds=2)
    given = job(X, sheet, {"study": options})
    found = assess(given.problem, options, given.analysis())
    assert found.stability > 0.95
    assert min(found.auprc.values()) > 0.9
