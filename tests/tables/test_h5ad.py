import json
import shutil
import tarfile

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import zarr
from scipy import sparse

from rulenmf.errors import InputError, LimitError
from rulenmf.options import MatrixOptions, ReadOptions
from rulenmf.preprocessing import prepare
from rulenmf.tables import from_anndata, read_path
from rulenmf.tables.formats import isolation
from tests.tables.helpers import content, dense, measured, read, unzipped, zipped

X = np.array([[1.0, 0, 2], [0, 3, 0]])


@pytest.fixture
def path(tmp_path):
    obs = pd.DataFrame({"kind": pd.Categorical(["T", "B"]), "depth": [10, 20]}, index=["c1", "c2"])
    data = anndata.AnnData(
        sparse.csr_matrix(X), obs, pd.DataFrame(index=["a", "b", "c"]), layers={"x2": 2 * X}
    )
    data.raw = data
    data[:, ["a", "b"]].copy().write_h5ad(tmp_path / "cells.h5ad")
    return tmp_path / "cells.h5ad"


def test_obs_is_there_for_rules_but_not_in_x(path):
    table = read_path(path)
    assert content(table) == (["c1", "c2"], {"a": [1, 0], "b": [0, 3], "kind": ["T", "B"], "depth": [10, 20]})
    for some in (table, table.take(np.array([1]))):
        assert prepare(some, MatrixOptions()).preparation.left_out == {"kind": "text", "depth": "annotation"}


@pytest.mark.parametrize(("layer", "expected"), [("X", X[:, :2]), ("raw", X), ("x2", 2 * X[:, :2])])
@pytest.mark.usefixtures("in_process")
def test_layers(path, layer, expected):
    assert np.array_equal(
        dense(prepare(read_path(path, ReadOptions(layer=layer)), MatrixOptions()).X), expected
    )


@pytest.mark.usefixtures("in_process")
def test_an_unknown_layer_lists_the_known(path):
    with pytest.raises(InputError, match="'X', 'raw', 'x2'"):
        read_path(path, ReadOptions(layer="counts"))


@pytest.mark.parametrize("way", ["link", "storage", "virtual"])
@pytest.mark.usefixtures("in_process")
def test_other_files_are_never_opened(path, way):
    other = path.with_name("other.h5")
    with h5py.File(other, "w") as file:
        file["X"] = np.ones((2, 2))
    with h5py.File(path, "r+") as file:
        del file["X"]
        if way == "link":
            file["X"] = h5py.ExternalLink(other, "X")
        elif way == "storage":
            file.create_dataset("X", (2, 2), "u1", external=[(other, 0, 4)])
        else:
            layout = h5py.VirtualLayout((2, 2), "f8")
            layout[:] = h5py.VirtualSource(other, "X", (2, 2))
            file.create_virtual_dataset("X", layout)
    with pytest.raises(InputError, match="Save it in one file"):
        read_path(path)


@pytest.mark.parametrize(("name", "shape"), [("X", (10**6, 10**6)), ("obs/depth", (10**12,))])
@pytest.mark.usefixtures("in_process")
def test_declared_sizes_are_checked(path, name, shape):
    with h5py.File(path, "r+") as file:
        del file[name]
        file.create_dataset(name, shape, "f8", chunks=True)
    with pytest.raises(LimitError):
        read_path(path)


@pytest.mark.usefixtures("in_process")
def test_bad_indices_are_refused(path):
    with h5py.File(path, "r+") as file:
        file["X/indices"][0] = 10**9
    with pytest.raises(InputError, match="damaged"):
        read_path(path)


def test_a_crash_of_the_library_is_a_refusal(path, monkeypatch):
    (path.parent / "h5py.py").write_text("import os, signal; os.kill(os.getpid(), signal.SIGKILL)")
    monkeypatch.syspath_prepend(path.parent)
    with pytest.raises(InputError, match="reader crashed"):
        read_path(path)


def test_a_reader_that_takes_too_long_is_stopped(path, monkeypatch):
    monkeypatch.setattr(isolation, "BASE_SECONDS", 0)
    with pytest.raises(InputError, match="took over") as refusal:
        read_path(path)
    assert (refusal.value.code, "damaged" in str(refusal.value)) == ("limit_exceeded", False)


@pytest.mark.usefixtures("in_process")
@pytest.mark.parametrize(
    ("types", "kept"), [(["GEX", "ADT", "GEX"], "13"), (["lncRNA", "miRNA", "miRNA"], "123")]
)
def test_var_gives_symbols_and_feature_types(tmp_path, types, kept):
    var = pd.DataFrame({"feature_name": list("ABC"), "feature_types": types}, ["E1", "E2", "E3"])
    anndata.AnnData(X, pd.DataFrame(index=["c1", "c2"]), var).write_h5ad(tmp_path / "a.h5ad")
    table = read_path(tmp_path / "a.h5ad")
    assert list(measured(table)[1]) == [f"E{at}" for at in kept]
    assert table.symbols == {"E1": "A", "E2": "B", "E3": "C"}


@pytest.mark.usefixtures("in_process")
@pytest.mark.parametrize("layer", [None, "raw", "x2"])
@pytest.mark.parametrize("backed", [None, "r"])
def test_an_object_in_memory_is_read_as_its_file_is(path, layer, backed):
    options = ReadOptions(layer=layer)
    assert content(from_anndata(anndata.read_h5ad(path, backed), options)) == content(
        read_path(path, options)
    )


@pytest.fixture(params=[2, 3])
def store(path, request):
    root = zarr.open_group(path.with_suffix(".zarr"), mode="w", zarr_format=request.param)
    anndata.io.write_elem(root, "/", anndata.read_h5ad(path))
    zarr.consolidate_metadata(root.store)
    return path.with_suffix(".zarr")


@pytest.mark.usefixtures("in_process")
def test_zarr_as_a_folder_a_zip_or_a_tar(path, store):
    with tarfile.open(path.with_suffix(".tgz"), "w:gz") as archive:
        archive.add(store, "./cells.zarr")
    flat = shutil.make_archive(path.with_name("flat"), "zip", store)
    nested = shutil.make_archive(path.with_name("nested"), "zip", store.parent, store.name)
    for saved in (store, flat, nested, path.with_suffix(".tgz")):
        for options in (ReadOptions(), ReadOptions(layer="raw")):
            assert content(read_path(saved, options)) == content(read_path(path, options))


@pytest.mark.usefixtures("in_process")
@pytest.mark.parametrize("change", ["codec", "shape"])
def test_what_a_zarr_store_declares_is_checked(store, change):
    with open(shutil.make_archive(store, "zip", store), "rb") as file:  # noqa: PTH123
        parts = unzipped(file.read())
    name = next(name for name in parts if name in ("obs/depth/.zarray", "obs/depth/zarr.json"))
    codec = (
        {"filters": [{"id": "pickle"}]} if ".zarray" in name else {"codecs": [{"name": "numcodecs.pickle"}]}
    )
    parts[name] = json.dumps(json.loads(parts[name]) | (codec if change == "codec" else {"shape": [10**12]}))
    with pytest.raises(InputError, match="stored with 'pickle'" if change == "codec" else "MAX_UNPACKED"):
        read(zipped(parts))
