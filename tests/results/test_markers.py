import numpy as np
import pytest
from scipy import sparse

from rulenmf.results.markers import column_sums, marker_scores, top_markers


def counts(seed=0):
    """Columns 0-14 mark three factors, 15 is large in all, and the last 300 are rare noise."""
    rng = np.random.default_rng(seed)
    G = np.vstack([2 + 10 * np.repeat(np.eye(3), 5, axis=0), np.full((1, 3), 300), np.full((40, 3), 5.0)])
    G = np.vstack([G, np.full((300, 3), 0.02)])
    F = rng.dirichlet([0.3] * 3, 200) * rng.lognormal(0, 0.4, (200, 1))
    X = rng.poisson(F @ G.T).astype(float)
    return X, F, np.linalg.lstsq(F, X)[0].T.clip(0)


def scores_of(X, F, G, **how):
    return marker_scores(F, G, column_sums(X, F, G).noise, **how)


def test_planted_markers_lead_and_neither_large_nor_rare_columns_do():
    X, F, G = counts()
    names = list(map(str, range(len(G))))
    for factor, scores in enumerate(scores_of(X, F, G).T):
        markers = top_markers(scores, names, {})
        assert sorted(int(one.name) for one in markers[:5]) == list(range(5 * factor, 5 * factor + 5))
        assert markers[4].score > 1.3 * markers[5].score
    assert (G[56:].max(axis=1) > 100 * np.sort(G[56:], axis=1)[:, 1]).any()  # raw fold changes would mislead


def test_units_of_columns_and_scales_of_factors_change_nothing():
    X, F, G = counts()
    units, scales = np.random.default_rng(1).lognormal(0, 4, len(G)), np.array([1e-3, 1, 50])
    rescaled = scores_of(X * units, F * scales, G * units[:, None] / scales)
    np.testing.assert_allclose(rescaled, scores_of(X, F, G), atol=1e-8)


@pytest.mark.parametrize("stored", [np.asarray, sparse.csr_array])
def test_noise_is_the_residual_over_observed_cells(stored):
    X, F, G = counts()
    X[::7, 3] = X[5] = np.nan
    expected = np.sqrt(np.nanmean((X - F @ G.T) ** 2, axis=0))
    np.testing.assert_allclose(column_sums(stored(X), F, G).noise, expected, atol=1e-8)


def test_one_factor_or_its_copy_has_no_markers():
    X, F, G = counts()
    assert not scores_of(X, F[:, :1], G[:, :1]).any()
    np.testing.assert_allclose(scores_of(X, F[:, [0, 0]], G[:, [0, 0]]), 0, atol=1e-12)
    assert not scores_of(X, F[:, :2] * [1, 0], G[:, :2]).any()


def test_among_few_deep_samples_genes_of_a_few_reads_do_not_lead():
    rng = np.random.default_rng(0)
    G = np.repeat(np.r_[np.full(200, 2000.0), np.full(5000, 0.5)][:, None], 2, axis=1)
    G[:10, 1] *= 4
    F = np.repeat(np.eye(2), 3, axis=0)
    X = rng.poisson(F @ G.T * rng.gamma(20, 1 / 20, (6, len(G)))).astype(float)
    G = X.T @ F / 3

    def leaders(**how):
        return set(np.argsort(-scores_of(X, F, G, **how)[:, 1])[:10])

    assert leaders(one_unit=True) == set(range(10))
    assert len(leaders() & set(range(10))) < 5


def test_a_column_that_two_related_factors_share_marks_both():
    G = np.vstack([1 + 9 * np.eye(5), [10, 10, 1, 1, 1], np.ones((50, 5))])
    F = np.random.default_rng(0).dirichlet([0.3] * 5, 200)
    scores = scores_of(F @ G.T, F, G, one_unit=True)
    assert (scores[5, :2] > 1).all()
    assert (scores[5, 2:] < 0).all()
