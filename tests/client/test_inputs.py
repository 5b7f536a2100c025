"""Whatever form the data and the rules take, the service gets the same numbers and names."""

import gzip
import os
import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse

from rulenmf_client import InputError
from tests.client.helpers import own


def preview(dataset):
    cells = dataset.info["preview"]
    return pd.DataFrame(cells["values"], cells["row_ids"], cells["columns"])


X = np.array([[0.1, 0, 1 / 3], [2, 1e-300, 0], [0, 5, 6]])
IDS, NAMES = ["007", "1e3", 'a "b", c'], ["x;y", "10", "é z"]


@pytest.mark.parametrize(
    "data",
    [X, X.tolist(), np.asfortranarray(X), sparse.coo_matrix(X), sparse.lil_array(X), pd.DataFrame(X)],
    ids=lambda data: type(data).__name__,
)
def test_names_and_values_arrive_exactly(client, data):
    dataset = client.upload(data, columns=NAMES, row_ids=IDS)
    pd.testing.assert_frame_equal(preview(dataset), pd.DataFrame(X, IDS, NAMES), check_exact=True)
    assert dataset.info["sparse"] == sparse.issparse(data)


def test_a_sparse_frame_stays_sparse(client):
    frame = pd.DataFrame(X, IDS, NAMES)
    dataset = client.upload(frame.astype(pd.SparseDtype(float, 0)))
    assert dataset.info["sparse"]
    pd.testing.assert_frame_equal(preview(dataset), frame, check_exact=True)


@pytest.mark.parametrize(("first", "sent_as", "n_columns"), [("g", "npy", 1001), ("id", "parquet", 1000)])
def test_a_wide_frame_goes_as_a_matrix_unless_it_may_have_an_id_column(client, first, sent_as, n_columns):
    frame = pd.DataFrame(np.arange(2002).reshape(2, -1), columns=[first, *(f"g{at}" for at in range(1000))])
    info = client.upload(frame).info
    assert info["read_as"]["format"] == sent_as
    assert info["columns"] == list(frame.columns[-n_columns:])


def test_a_frame_of_many_types_is_sent_and_left_as_it_was(client):
    frame = pd.DataFrame(
        {
            "n": pd.array([1, None], "Int64"),
            5: [True, False],
            "gaps": pd.arrays.SparseArray([np.nan, 2.0]),
            "site": pd.Categorical(["007", "007"]),
        }
    )
    frame.attrs["anything"] = object
    before = frame.copy()
    cells = client.upload(frame).info["preview"]
    assert cells["columns"] == ["n", "5", "gaps", "site"]
    assert cells["values"] == [[1, 1, None, "007"], [None, 0, 2, "007"]]
    pd.testing.assert_frame_equal(frame, before)


def test_masked_cells_are_missing(client):
    dataset = client.upload(np.ma.masked_equal([[1, -9], [3, 4]], -9))
    assert dataset.info["preview"]["values"] == [[1, None], [3, 4]]


@pytest.mark.parametrize("as_folder", [True, False])
def test_10x_files(client, tmp_path, as_folder):
    io.mmwrite(tmp_path / "matrix.mtx", sparse.coo_array([[1, 0], [0, 2], [3, 4]]))
    (tmp_path / "barcodes.tsv.gz").write_bytes(gzip.compress(b"AAC-1\nAAG-1\n"))
    (tmp_path / "genes.tsv").write_text("E1\tCD3\nE2\tCD4\nE3\tCD8\n")
    files = list(tmp_path.iterdir())
    (tmp_path / "README.md").write_text("Not data")
    found = preview(client.upload(tmp_path if as_folder else files, transpose=True))
    assert found.to_dict("split") == {
        "index": ["AAC-1", "AAG-1"],
        "columns": ["CD3", "CD4", "CD8"],
        "data": [[1, 0, 3], [0, 2, 4]],
    }


def test_a_pipe(client, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_text, args=["a,b\n1,2\n3,4\n"], daemon=True).start()
    assert client.upload(pipe).info["preview"]["values"] == [[1, 2], [3, 4]]


