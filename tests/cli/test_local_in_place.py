"""`--local` reads an h5ad, Zarr or Parquet file in place, and finds what it found by loading it."""

import anndata
import pandas as pd
import pytest
from scipy import sparse

from rulenmf.pipeline.large import sizes
from rulenmf_cli import local
from tests.tables.in_place_files import cells, counts, saved

PLAIN = ("--local", "-k", 2, "--method", "plain", "--json")


@pytest.mark.parametrize("kind", ["h5ad", "zarr2"])
def test_a_large_file_is_not_loaded_by_the_ordinary_reader(rulenmf, tmp_path, monkeypatch, kind):
    path = saved(cells(), tmp_path, kind)
    (tmp_path / "my.rules").write_text("cells.depth > 0\nSYM1 > 0\n")
    arguments = (
        "run",
        path,
        "--local",
        "-k",
        2,
        "--json",
        "--rules",
        "my.rules",
        "--layer",
        "spliced",
        "--out",
    )
    rulenmf(*arguments, "loaded")
    monkeypatch.setattr(local, "SMALL_FILE_BYTES", 0)
    monkeypatch.setattr(local, "read_table", None)
    rulenmf(*arguments, "in place")
    for name in ("F.csv", "G.csv"):
        assert (tmp_path / "in place" / name).read_text() == (tmp_path / "loaded" / name).read_text()


def test_what_cannot_be_read_in_place_is_still_read(rulenmf, table, tmp_path, monkeypatch):
    monkeypatch.setattr(local, "SMALL_FILE_BYTES", 0)
    store = saved(cells(), tmp_path, "zarr2")
    (store / "X/data/0").rename(tmp_path / "annexed")
    (store / "X/data/0").symlink_to(tmp_path / "annexed")
    for path in ("my.csv", store):
        assert rulenmf("run", path, *PLAIN, "--dry-run").json["n_rows"] == 60


def test_a_file_past_the_limit_on_cells_is_fitted_in_blocks(rulenmf, tmp_path, monkeypatch):
    path = saved(anndata.AnnData(sparse.csr_matrix(counts(shape=(30_000, 20)))), tmp_path)
    monkeypatch.setenv("RULENMF_MAX_CELLS", "250000")
    monkeypatch.setattr(sizes, "MIN_FILE_BYTES", 0)
    assert rulenmf("run", path, *PLAIN, "--dry-run").json["n_rows"] == 30_000
    assert rulenmf("run", path, *PLAIN, "--max-iter", 3, "--out", "out").json["result"]["blocks"]
    assert len(pd.read_csv(tmp_path / "out" / "F.csv")) == 30_000


def test_a_sheet_still_transposes_a_large_file(rulenmf, tmp_path, monkeypatch):
    for module, name in [(local, "SMALL_FILE_BYTES"), (sizes, "MIN_FILE_BYTES")]:
        monkeypatch.setattr(module, name, 0)
    names = [f"s{at}" for at in range(6)]
    pd.DataFrame(counts(shape=(11_000, 6)), columns=names).rename("g{}".format).to_parquet("genes.parquet")
    pd.DataFrame({"sample": names, "age": range(6)}).to_csv("sheet.csv", index=False)
    assert rulenmf("run", "genes.parquet", "--samples", "sheet.csv", *PLAIN, "--dry-run").json["n_rows"] == 6
