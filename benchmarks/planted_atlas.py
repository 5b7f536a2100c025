"""A planted single-cell table of any height, made a block at a time, with its true shares."""

import h5py
import numpy as np
import pandas as pd
from anndata.io import sparse_dataset, write_elem
from scipy import sparse

COLUMNS, K, DEPTH = 2_000, 20, 350  # about 250 entries a row
TYPES = 14  # The other factors are activities, which cells of any type may have.
BLOCK_ROWS = 20_000


def profiles(seed=0):
    """G. Every programme shares the genes' common abundance, and raises some of them."""
    rng = np.random.default_rng(seed)
    G = rng.lognormal(0, 1, (COLUMNS, 1)) * (0.1 + rng.gamma(0.2, 2, (COLUMNS, K)))
    return G / G.sum(axis=0)


def blocks(n_rows, seed=0):
    """Each block's counts, true shares and covariates. Donors come one after another, as in a real atlas."""
    G, frequencies = profiles(seed), np.geomspace(1, 0.05, TYPES)
    for first in range(0, n_rows, BLOCK_ROWS):
        rng, m = np.random.default_rng([seed, first]), min(BLOCK_ROWS, n_rows - first)
        donor = (first + np.arange(m)) * 100 // n_rows
        kind = rng.choice(TYPES, m, p=frequencies / frequencies.sum())
        active = rng.random((m, K - TYPES)) < 0.15
        active[:, 0] = (donor >= 70) & (rng.random(m) < 0.8)
        levels = np.column_stack([np.eye(TYPES)[kind], active * rng.gamma(4, 0.15, active.shape)])
        shares = levels / levels.sum(axis=1, keepdims=True)
        obs = pd.DataFrame({"donor": donor, "treated": donor >= 70})
        yield _counts(rng.poisson(shares * rng.lognormal(np.log(DEPTH), 0.4, (m, 1))), G, rng), shares, obs


def _counts(by_factor, G, rng):
    """Each count is dealt to a gene, which gives Poisson cells at the cost of the non-zero ones."""
    rows = [np.repeat(np.arange(len(by_factor), dtype=np.int32), counts) for counts in by_factor.T]
    genes = [
        rng.permutation(np.repeat(np.arange(COLUMNS, dtype=np.int32), rng.multinomial(len(own), profile)))
        for own, profile in zip(rows, G.T, strict=True)
    ]
    cells = (np.concatenate(rows), np.concatenate(genes))
    return sparse.csr_array((np.ones(len(cells[0]), np.float32), cells), (len(by_factor), COLUMNS))


def in_memory(n_rows, seed=0):
    """X and the true shares."""
    counts, shares, _ = zip(*blocks(n_rows, seed), strict=True)
    return sparse.vstack(counts, format="csr").astype(np.float64), np.vstack(shares)


def write_h5ad(path, n_rows, seed=0):
    """Returns the true shares."""
    shares, sheets = [], []
    with h5py.File(path, "w") as file:
        for counts, own, obs in blocks(n_rows, seed):
            if "X" in file:
                sparse_dataset(file["X"]).append(counts)
            else:
                write_elem(file, "X", counts, dataset_kwargs={"indptr_dtype": "int64"})
            shares.append(own.astype(np.float32))
            sheets.append(obs)
        obs = pd.concat(sheets).set_axis([f"cell{at}" for at in range(n_rows)])
        write_elem(file, "obs", obs.assign(donor=pd.Categorical(obs.donor.map("D{:02}".format))))
        write_elem(file, "var", pd.DataFrame(index=[f"G{at}" for at in range(COLUMNS)]))
        file.attrs.update({"encoding-type": "anndata", "encoding-version": "0.1.0"})
    return np.vstack(shares)
