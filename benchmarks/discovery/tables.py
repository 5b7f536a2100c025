"""Tables whose answer is known, each with the score that compares a result with it."""

import importlib.util
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from sklearn import datasets
from sklearn.metrics import adjusted_rand_score

from benchmarks import planted_atlas
from benchmarks.cases import REFERENCE
from rulenmf.core.measures import shares


@dataclass(frozen=True, eq=False)
class Known:
    X: pd.DataFrame
    k: int | None
    score: Callable | None  # of F and G; 1 is perfect
    units: np.ndarray | None = None


@cache
def planted():
    """The reference folder's makers of planted tables."""
    spec = importlib.util.spec_from_file_location("planted", REFERENCE / "planted.py")
    sys.modules["planted"] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def matched_mean(likeness):
    return float(likeness[linear_sum_assignment(-likeness)].sum() / len(likeness))


def by_shares(X, true_shares):
    k = true_shares.shape[1]

    def score(F, G):
        return matched_mean(np.nan_to_num(np.corrcoef(true_shares.T, shares(F, G).T)[:k, k:]))

    return Known(pd.DataFrame(X).rename(columns=str), k, score)


def by_classes(X, classes, scored=slice(None)):
    classes = np.asarray(classes)[scored]

    def score(F, G):
        return adjusted_rand_score(classes, shares(F, G).argmax(axis=1)[scored])

    return Known(pd.DataFrame(X).rename(columns=str), len(set(classes)), score)


def by_profiles(X, profiles):
    known = profiles / np.linalg.norm(profiles, axis=0)
    return Known(X, known.shape[1], lambda F, G: matched_mean(known.T @ G / np.linalg.norm(G, axis=0)))


def of_planted(truth, as_proportions=False):
    X = truth.X.div(truth.X.sum(axis=1), axis=0) if as_proportions else truth.X
    return by_shares(X, shares(truth.F, truth.G))


@cache
def _counts_and_sheet(name):
    counts = pd.read_csv(REFERENCE / "known" / name / "counts.csv.gz").T
    return counts, pd.read_csv(REFERENCE / "known" / name / "samples.csv.gz").loc[counts.index]


def rnamix():
    counts, sheet = _counts_and_sheet("rnamix")
    return by_shares(counts, sheet.filter(like="_prop").to_numpy())


def cell_lines():
    counts, sheet = _counts_and_sheet("cell_lines")
    return by_classes(counts, sheet.cell_line_demuxlet, (sheet.demuxlet_cls == "SNG").to_numpy())


def breast():
    counts = pd.read_csv(REFERENCE / "known" / "breast" / "counts.csv", index_col=0)
    known = pd.read_csv(REFERENCE / "known" / "breast" / "signatures.csv", index_col=0).loc[counts.index]
    return by_profiles(counts.T, known.to_numpy())


def news4():
    table = pd.read_csv(REFERENCE / "data" / "news4.csv", index_col=0)
    return by_classes(table.iloc[:, :-1], table.iloc[:, -1])


def bundled(name):
    """One of scikit-learn's own tables."""
    return by_classes(*getattr(datasets, f"load_{name}")(return_X_y=True))


def planted_cells():
    X, true_shares = planted_atlas.in_memory(50_000)
    return replace(by_shares([], true_shares), X=X)


def overdispersed(seed):
    """As bulk RNA-seq is: deep, with a biological coefficient of variation of 45%."""
    truth, rng = planted().cohort(seed, m=300, n=1500, depth=2e5), np.random.default_rng(seed)
    expected = truth.F @ truth.G.T
    return by_shares(rng.poisson(expected * rng.gamma(5, 0.2, expected.shape)), shares(truth.F, truth.G))


def spectra(seed):
    """Four compounds with overlapping peaks on a baseline, and a detector's noise."""
    rng, axis = np.random.default_rng(seed), np.linspace(0, 1, 300)[:, None, None]
    peaks = rng.random((4, 6)) * np.exp(
        -(((axis - rng.random((4, 6))) / rng.uniform(0.01, 0.08, (4, 6))) ** 2) / 2
    )
    F, G = rng.dirichlet(np.ones(4), 200) * rng.lognormal(0, 0.3, (200, 1)), peaks.sum(axis=2) + 0.1
    return by_shares(np.maximum(F @ G.T + rng.normal(0, 0.03, (200, 300)), 0), shares(F, G))


def mixed_units(seed):
    """Mixtures of four profiles, in twenty columns whose units span five powers of ten."""
    rng = np.random.default_rng(seed)
    F, G = (
        rng.dirichlet(np.full(4, 0.6), 400),
        (rng.gamma(1, 1, (20, 4)) + 0.2) * 10 ** rng.uniform(-2, 3, (20, 1)),
    )
    return by_shares(F @ G.T * rng.lognormal(0, 0.1, (400, 20)), shares(F, G))


def patient_groups(seed):
    """Four groups of patients, with fourteen skewed measurements that are rounded to whole numbers."""
    rng = np.random.default_rng(seed)
    group = rng.choice(4, 500, p=[0.4, 0.3, 0.2, 0.1])
    latent = 1.1 * rng.normal(size=(4, 14))[group] + rng.normal(size=(500, 14))
    return by_classes(
        (np.exp(latent * rng.uniform(0.05, 0.5, 14)) * 10 ** rng.uniform(1, 3, 14)).round(), group
    )


COHORTS = {
    "cohort": {},
    "cohort, depth 100": {"depth": 100},
    "cohort, depth 60, strength 0.5": {"depth": 60, "strength": 0.5},
    "cohort, depth 150, strength 0.2": {"depth": 150, "strength": 0.2},
}
# Each maker takes a seed.
TABLES = {
    **{
        name: lambda seed, how=how: of_planted(planted().cohort(seed, **how)) for name, how in COHORTS.items()
    },
    "mixtures": lambda seed: of_planted(planted().mixtures(seed)),
    "mixtures, depth 100": lambda seed: of_planted(planted().mixtures(seed, depth=100)),
    "mixtures, as proportions": lambda seed: of_planted(planted().mixtures(seed), as_proportions=True),
    "overdispersed counts": overdispersed,
    "spectra": spectra,
    "mixtures in mixed units": mixed_units,
    "patient groups": patient_groups,
}