def test_every_form_of_rules_gives_the_same_fit(client, frame, tmp_path):
    cover = pd.DataFrame({"high": frame.a > 0.5, "low": frame.b < 0.4})
    (rules_file := tmp_path / "my.rules").write_text("high: a > 0.5\nlow: b < 0.4\n")
    frame.to_parquet(data_file := tmp_path / "data.parquet")
    dataset = client.upload(frame)
    ways = [
        (frame, ["a > 0.5", {"name": "low", "rows": np.flatnonzero(cover.low)}]),
        (frame, str(rules_file)),
        (frame, cover.to_numpy()),
        (frame, sparse.csr_array(cover.to_numpy())),
        (frame, cover[::-1]),
        (data_file, cover[::-1]),
        (data_file, cover.to_numpy()),
        (dataset, cover[::-1]),
        (dataset, client.upload_rules(rules_file, dataset)),
        (dataset, client.upload_rules(cover.to_numpy(), dataset)),
    ]
    jobs = [client.submit(data, rules=rules, k=np.int64(2), solver={"lambda": 1}) for data, rules in ways]
    first, *others = (job.result() for job in jobs)
    assert sorted(first.target.T.to_numpy().tolist()) == sorted(cover.T.to_numpy().tolist())
    for result in others:
        pd.testing.assert_frame_equal(result.F, first.F, check_exact=True, check_names=False)


def test_rules_read_other_tables_by_id(client, frame):
    clinic = pd.DataFrame({"age": range(30)}, frame.index)[::-1]
    for tables in (clinic, {"clinic": clinic}, [client.upload(clinic)]):
        result = client.submit(frame, rules=["age < 10"], k=1, rule_tables=tables).result()
        assert list(result.target.index[result.target.factor_0]) == list(frame.index[:10])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": "no such.csv"}, "Cannot read the file 'no such.csv': No such file"),
        ({"data": [[1, 2], [3]]}, "differ in length"),
        ({"data": np.ones(3)}, "not a 1-D ndarray"),
        ({"data": pd.DataFrame({"v": [1, 2.5, "n.d."]})}, "Column 'v' mixes .* row 3 holds 'n.d.'"),
        ({"data": pd.DataFrame([[1, 2]], columns=["v", "v"])}, "Two columns are named 'v'"),
        ({"data": pd.DataFrame({"v": [1j]})}, "column v"),
        ({"data": X, "columns": ["p", "q"]}, "`columns` has 2 names"),
        ({"data": X, "row_ids": ["p", "q", "p"]}, "`row_ids` repeats 'p'"),
        ({"rules": "a > 0.5"}, "put them in a list"),
        ({"rules": np.ones((29, 2))}, "29 rows, but the data have 30"),
        ({"rules": np.eye(30)[:, :2] * [1, 0.5]}, "'r2' has 0.5 in row 2"),
        ({"rules": pd.DataFrame({"r": np.ones(30)}, range(1, 31))}, "index does not match"),
        ({"rules": ["aa > 1", "b > 0.5"]}, "no column 'aa'"),
        ({"rules": []}, "rule"),
        ({"scael": "max"}, "no field 'scael'. Did you mean 'scale'"),
        ({"solver": {"tol": float("nan")}}, "solver.tol"),
        ({"solver": object()}, "In 'solver'"),
        ({"idempotency_key": "é"}, "ASCII"),
    ],
)
def test_bad_input_is_named_and_stores_nothing(client, frame, rules, change, message):
    with pytest.raises(InputError, match=message):
        client.submit(**{"data": frame, "rules": rules, "k": 2} | change)
    assert own(client.jobs() + client.datasets()) == []


def test_the_service_counts_a_files_rows_against_a_rule_matrix(client, frame, tmp_path):
    frame.to_csv(path := tmp_path / "data.csv")
    with pytest.raises(InputError, match="29"):
        client.submit(path, rules=np.eye(29)[:, :2], k=2)


def test_importing_loads_neither_the_server_nor_numba():
    code = "import sys, rulenmf_client._frames; print(*sys.modules)"
    loaded = {
        name.partition(".")[0]
        for name in subprocess.check_output([sys.executable, "-c", code], text=True).split()
    }
    assert {name for name in loaded if name.startswith("rulenmf")} == {"rulenmf_client"}
    assert not loaded & {"numba", "fastapi", "sqlalchemy", "celery", "sklearn"}


def test_bins_arrive_as_their_labels(client):
    bins = pd.cut([1, np.nan, 3], [0, 2, 4])
    frame = pd.DataFrame(
        {"a": [1, 2, 3], "bins": bins, "spans": pd.arrays.IntervalArray.from_breaks(range(4))}
    )
    cells = preview(client.upload(frame))
    assert cells.bins.fillna("").tolist() == ["(0, 2]", "", "(2, 4]"]
    assert cells.spans[0] == "(0, 1]"


def test_a_zarr_store_goes_as_one_file(client, tmp_path):
    import anndata

    anndata.AnnData(pd.DataFrame(X, IDS, NAMES)).write_zarr(store := tmp_path / "cells.zarr")
    dataset = client.upload(store)
    pd.testing.assert_frame_equal(preview(dataset), pd.DataFrame(X, IDS, NAMES), check_exact=True)
    os.utime(next(store.iterdir()), (0, 0))
    assert client.upload(store).id == dataset.id
