"""A script written against what release 0.2.0 added to the client and the command line. It never changes."""

# ruff: noqa: F401, F811 (the fixtures are imported)

import io
from pathlib import Path

import anndata
import numpy as np
import openpyxl
import pandas as pd
import pytest

import rulenmf_client
from tests.releases.test_clients_0_1_0 import client, frame, shell

NEW_FLAGS = """
    --dry-run --export --feature-type --in-place --informative-columns --keep --loss --no-transpose --rank
    --samples --structure --unit-column --verify --weighting
"""


@pytest.fixture
def study():
    """Counts with three programmes, the first high in the treated, and a sheet with two samples a person."""
    rng, treated = np.random.RandomState(0), np.arange(160) // 2 % 2
    F = rng.gamma(0.7, size=(160, 3)) + np.outer(treated, [3, 0, 0])
    X = rng.poisson(F @ (np.repeat(np.eye(3), 8, axis=1) * 20 + 1))
    ids = pd.Index([f"s{row}" for row in range(160)], name="id")
    sheet = {
        "arm": np.array(["control", "treated"])[treated],
        "person": [f"p{row // 2}" for row in range(160)],
    }
    return pd.DataFrame(X, ids, [f"g{at}" for at in range(24)]), pd.DataFrame(sheet, ids)


def test_the_default_job_from_python(client, study, tmp_path):
    counts, sheet = study
    assert isinstance(client.dry_run(counts, rule_tables=sheet), dict)
    assert client.jobs() == []
    job = client.submit(counts, rule_tables=sheet, unit_column="person")
    result = job.result(timeout=200)
    assert {"choices", "k_curve"} <= set(result.info)
    assert {"verdict", "p_value", "stability"} <= set(result.factors.columns)
    assert result.shares.shape == (160, 3)
    np.testing.assert_allclose(result.shares.sum(axis=1), 1, rtol=1e-5)
    treated = result.shares[sheet.arm == "treated"].mean().idxmax()
    assert result.factors.verdict[treated] == "supported"
    assert result.target[treated].equals((sheet.arm == "treated").rename(treated))
    assert len(result.markers) > 0

    assert len(job.download("gmt").splitlines()) == 3
    assert openpyxl.load_workbook(io.BytesIO(job.download("xlsx"))).sheetnames
    job.download_to(tmp_path / "result.h5ad", format="h5ad")
    np.testing.assert_allclose(anndata.read_h5ad(tmp_path / "result.h5ad").varm["rulenmf_G"], result.G)


def test_an_anndata_goes_in_and_is_annotated(client, study):
    cells = anndata.AnnData(study[0].astype(float), obs=study[1])
    job = client.submit(cells, k=3, solver={"loss": "poisson", "structure": "mixture"})
    F = job.result(timeout=200).F
    job.annotate(cells, key="nmf")
    np.testing.assert_allclose(cells.obsm["X_nmf"], F)
    assert {"nmf_shares", "nmf_membership"} <= set(cells.obsm)
    assert {"factors", "markers", "rules", "warnings", "result"} <= set(cells.uns["nmf"])


def test_errors_have_a_code_and_a_field(client, study):
    with pytest.raises(rulenmf_client.InputError) as refusal:
        client.submit(study[0], exclude=["g99"])
    assert refusal.value.code == "unknown_column"
    assert "exclude" in refusal.value.field
    assert issubclass(rulenmf_client.StorageFullError, rulenmf_client.RulenmfError)


def test_the_default_job_in_the_shell(shell, study):
    study[0].T.to_csv("genes.csv")
    study[1].to_csv("sheet.csv")
    run = "run genes.csv --samples sheet.csv --unit-column person"
    shell(f"{run} --dry-run")
    assert shell(f"{run} --local --export gmt --out found --json")["result"]["k"] == 3
    assert pd.read_csv("found/shares.csv", index_col=0).shape == (160, 3)
    assert len(list(Path("found").glob("*.gmt"))) == 1
    assert set(NEW_FLAGS.split()) <= set(shell("run --help").replace(",", " ").split())
    for command in ("register", "usage", "queue"):
        shell(f"{command} --help")
