import numpy as np
import pytest
from scipy import sparse, stats
from scipy.optimize import nnls
from sklearn.metrics import roc_auc_score

from rulenmf.inference import evidence
from rulenmf.model import Effort, Mixture, Spec
from rulenmf.options import SolverOptions, Task
from rulenmf.pipeline.analysis import analyse
from rulenmf.pipeline.problem import build_problem


def planted(n_rows, n_columns, noise):
    rng = np.random.default_rng(0)
    target = np.eye(3, dtype=bool)[rng.integers(3, size=n_rows)]
    F = target + 0.3 * rng.random(target.shape)
    return F @ rng.random((3, n_columns)) + noise * rng.random((n_rows, n_columns)), F, target


def held_out(X, F, target, seed=0, **effort):
    k = F.shape[1]
    model = Mixture(
        Spec(Mixture, k, SolverOptions(method="plain", seed=seed), effort=Effort(**effort)),
        np.ones((X.shape[1], k)),
    )
    return evidence.held_out_auc(model, X, F, target)


def test_auc_and_its_error_under_chance():
    rng = np.random.default_rng(0)
    scores, target = rng.random((60, 2000)), rng.permuted(np.tile(np.arange(60) < 15, (2000, 1)), axis=1).T
    found = evidence.roc_auc(scores, target)
    assert np.std(found.auc) == pytest.approx(found.standard_error[0], rel=0.05)
    tied = scores[:, :3].round(1)
    expected = [stats.mannwhitneyu(tied[target[:, j], j], tied[~target[:, j], j])[0] / 675 for j in range(3)]
    assert np.allclose(evidence.roc_auc(tied, target[:, :3]).auc, expected)


def test_evidence_agrees_with_a_naive_version():
    X, F, target = planted(60, 8, noise=1.5)
    fold_of, loadings = np.random.default_rng(7).permutation(60) % 5, np.zeros_like(F)
    for fold in range(5):
        G = np.array([nnls(F[fold_of != fold], column)[0] for column in X[fold_of != fold].T])
        loadings[fold_of == fold] = [nnls(G, row)[0] for row in X[fold_of == fold]]
    expected = roc_auc_score(target, loadings / loadings.max(axis=1, keepdims=True), average=None)
    assert max(expected) < 0.99
    assert np.allclose(held_out(X, F, target, seed=7).auc, expected, atol=0.005)


def test_undefined_for_a_constant_column_or_few_rows():
    X, F, target = planted(30, 5, noise=0.1)
    target[:, 0], target[:, 1] = True, False
    assert list(np.isnan(held_out(X, F, target).auc)) == [True, True, False]
    assert np.isnan(held_out(X[:9], F[:9], target[:9]).auc).all()


@pytest.mark.parametrize("stored", [np.asarray, sparse.csr_array])
def test_a_subsample_keeps_rare_factors_and_telling_columns(monkeypatch, stored):
    monkeypatch.setattr(evidence, "MAX_ROWS", 100)
    X, F, target = planted(6000, 10, noise=0.1)
    kept = ~target[:, 2] | (np.cumsum(target[:, 2]) <= 10)
    X = np.column_stack([np.full((6000, 40), 0.5), X])
    assert held_out(stored(X[kept]), F[kept], target[kept], evidence_columns=10).auc.min() > 0.95


def test_shuffled_rules_correspond_but_have_no_evidence(wine):
    def metrics(clusters):
        task = Task(k=3, target=clusters.tolist(), solver="exact", matrix={"scale": "max"})
        return analyse(build_problem(task, wine)).result.metrics

    rng, cultivars = np.random.default_rng(0), np.unique(wine.column("cultivar"), return_inverse=True)[1]
    shuffled = [metrics(rng.permutation(cultivars)) for _ in range(5)]
    assert {one.correspondence for one in shuffled} == {1}
    assert np.mean([one.evidence for one in shuffled]) < 0.6
    assert metrics(cultivars).evidence > 0.9
