"""The chain against the posterior by quadrature, which shares no code with it."""

import numpy as np
import pytest
from scipy import stats

from rulenmf.references import sampler

PROFILES = np.array([[0.4, 0.3, 0.2, 0.1], [0.25, 0.25, 0.3, 0.2]])
X, SIZE = np.array([14.0, 9, 11, 4]), 20.0
CHANCES, CENTRES, SCALES = np.array([0.5, 0.3]), np.log([15.0, 25.0]), np.array([0.9, 0.6])


def by_quadrature(log_likelihood):
    """The chance that each profile is present, and its mean amount."""
    logs, step = np.linspace(-5, 7, 400, retstep=True)
    grid = np.append(0, np.exp(logs))
    priors = [
        np.append(1 - chance, chance * step * stats.t.pdf(logs, sampler.SLAB_DF, centre, scale))
        for chance, centre, scale in zip(CHANCES, CENTRES, SCALES, strict=True)
    ]
    amounts = np.stack(np.meshgrid(grid, grid, indexing="ij"), axis=-1)
    posterior = np.outer(*priors) * np.exp(log_likelihood(amounts @ PROFILES).sum(axis=-1))
    posterior /= posterior.sum()
    return np.tensordot(posterior, amounts > 0), np.tensordot(posterior, amounts)


@pytest.mark.parametrize("exact", [True, False])
def test_the_draws_follow_the_posterior(exact):
    variances = X + X**2 / SIZE
    if exact:
        present, means = by_quadrature(
            lambda mu: stats.nbinom.logpmf(X, SIZE, SIZE / (SIZE + mu + 1e-3 * X.mean()))
        )
    else:
        present, means = by_quadrature(lambda mu: stats.norm.logpdf(X, mu, np.sqrt(variances)))
    priors = np.array([[np.log(CHANCES / (1 - CHANCES)), CENTRES, SCALES]])
    sizes = np.full((1, 4 * exact), SIZE)
    (draws,) = sampler.sample(
        PROFILES,
        60_000,
        np.array([3]),
        X[None],
        1 / variances[None],
        sizes,
        np.ones(1),
        priors,
        np.ones((1, 2)),
    )
    assert 0.2 < present.min() < present.max() < 0.95  # so that additions, removals and exchanges all matter
    assert (draws > 0).mean(axis=0) == pytest.approx(present, abs=0.015)
    assert draws.mean(axis=0) == pytest.approx(means, abs=0.5)
