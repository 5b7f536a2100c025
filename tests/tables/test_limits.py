import gzip
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from rulenmf.errors import InputError, LimitError
from rulenmf.limits import Limits
from rulenmf.tables import as_table
from tests.tables.helpers import npy, npz, read, unzipped, written, xlsx, zipped

X = np.ones((30, 4))
FRAME = pd.DataFrame(X, columns=list("abcd"), index=[f"r{at}" for at in range(30)])
FILES = {
    "csv": FRAME.to_csv(),
    "xlsx": written(FRAME.to_excel),
    "parquet": written(FRAME.to_parquet),
    "npy": npy(X),
    "npz": written(lambda file: sparse.save_npz(file, sparse.csr_array(X))),
    "mtx": "%%MatrixMarket matrix array real general\n30 4\n" + "1\n" * 120,
    "arff": "@relation r\n"
    + "".join(f"@attribute {a} real\n" for a in "abcd")
    + "@data\n"
    + "1,1,1,1\n" * 30,
}


@pytest.mark.parametrize("kind", [*FILES, "frame", "rows"])
@pytest.mark.parametrize(("limit", "size"), [("max_rows", 30), ("max_columns", 4), ("max_cells", 120)])
def test_shape_limits_are_exact(kind, limit, size):
    def load(limits):
        if kind in FILES:
            return read(FILES[kind], limits)
        return as_table(FRAME if kind == "frame" else X.tolist(), limits=limits)

    assert load(Limits(**{limit: size})).numbers.shape == X.shape
    with pytest.raises(LimitError, match=limit.upper()):
        load(Limits(**{limit: size - 1}))


@pytest.mark.parametrize(
    "make",
    [
        lambda: gzip.compress(b"1,2\n" * 10**5),
        lambda: gzip.compress(gzip.compress(b"1,2\n" * 10**5)),
        lambda: zipped({"a.csv": "1,2\n" * 10**5}),
        lambda: written(lambda file: np.savez_compressed(file, np.zeros((200, 200)))),
        lambda: written(pd.DataFrame(np.zeros((10**4, 2))).to_parquet),
        lambda: written(pd.DataFrame({"a": ["long" * 1000] * 100}).to_parquet),
        lambda: xlsx(S=[["a", "b"]] + [[1, "long" * 1000]] * 100),
    ],
)
def test_size_after_decompression(make):
    data = make()
    assert len(data) < 20_000
    with pytest.raises(LimitError, match="MAX_UNPACKED_BYTES"):
        read(data, Limits(max_unpacked_bytes=100_000))


def test_a_gzip_bomb_is_refused_long_before_the_limit():
    with pytest.raises(LimitError, match="expected size"):
        read(gzip.compress(b"0,0\n" * 2**21) * 2000)


def huge_npy():
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**4, 10**4)}
    return written(lambda file: np.lib.format.write_array_header_1_0(file, header))


def edited_workbook(old, new):
    parts = unzipped(xlsx(S=[["a", "b"], [1, 2]]))
    assert any(old in data for data in parts.values())
    return zipped({name: data.replace(old, new) for name, data in parts.items()})


def csr_file(indices, indptr, shape=(2, 2), kind="csr"):
    return npz(format=kind, shape=shape, data=np.ones(len(indices)), indices=indices, indptr=indptr)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (huge_npy, "too short"),
        (lambda: zipped({"a.npy": huge_npy()}), "too short"),
        (lambda: csr_file([0], [0, 1], (1, 10**12)), "MAX_COLUMNS"),
        (lambda: "%%MatrixMarket matrix coordinate real general\n9999999999 2 1\n1 1 1\n", "MAX_ROWS"),
        (lambda: "%%MatrixMarket matrix coordinate real general\n9 9 999999999\n1 1 1\n", "holds 1"),
        (lambda: "%%MatrixMarket matrix array real general\n30000 30000\n1\n", "holds 1"),
        (lambda: edited_workbook(b'r="B2"', b'r="XFD1048576"'), "MAX_CELLS"),
        (lambda: edited_workbook(b'r="B2"', b'r="AA1048576"'), "stray cells"),
        (lambda: zipped({f"{at}.csv": "a" for at in range(5001)}), "too many files"),
    ],
)
def test_declared_sizes_are_refused_before_they_are_allocated(make, message):
    data = make()
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            read(data)
        assert tracemalloc.get_traced_memory()[1] < 2**25
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("kind", ["csr", "csc"])
@pytest.mark.parametrize(
    ("indices", "indptr"),
    [
        ([0, 10**9], [0, 1, 2]),
        ([0, -5], [0, 1, 2]),
        ([0, 1], [0, 10**9, 2]),
        ([0, 1], [0, 10**9, 0]),
        ([0], [0]),
    ],
)
def test_malformed_sparse_indices(kind, indices, indptr):
    with pytest.raises(InputError, match="damaged"):
        read(csr_file(indices, indptr, kind=kind))


def test_a_sparse_matrix_is_limited_by_its_entries():
    data = written(lambda file: sparse.save_npz(file, sparse.eye_array(1000, format="csr")))
    assert read(data, Limits(max_cells=1000)).numbers.nnz == 1000
