"""`--local` reads an h5ad, Zarr or Parquet file in place, and finds what it found by loading it."""

import pytest

from rulenmf_cli import local
from tests.tables.in_place_files import cells, saved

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
