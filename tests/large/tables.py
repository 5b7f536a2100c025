"""A planted table that is large beside the tests' memory limit."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import linear_sum_assignment

from rulenmf.core.measures import shares
from rulenmf.limits import Limits
from rulenmf.options import Task
from rulenmf.pipeline.analysis import analyse
from rulenmf.pipeline.large.analysis import analyse_large
from rulenmf.pipeline.problem import build_problem
from rulenmf.tables import as_table

ROWS, COLUMNS, K = 12_000, 120, 4
SMALL = Limits(max_memory_bytes=12_000_000)
RULES = ["site == 'A'", "site == 'B'", "site == 'C'", "age > 60"]


def planted(seed=0, depth=60):
    """Counts, a sheet and the true shares. The sites come in turn, so no block is like the whole."""
    rng = np.random.default_rng(seed)
    site = np.arange(ROWS) * 3 // ROWS
    sheet = pd.DataFrame({"site": np.array(list("ABC"))[site], "age": rng.integers(20, 90, ROWS)})
    levels = np.column_stack([np.eye(3)[site], sheet.age > 60]) * rng.gamma(8, 1, (ROWS, K))
    true = levels / levels.sum(axis=1, keepdims=True)
    G = rng.dirichlet(np.full(COLUMNS, 0.15), K)
    return sparse.csr_array(rng.poisson(true * rng.lognormal(np.log(depth), 0.3, (ROWS, 1)) @ G)), sheet, true


def in_blocks(X, sheet=None, limits=SMALL, how=None, **task):
    others = [] if sheet is None else [as_table(sheet)]
    return analyse_large(Task.model_validate(task), as_table(X), others, limits, **(how or {}))


def in_memory(X, sheet=None, **task):
    others = [] if sheet is None else [as_table(sheet)]
    return analyse(build_problem(Task.model_validate(task), as_table(X), others))


def score(true, analysis):
    found = shares(analysis.arrays["F"], analysis.arrays["G"])
    k = true.shape[1]
    alike = np.corrcoef(true.T, found.T)[:k, k:]
    return alike[linear_sum_assignment(-alike)].mean()
