"""The tables on which the solver is compared with its peers."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import sparse

from benchmarks.cases import NAMES, REFERENCE, Case, newsgroups, reference_case

MEASUREMENTS = ("wine", "abalone")  # nobody would fit these by the Poisson loss


def _known(name, file, k):
    counts = pd.read_csv(REFERENCE / "known" / name / file, index_col=0)
    return Case(name, np.ascontiguousarray(counts.T, dtype=np.float64), k)


def _cells(m=5_000, n=2_000, k=10):
    """Planted counts as sparse as those of single cells: about 200 in a row."""
    rng = np.random.default_rng(0)
    F = rng.dirichlet(np.full(k, 0.1), m) * rng.lognormal(5.3, 0.5, (m, 1))
    counts = rng.poisson(F @ rng.dirichlet(np.full(n, 0.1), k))
    return Case("planted cells", sparse.csr_array(counts, dtype=np.float64), k)


@cache
def tables(loss):
    known = [_known("breast", "counts.csv", 8), _known("rnamix", "counts.csv.gz", 3)]
    cases = [*map(reference_case, NAMES), *known, newsgroups(), _cells()]
    return [case for case in cases if loss == "squared" or case.name not in MEASUREMENTS]
