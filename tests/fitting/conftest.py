from types import SimpleNamespace

import numpy as np
import pytest

from rulenmf.fitting import Guide, factorize
from rulenmf.options import SolverOptions


def _plant(m=70, n=9, k=3, seed=0):
    """Noisy data whose factors roughly follow overlapping rules, two for each. Some rows have no rule."""
    rng = np.random.default_rng(seed)
    P = rng.random((m, 2 * k)) < 0.25
    P[np.arange(2 * k) % m, np.arange(2 * k)] = True
    target = P[:, :k] | P[:, k:]
    F = target * rng.uniform(0.3, 2, (m, k)) + 0.6 * rng.random((m, k))
    X = 7 * F @ rng.random((k, n)) ** 2 + rng.random((m, n))
    for array in (X, P, target):
        array.flags.writeable = False
    guide = Guide(target, P)

    def fit(X=X, guide=guide, F_init=None, G_init=None, on_progress=None, **options):
        given = {"F_init": F_init, "G_init": G_init, "on_progress": on_progress}
        return factorize(X, k, SolverOptions(**{"method": "dir"} | options), guide, **given)

    def objective(F, G, method, lam, X=X, A=None):
        """Straight from the definitions."""
        A = target.T.astype(float) @ P if A is None else A
        misfit = {"dir": F - target, "ind": A - F.T @ P, "comb": A + (target - 2 * F).T @ P}.get(method, 0)
        return np.nansum((X - F @ G.T) ** 2) + (lam or 0) * np.sum(misfit**2)

    return SimpleNamespace(X=X, P=P, target=target, k=k, guide=guide, fit=fit, objective=objective)


@pytest.fixture(scope="session")
def plant():
    return _plant


@pytest.fixture(scope="session")
def small():
    return _plant()
