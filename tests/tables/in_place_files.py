"""Files to read in place, written by anndata and pandas."""

import shutil
import warnings

import anndata
import numpy as np
import pandas as pd
import zarr
from scipy import sparse

N_ROWS, N_GENES = 60, 9
STORAGES = {"dense": np.asarray, "csr": sparse.csr_matrix, "csc": sparse.csc_matrix}


def counts(seed=0, shape=(N_ROWS, N_GENES)):
    values = np.random.default_rng(seed).poisson(0.8, shape).astype(np.float64)
    values[[0, 17, -1]] = 0  # empty rows, at both ends too
    return values


def cells(storage="csr", dtype=np.float32):
    """Every kind of annotation, a layer, and a `raw` that has other genes."""
    rng, stored = np.random.default_rng(1), STORAGES[storage]
    obs = pd.DataFrame(
        {
            "cell_type": pd.Categorical(rng.choice(["B", "T", None], N_ROWS)),
            "depth": np.where(rng.random(N_ROWS) < 0.2, np.nan, rng.integers(0, 3, N_ROWS)),
            "donor": [f"d{at % 4}" for at in range(N_ROWS)],
            "doublet": rng.random(N_ROWS) < 0.3,
        },
        index=[f"cell{at}" for at in range(N_ROWS)],
    )
    var = pd.DataFrame(
        {
            "gene_symbols": [f"SYM{at}" for at in range(N_GENES)],
            "feature_types": ["Gene Expression"] * (N_GENES - 2) + ["Antibody Capture"] * 2,
        },
        index=[f"ENSG{at:011}" for at in range(N_GENES)],
    )
    data = anndata.AnnData(stored(counts().astype(dtype)), obs, var)
    data.layers["spliced"] = stored(counts(2).astype(dtype))
    data.raw = anndata.AnnData(stored(counts(3, (N_ROWS, 4)).astype(dtype)), obs[[]])
    return data


def saved(data, folder, kind="h5ad"):
    """`kind` is h5ad, gzip, zarr2, zarr3, sharded or zip."""
    if kind in ("h5ad", "gzip"):
        data.write_h5ad(path := folder / "cells.h5ad", compression="gzip" if kind == "gzip" else None)
        return path
    path, is_dense = folder / "cells.zarr", isinstance(data.X, np.ndarray)
    layout = {"chunks": (7, 4)} if is_dense else {}
    if kind == "sharded":
        layout = {"chunks": (7, 4), "shards": (21, 8)} if is_dense else {"chunks": (16,), "shards": (64,)}
    with warnings.catch_warnings(action="ignore"), anndata.settings.override(auto_shard_zarr_v3=False):
        root = zarr.open_group(path, mode="w", zarr_format=2 if kind == "zarr2" else 3)
        anndata.io.write_elem(root, "/", data)
        if layout:
            anndata.io.write_elem(root, "X", data.X, dataset_kwargs=layout)
        zarr.consolidate_metadata(root.store)
    if kind == "zip":
        shutil.make_archive(path, "zip", folder, path.name)
        return folder / "cells.zarr.zip"
    return path
