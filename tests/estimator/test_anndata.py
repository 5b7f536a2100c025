import pickle

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from rulenmf import InputError, RuleNMF

RULES = ["age < 40", "site == 'Y'", "age >= 60"]


@pytest.fixture(params=[np.asarray, sparse.csr_matrix])
def adata(request, clinic):
    rows = clinic.set_index(pd.Index(clinic.id, object))
    X = request.param(rows[list("abcdef")].to_numpy())
    obs = rows[["age"]].assign(site=pd.Categorical(pd.Series(rows.site, dtype=object)))
    return anndata.AnnData(X, obs, pd.DataFrame(index=pd.Index(list("abcdef"), object)))


def test_obs_are_covariates_and_the_fit_is_that_of_a_frame(adata, clinic):
    model = RuleNMF(3).fit(adata, rules=RULES)
    assert model.columns_ == list("abcdef")
    assert np.allclose(model.F_, RuleNMF(3, exclude=["age"]).fit(clinic, rules=RULES).F_, atol=1e-4)
    assert np.allclose(model.transform(adata[::9, ::-1]), model.F_[::9], atol=1e-2)


def test_the_result_is_written_by_name_and_survives_a_file(adata, tmp_path):
    model = pickle.loads(pickle.dumps(RuleNMF(3, exclude=["f"]).fit(adata[10:], rules=RULES)))
    model.annotate(adata)
    adata.write_h5ad(tmp_path / "saved.h5ad")
    saved = anndata.read_h5ad(tmp_path / "saved.h5ad")
    assert np.array_equal(saved.obsm["X_rulenmf"][10:], model.F_)
    assert np.array_equal(saved.obsm["rulenmf_shares"][10:], model.shares_)
    assert np.array_equal(saved.varm["rulenmf_G"][:5], model.G_)
    assert np.isnan([*saved.obsm["X_rulenmf"][:10].ravel(), *saved.varm["rulenmf_G"][5]]).all()
    assert list(saved.uns["rulenmf"]["factors"].description) == [one["description"] for one in model.factors_]


def test_a_layer_is_read_in_fit_and_in_transform(adata):
    adata.layers["counts"], adata.X = adata.X, -adata.X
    with pytest.raises(InputError, match="`layer` may hold counts: 'counts'"):
        RuleNMF(3, method="plain").fit(adata)
    model = RuleNMF(3, method="plain", layer="counts").fit(adata)
    assert np.allclose(model.transform(adata), model.F_, atol=1e-2)


def test_what_needs_an_anndata_says_so(adata):
    with pytest.raises(InputError, match="layer: it says how to read an AnnData"):
        RuleNMF(3, layer="counts").fit(adata.X)
    with pytest.raises(InputError, match="only after a fit on an AnnData"):
        RuleNMF(3, method="plain").fit(adata).fit(adata.X).annotate(adata)
