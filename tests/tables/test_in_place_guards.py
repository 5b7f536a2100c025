"""A file that is read in place leads to no other file, and is not read once it has changed."""

import json
import os
import shutil

import h5py
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

from rulenmf.errors import InputError
from rulenmf.rules import Scope
from rulenmf.tables import Reference, open_table
from tests.tables.in_place_files import cells, counts, saved

pytestmark = pytest.mark.usefixtures("in_process")


@pytest.fixture
def folders(tmp_path):
    """One for the file, and one that it must not reach."""
    for name in ("inside", "outside"):
        (tmp_path / name).mkdir()
    return tmp_path / "inside", tmp_path / "outside"


def made(folder, kind):
    if kind != "parquet":
        return saved(cells(), folder, kind)
    pd.DataFrame(counts()).to_parquet(folder / "cells.parquet")
    return folder / "cells.parquet"


def a_chunk(path):
    return path / "X" / "data" / "0" if path.is_dir() else path


def assert_changed(read, words="has changed since it was registered"):
    with pytest.raises(InputError, match=f"{words}.*register it again") as refusal:
        read()
    assert refusal.value.code == "file_changed"


@pytest.mark.parametrize("kind", ["h5ad", "zarr2", "zip", "parquet"])
def test_a_change_is_seen_by_every_read(tmp_path, kind):
    path = made(tmp_path, kind)
    numbers, before = open_table(path).numbers, a_chunk(path).stat()
    reads = [lambda: numbers[:5], lambda: numbers.part(2, 9).column(0), numbers.reference.check]
    os.utime(a_chunk(path), ns=(0, before.st_mtime_ns + 10**9))
    for read in reads:
        assert_changed(read)
    os.utime(a_chunk(path), ns=(0, before.st_mtime_ns))
    for read in reads:
        read()
    path.rename(tmp_path / "elsewhere")
    for read in reads:
        assert_changed(read, "moved or deleted")


def test_the_fingerprint_holds_for_a_faithful_copy_but_not_for_other_bytes(folders):
    path = made(folders[0], "h5ad")
    copy = shutil.copy2(path, folders[1])
    assert Reference.to(copy).fingerprint == Reference.to(str(path)).fingerprint
    with path.open("r+b") as file:
        file.write(b"x")
    shutil.copystat(copy, path)
    assert Reference.to(copy).fingerprint != Reference.to(str(path)).fingerprint


def test_a_change_during_a_read_is_seen(tmp_path):
    path = made(tmp_path, "h5ad")

    def read():
        with Reference.to(str(path)).open(), path.open("ab") as same:
            same.write(b"more")

    assert_changed(read)


def test_a_chunk_that_is_deleted_is_not_read_as_zeros(tmp_path):
    numbers = open_table(path := made(tmp_path, "zarr2")).numbers
    a_chunk(path).unlink()
    assert_changed(lambda: numbers[:], "moved or deleted")


@pytest.mark.parametrize(
    ("kind", "swapped"),
    [("h5ad", "."), ("h5ad", "cells.h5ad"), ("zarr2", "cells.zarr/X"), ("zarr2", "cells.zarr/X/data/0")],
)
def test_a_link_swapped_in_later_is_not_followed_even_to_the_same_content(folders, kind, swapped):
    inside, outside = folders
    numbers = open_table(made(inside, kind)).numbers
    (inside / swapped).rename(outside / "moved")
    (inside / swapped).symlink_to(outside / "moved")
    assert_changed(lambda: numbers[:], "a link")
    assert_changed(numbers.reference.check, "a link")


def test_links_in_a_store_and_special_files_are_refused(folders):
    inside, outside = folders
    path = made(inside, "zarr2")
    a_chunk(path).rename(outside / "chunk")
    a_chunk(path).symlink_to(outside / "chunk")
    with pytest.raises(InputError, match="'X/data/0' in it is a link"):
        open_table(path)
    a_chunk(path).unlink()
    for fifo, opened in [(a_chunk(path), path), (inside / "pipe", inside / "pipe")]:
        os.mkfifo(fifo)
        with pytest.raises(InputError, match="special file"):
            open_table(opened)


def lead_out(path, other, how):
    with h5py.File(path, "r+") as file:
        data = file["X/data"][:]
        del file["X" if how == "group link" else "X/data"]
        if how == "group link":
            file["X"] = h5py.ExternalLink(str(other), "X")
        elif how == "link":
            file["X/data"] = h5py.ExternalLink(str(other), "X/data")
        elif how == "storage":
            file["X"].create_dataset("data", data.shape, data.dtype, external=[(other, 0, data.nbytes)])
        else:
            layout = h5py.VirtualLayout(data.shape, data.dtype)
            layout[:] = h5py.VirtualSource(other, "X/data", data.shape)
            file["X"].create_virtual_dataset("data", layout)


@pytest.mark.parametrize("how", ["group link", "link", "storage", "virtual"])
def test_hdf5_leads_to_no_other_file_at_opening_or_later(folders, how):
    path, other = (made(folder, "h5ad") for folder in folders)
    numbers = open_table(path).numbers
    lead_out(path, other, how)
    with pytest.raises(InputError, match="Save it in one file"):
        open_table(path)
    object.__setattr__(numbers, "reference", Reference.to(str(path)))  # as if the fingerprint were forged
    with pytest.raises(InputError, match="Save it in one file"):
        numbers[:5]


def test_parquet_leads_to_no_other_file(folders):
    other = made(folders[1], "parquet")
    footer = pq.read_metadata(other)
    footer.set_file_path("../outside/cells.parquet")
    footer.write_metadata_file(path := folders[0] / "cells.parquet")
    with pytest.raises(InputError, match="stored in other files"):
        open_table(path)


def test_zarr_codecs_are_checked_and_consolidated_metadata_is_not_trusted(tmp_path):
    path = made(tmp_path, "zarr2")
    consolidated = json.loads((path / ".zmetadata").read_text())
    consolidated["metadata"]["X/data/.zarray"]["filters"] = [{"id": "pickle"}]
    (path / ".zmetadata").write_text(json.dumps(consolidated))
    np.testing.assert_array_equal(open_table(path).numbers.column(1), counts()[:, 1])
    (path / "X/data/.zarray").write_text(json.dumps(consolidated["metadata"]["X/data/.zarray"]))
    with pytest.raises(InputError, match="'pickle', which is not read"):
        open_table(path)


def test_an_infinite_annotation_is_missing(tmp_path):
    data = cells()
    data.obs.loc["cell40", "depth"] = np.inf
    table = open_table(saved(data, tmp_path))
    np.testing.assert_array_equal(np.isnan(Scope(table).column("depth")), ~np.isfinite(data.obs.depth))
