"""Fits that every release must repeat, written with public names alone.

`python -m tests.releases.fits` stores what the installed release gives, in a folder named for its version.
"""

import gzip
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from rulenmf import RuleNMF, __version__

FOLDER = Path(__file__).parent
METHODS = ("plain", "dir", "ind", "comb", "exact", "sparse", "binary")
OPTIMIZERS = ("mu", "gd", "bold-driver", "oblique", "hals")
RULES = ["age < 40", "40 <= age < 60", "age >= 60", "site == 'Z' and a < 2"]


def patients(n_rows, seed):
    """Three groups, each high in its own two markers. `f` is partly negative, and `e` has a missing cell."""
    rng = np.random.RandomState(seed)  # its stream never changes
    group = np.arange(n_rows) % 3
    F = np.eye(3)[group] + 0.3 * rng.rand(n_rows, 3)
    G = np.repeat(np.eye(3), 2, axis=0) * 5 + 0.3
    frame = pd.DataFrame(F @ G.T + rng.rand(n_rows, 6), columns=list("abcdef"))
    frame["f"] -= 2
    frame.loc[1, "e"] = np.nan
    return frame.assign(age=20 + 20 * group + rng.randint(20, size=n_rows), site=np.array(list("XYZ"))[group])


def fit(**parameters):
    settings = {"rules": RULES, "exclude": ["age"], "negatives": "shift", "scale": "max"} | parameters
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return RuleNMF(3, **settings).fit(patients(45, seed=0))


def named_fit(method, optimizer):
    return fit(method=method, optimizer=optimizer, lam=0.5, max_iter=30, tol=0, init="random")


def store():
    folder = FOLDER / __version__
    folder.mkdir(exist_ok=True)
    numbers = {}
    for method in METHODS:
        for optimizer in OPTIMIZERS:
            try:
                model = named_fit(method, optimizer)
            except ValueError:  # not every optimizer serves every method
                continue
            numbers |= {f"{method} {optimizer} F": model.F_, f"{method} {optimizer} G": model.G_}
        numbers[f"{method} objective"] = fit(method=method, lam=0.5).metrics_["objective"]
    estimators = {method: fit(method=method, evidence=True) for method in METHODS}
    estimators["mined"] = fit(method="dir", rules=None)
    for name, model in estimators.items():
        numbers[f"{name} transform"] = model.transform(patients(12, seed=1))
        numbers[f"{name} error"] = model.metrics_["representation_error"]
    estimators["unfitted"] = RuleNMF(3, exclude=["age"], negatives="shift", scale="max")
    np.savez_compressed(folder / "numbers.npz", **numbers)
    (folder / "estimators.pickle.gz").write_bytes(gzip.compress(pickle.dumps(estimators), mtime=0))


if __name__ == "__main__":
    store()
