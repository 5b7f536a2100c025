"""Fits that every release must repeat, written with public names alone.

`python -m tests.releases.fits` stores what the installed release gives, in a folder named for its version.
"""

import gzip
import json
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


def samples(n_rows, seed):
    """Counts of 24 genes in mixtures of three programmes. The first is high in the treated."""
    rng = np.random.RandomState(seed)
    treated = np.arange(n_rows) % 2
    F = rng.gamma(0.7, size=(n_rows, 3)) + np.outer(treated, [3, 0, 0])
    G = np.repeat(np.eye(3), 8, axis=0) * 20 + 1
    frame = pd.DataFrame(rng.poisson(F @ G.T), columns=[f"g{at}" for at in range(24)])
    return frame.assign(arm=np.array(["control", "treated"])[treated])


# What 0.2.0 added: by name, the kind of table and the estimator's parameters.
ARMS = ["arm == 'treated'", "arm == 'control'"]
SINCE_0_2_0 = {
    "auto mixture": (samples, {"n_components": "auto"}),
    "auto squared": (samples, {"n_components": 3, "loss": "squared", "structure": "mixture"}),
    "auto groups": (
        patients,
        {"n_components": 3, "structure": "groups", "exclude": ["age"], "negatives": "shift"},
    ),
    "poisson plain": (samples, {"n_components": 3, "method": "plain", "loss": "poisson"}),
    **{
        f"poisson {method}": (samples, {"method": method, "loss": "poisson", "rules": ARMS})
        for method in ("dir", "ind", "comb", "exact")
    },
}


def new_rows(name):
    """The rows on which the stored estimator of this name was tried."""
    table, _ = SINCE_0_2_0.get(name, (patients, None))
    return table(12, seed=1)


def later_estimators():
    return {
        name: RuleNMF(**parameters, evidence=True).fit(table(90, seed=0))
        for name, (table, parameters) in SINCE_0_2_0.items()
    }


def store(folder=FOLDER / __version__):
    """Refuses a folder that exists: what a release stored never changes."""
    folder.mkdir()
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
    estimators |= later_estimators()
    for name, model in estimators.items():
        numbers[f"{name} transform"] = model.transform(new_rows(name))
        numbers[f"{name} error"] = model.metrics_["representation_error"]
    estimators["unfitted"] = RuleNMF(3, exclude=["age"], negatives="shift", scale="max")
    np.savez_compressed(folder / "numbers.npz", **numbers)
    factors = {name: model.factors_ for name, model in estimators.items() if name != "unfitted"}
    (folder / "factors.json.gz").write_bytes(gzip.compress(json.dumps(factors).encode(), mtime=0))
    (folder / "estimators.pickle.gz").write_bytes(gzip.compress(pickle.dumps(estimators), mtime=0))


if __name__ == "__main__":
    store()
