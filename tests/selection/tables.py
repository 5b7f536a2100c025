"""Small tables whose factors are known. Each maker gives X and the true shares."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from rulenmf.core.measures import shares
from rulenmf.model import Observations
from rulenmf.options import SolverOptions
from rulenmf.selection import choose_k, discover


def find(X, k=None, units=None, **options):
    return discover(Observations(X, units), k, SolverOptions(method="auto", **options))


def chosen_k(X):
    return choose_k(Observations(X), SolverOptions())[2]


def counts(seed=0, m=300, n=80, k=4, depth=800, excess=0.0):
    rng = np.random.default_rng(seed)
    true = rng.dirichlet(np.full(k, 0.5), m)
    expected = true @ rng.dirichlet(np.full(n, 0.4), k) * depth * rng.lognormal(0, 0.6, (m, 1))
    if excess:
        expected *= rng.gamma(1 / excess, excess, expected.shape)
    return rng.poisson(expected).astype(float), true


def proportions(seed=0):
    X, true = counts(seed)
    return X / X.sum(axis=1, keepdims=True), true


def spectra(seed=0):
    rng, axis = np.random.default_rng(seed), np.linspace(0, 1, 120)[:, None]
    G = 0.1 + np.exp(-(((axis - [0.25, 0.5, 0.7]) / 0.1) ** 2))
    F = rng.dirichlet(np.ones(3), 150) * rng.lognormal(0, 0.3, (150, 1))
    return np.maximum(F @ G.T + rng.normal(0, 0.02, (150, 120)), 0), shares(F, G)


def mixed_units(seed=0):
    rng = np.random.default_rng(seed)
    F, G = (
        rng.dirichlet(np.full(3, 0.6), 300),
        (rng.gamma(1, 1, (16, 3)) + 0.3) * np.logspace(-2, 3, 16)[:, None],
    )
    return F @ G.T * rng.lognormal(0, 0.07, (300, 16)), shares(F, G)


def patients(seed=0):
    """Three groups, in whole numbers that are no counts."""
    rng = np.random.default_rng(seed)
    group = rng.choice(3, 300)
    latent = 1.6 * rng.normal(size=(3, 10))[group] + rng.normal(size=(300, 10))
    return (np.geomspace(40, 4000, 10) * np.exp(latent * rng.uniform(0.03, 0.15, 10))).round(), np.eye(3)[
        group
    ]


def noise(seed=0, whole=True):
    rng = np.random.default_rng(seed)
    means = rng.lognormal(1.5, 0.8, 15)
    return rng.poisson(means, (300, 15)).astype(float) if whole else rng.gamma(5, means, (300, 15))


def agreement(true, F, G):
    """The mean correlation of the true shares with the found ones that match them best."""
    k = true.shape[1]
    likeness = np.corrcoef(true.T, shares(F, G).T)[:k, k:]
    return likeness[linear_sum_assignment(-likeness)].mean()
