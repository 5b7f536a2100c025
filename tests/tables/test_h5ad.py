import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from rulenmf.errors import InputError, LimitError
from rulenmf.options import MatrixOptions, ReadOptions
from rulenmf.preprocessing import prepare
from rulenmf.tables import read_path
from rulenmf.tables.formats import h5ad
from tests.tables.helpers import content, dense

anndata = pytest.importorskip("anndata")
h5py = pytest.importorskip("h5py")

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


@pytest.fixture
def in_process(monkeypatch):
    """The child's own code, without the second that it takes to start one."""

    def run(folder, _seconds):
        monkeypatch.setattr("sys.argv", ["", folder])
        h5ad.answer()

    monkeypatch.setattr(h5ad, "_run_child", run)
    monkeypatch.setattr(h5ad, "_cap_memory", lambda _size: None)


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
    with pytest.raises(InputError, match="Save a plain h5ad"):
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
    monkeypatch.setattr(h5ad, "BASE_SECONDS", 0)
    with pytest.raises(InputError, match="took over"):
        read_path(path)
