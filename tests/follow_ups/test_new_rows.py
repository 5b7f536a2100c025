import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from rulenmf import InputError, RuleNMF
from rulenmf.limits import Limits
from rulenmf.options import Task
from rulenmf.pipeline.entry import JobInput
from rulenmf.pipeline.transform import transform
from rulenmf.results.row_fit import RowFits
from rulenmf.tables import as_table, open_table
from tests.follow_ups.cohorts import N_COLUMNS, cohort, job


def shuffled(X):
    return X.set_axis(np.random.default_rng(0).permutation(X.columns), axis=1)


@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_array])
def test_row_fit_is_the_cosine_over_the_observed_cells(storage):
    rng = np.random.default_rng(0)
    F, G, X = rng.random((20, 3)), rng.random((9, 3)), rng.poisson(1, (20, 9)).astype(float)
    X[rng.random(X.shape) < 0.2], X[3] = np.nan, 0
    cells, fitted = np.nan_to_num(X), F @ G.T * ~np.isnan(X)
    lengths = np.linalg.norm(cells, axis=1) * np.linalg.norm(fitted, axis=1)
    found = RowFits.of(storage(X), F, G)
    assert np.allclose(found.cosine * lengths, (cells * fitted).sum(axis=1))
    assert found.cosine[3] == 0
    assert np.allclose(found.misfit, RowFits.of(X, F, G).misfit)


@pytest.mark.parametrize("depth", [2000, 200])
def test_honest_rows_are_not_flagged_though_they_are_shallower(model, depth):
    assert model.place(cohort(1, depth=depth)[0])["unusual"].mean() <= 0.02


def test_shuffled_columns_are_flagged_with_a_warning(model):
    X = shuffled(cohort(1)[0])
    assert model.place(X)["unusual"].all()
    with pytest.warns(UserWarning, match="200 of 200 rows are unusual.*right names"):
        model.transform(X)


def test_one_foreign_row_is_named(model):
    X = cohort(1, 30)[0]
    X.iloc[7] = np.roll(X.iloc[7], 9)
    found = model.place(X)
    assert np.flatnonzero(found["unusual"]).tolist() == [7]
    assert f"(id 's7') ({found['row_fit'][7]:.2f})" in found["warnings"][0]


def test_a_result_without_its_rows_fit_flags_them_too():
    analysis, X = job(cohort(0)[0], k=3), cohort(1)[0]
    old = analysis.result.model_copy(update={"training_fit": None})
    assert transform(old, analysis.arrays, as_table(X)).unusual.mean() <= 0.02
    assert transform(old, analysis.arrays, as_table(shuffled(X))).unusual.mean() >= 0.95


def test_absent_columns_are_missing_cells(model):
    X = cohort(1)[0].astype(float)
    absent = list(X.columns[::5])
    found, as_missing = (
        model.place(X.drop(columns=absent)),
        model.place(X.assign(**dict.fromkeys(absent, np.nan))),
    )
    assert np.allclose(found["shares"], as_missing["shares"], atol=1e-3)
    assert np.abs(found["shares"] - model.place(X)["shares"]).mean() < 0.02
    weighted = model.G_ * model.column_weights_[:, None]
    assert np.allclose(found["weight_lost"], weighted[::5].sum(axis=0) / weighted.sum(axis=0))
    assert f"lack 12 of the fit's {N_COLUMNS} columns" in found["warnings"][0]
    assert found["unusual"].mean() <= 0.02


def test_too_much_lost_weight_is_refused(model):
    X, parts = cohort(1)[0], model.G_ * model.column_weights_[:, None]
    factor = (parts / parts.sum(axis=0)).max(axis=0).argmax()
    own = np.argsort(-parts[:, factor])
    own = own[: np.searchsorted(np.cumsum(parts[own, factor]), 0.9 * parts[:, factor].sum()) + 1]
    for kept in (X.iloc[:, :10], X.drop(columns=X.columns[own]), X.add_prefix("other ")):
        with pytest.raises(InputError, match="lack") as refusal:
            model.place(kept)
        assert refusal.value.code == "columns_differ"
    with pytest.raises(InputError, match="hold text in 'g3'"):
        model.place(X.assign(g3="high"))


def test_other_spellings_and_a_turned_table_are_matched(model):
    X = cohort(1, 20)[0]
    respelled, turned = (
        model.place(X.rename(columns=str.upper)),
        model.place(X.iloc[:, 3:].T.rename_axis("gene")),
    )
    assert np.array_equal(respelled["F"], model.place(X)["F"])
    assert "such as 'G0' for 'g0'" in respelled["warnings"][0]
    assert np.array_equal(turned["F"], model.place(X.iloc[:, 3:])["F"])


def test_a_stored_matrix_is_placed_in_blocks_and_never_loaded(tmp_path):
    (X, sheet), rules = cohort(1, 400), ["smoker == 'yes'", "share(g1) > 0.01", "age > 60"]
    analysis = job(*cohort(0), k=3, rules=rules)
    X.reset_index().to_parquet(tmp_path / "new.parquet")
    limits, others = Limits(max_cells=5000, max_memory_bytes=10**6), [as_table(sheet)]
    in_blocks = transform(
        analysis.result, analysis.arrays, open_table(tmp_path / "new.parquet"), others, limits
    )
    whole = transform(analysis.result, analysis.arrays, as_table(X), others)
    assert np.allclose(in_blocks.shares, whole.shares, atol=1e-3)
    X.iloc[350, 2] = -1
    with pytest.raises(InputError, match=r"row 351 \(id 's350'\)"):
        transform(analysis.result, analysis.arrays, as_table(X), others, limits)


def test_a_new_batch_is_allowed_for():
    def in_batches(seed, names):
        X, sheet = cohort(seed, 120 * len(names))
        bias = np.random.default_rng(seed).lognormal(0, 0.5, (len(names), N_COLUMNS)).repeat(120, axis=0)
        return (X * bias).round().assign(run=np.repeat(names, 120)), sheet

    fitted = RuleNMF(3, batch_column="run").fit(in_batches(0, ["a", "b", "c"])[0])
    X, sheet = in_batches(1, ["d"])
    found = fitted.place(X)
    assert found["unusual"].mean() <= 0.05
    assert max(np.corrcoef(found["shares"].T, sheet.smoker == "yes")[-1, :3]) > 0.8
    nameless = fitted.place(X.drop(columns="run"))
    assert np.allclose(nameless["F"], found["F"])
    assert "taken as one new batch" in nameless["warnings"][0]
    assert fitted.place(shuffled(X.drop(columns="run")).assign(run="d"))["warnings"]


def test_new_rows_without_names_or_the_wrong_way_round_are_lined_up():
    cells = np.random.default_rng(0).random((6, 3))
    X = pd.DataFrame(cells, pd.Index([f"s{at}" for at in range(6)], name="id"), list("abc"))
    found = JobInput(Task(k=2, solver="plain"), as_table(X)).analysis()
    named, unnamed, turned = (
        transform(found.result, found.arrays, as_table(new)).F for new in (X, cells, X.T)
    )
    np.testing.assert_allclose(unnamed, named)
    np.testing.assert_allclose(turned, named)
