"""An AnnData goes in, and the result comes back into it."""

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from rulenmf_client import InputError

pytestmark = pytest.mark.filterwarnings("ignore:.*names are not unique")


@pytest.fixture
def adata(frame):
    obs = pd.DataFrame({"age": range(30), "site": ["x", "y"] * 15}, frame.index)
    cells = anndata.AnnData(frame.to_numpy() - 0.5, obs, pd.DataFrame(index=list("abca")))
    cells.layers["counts"] = sparse.csr_matrix(frame.to_numpy())
    cells.uns["anything"] = object()
    return cells


def test_a_layer_is_factorized_and_written_back(client, adata, tmp_path):
    request = {"layer": "counts", "rules": ["age < 10", "site == 'y'"], "k": 2, "idempotency_key": "once"}
    job = client.submit(adata, **request)
    assert client.submit(adata, **request).id == job.id
    assert adata.obs.site.dtype != "category"  # as writing it would have made it

    result = job.result()
    assert result.F.index.equals(adata.obs_names)
    job.annotate(adata)
    del adata.uns["anything"]
    adata.write_h5ad(tmp_path / "mine.h5ad")
    saved = anndata.read_h5ad(tmp_path / "mine.h5ad")
    assert np.array_equal(saved.obsm["X_rulenmf"], result.F)
    assert np.array_equal(saved.obsm["rulenmf_shares"], result.shares)
    assert np.array_equal(saved.varm["rulenmf_G"], result.G)
    assert np.array_equal(saved.varm["rulenmf_marker_scores"], result.marker_scores)
    assert result.marker_scores.index.equals(result.G.index)
    assert list(saved.uns["rulenmf"]["factors"].description) == list(result.factors.description)

    other = anndata.AnnData(obs=pd.DataFrame(index=["007", "new"]), var=pd.DataFrame(index=["z", "b"]))
    job.annotate(other, key="nmf")
    np.testing.assert_array_equal(other.obsm["X_nmf"], [result.F.loc["007"], [np.nan] * 2])
    np.testing.assert_array_equal(other.varm["nmf_G"], [[np.nan] * 2, result.G.loc["b"]])
    other.obs_names = ["x", "y"]
    with pytest.raises(InputError, match=r"None of .* like '000'"):
        job.annotate(other)
    assert list(other.varm) == ["nmf_G", "nmf_marker_scores"]


def test_raw_views_and_backed_files_are_sent(client, adata, tmp_path):
    del adata.uns["anything"]
    adata.var_names = list("abcd")
    adata.raw = anndata.AnnData(adata.layers["counts"], var=adata.var)
    adata.write_h5ad(tmp_path / "cells.h5ad")
    for data, layer, expected in (
        (adata[:3, :2], "raw", adata.raw.X[:3].toarray()),
        (anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r"), None, adata.X),
    ):
        info = client.upload(data, layer=layer).info
        cells = pd.DataFrame(info["preview"]["values"], columns=info["preview"]["columns"])
        assert info["n_rows"] == len(expected)
        assert np.array_equal(cells[list("abcd")][:3], expected[:3])


def test_a_wrong_layer_is_refused_before_anything_is_sent(client, adata):
    with pytest.raises(InputError, match=r"no layer 'count'.*'X', 'counts'") as refusal:
        client.submit(adata, layer="count")
    assert (refusal.value.field, refusal.value.status) == ("layer", None)
