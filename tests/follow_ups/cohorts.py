"""Cohorts whose factors and rules are known."""

import numpy as np
import pandas as pd

from rulenmf.options import Task
from rulenmf.pipeline.entry import JobInput
from rulenmf.tables import as_table

RULES = ["smoker == 'yes'", "age > 60"]
N_COLUMNS = 60


def profiles(seed=0, k=3):
    """A baseline, which comes last, and programmes that share its abundances, as a tissue's genes do."""
    rng = np.random.default_rng(seed)
    abundance = np.random.default_rng(0).lognormal(0, 0.8, N_COLUMNS)
    G = np.column_stack([abundance[:, None] * rng.gamma(0.3, 1, (N_COLUMNS, k - 1)), abundance])
    return G / G.sum(axis=0)


def people(n_rows, rng):
    return pd.DataFrame({"smoker": rng.choice(["yes", "no"], n_rows), "age": rng.integers(30, 90, n_rows)})


def counts(levels, G, rng, depth=2000):
    totals = depth * rng.lognormal(0, 0.4, (len(levels), 1))
    cells = rng.poisson(totals * (levels / levels.sum(axis=1, keepdims=True)) @ G.T)
    ids = pd.Index([f"s{at}" for at in range(len(levels))], name="id")  # the same in every cohort
    return pd.DataFrame(cells, ids, [f"g{at}" for at in range(len(G))])


def cohort(seed, n_rows=200, G=None, depth=2000):
    """X, in which each of RULES switches a programme on, and its sheet."""
    rng = np.random.default_rng(seed)
    sheet = people(n_rows, rng)
    on = np.column_stack([*map(sheet.eval, RULES), np.ones(n_rows)])
    X = counts(on * rng.gamma(6, 1 / 6, on.shape), profiles() if G is None else G, rng, depth)
    return X, sheet.set_index(X.index)


def job(X, *sheets, **task):
    return JobInput(Task.model_validate(task), as_table(X), list(map(as_table, sheets))).analysis()
