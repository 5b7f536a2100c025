"""Small cohorts whose amounts are known."""

from itertools import product

import numpy as np
import pandas as pd

CHANGES = ("C>A", "C>G", "C>T", "T>A", "T>C", "T>G")
TYPES = [f"{left}[{change}]{right}" for change, left, right in product(CHANGES, "ACGT", "ACGT")]
NAMES = [f"S{at}" for at in range(1, 7)]
PRESENCE = [1, 0.6, 0.5, 0.4, 0, 0]


def catalogue(seed=0):
    """Types × signatures; the odd ones are flat."""
    rng = np.random.default_rng(seed)
    profiles = [rng.dirichlet(np.full(96, 0.2 if at % 2 else 3)) for at in range(len(NAMES))]
    return pd.DataFrame(np.transpose(profiles), TYPES, NAMES)


def tumours(rows=40, seed=1, typical=600, presence=PRESENCE):
    """Overdispersed counts, and the expected amounts."""
    rng = np.random.default_rng(seed)
    amounts = (rng.random((rows, 6)) < presence) * rng.lognormal(np.log(typical), 0.5, (rows, 6))
    counts = rng.poisson(amounts @ catalogue().T.to_numpy() * rng.gamma(30, 1 / 30, (rows, 96)))
    ids = pd.Index([f"t{at}" for at in range(rows)], name="id")
    return pd.DataFrame(counts, ids, TYPES), pd.DataFrame(amounts, ids, NAMES)


def distance(amounts, truth):
    """The mean part of a row that is misplaced, counted on both sides."""
    return (np.abs(np.asarray(amounts) - truth).sum(axis=1) / truth.sum(axis=1)).mean()


def programmes(seed=0):
    """Counts of 300 genes, in which each of three programmes raises 25; and those genes by programme."""
    rng = np.random.default_rng(seed)
    genes = [f"GENE{at}" for at in range(300)]
    G = rng.lognormal(0, 0.7, (300, 1)) * np.ones(3)
    for at in range(3):
        G[25 * at : 25 * at + 25, at] *= 6
    X = pd.DataFrame(rng.poisson(3 * rng.dirichlet([0.3] * 3, 90) @ G.T), columns=genes)
    return X, {f"programme {at}": genes[25 * at : 25 * at + 25] for at in range(3)}
