import datetime
import gzip
import io
import pickle
import tarfile
import uuid

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy import sparse
from scipy.io import mmwrite

from rulenmf.errors import InputError
from rulenmf.options import MatrixOptions, ReadOptions
from rulenmf.preprocessing import prepare
from rulenmf.tables import as_table, read_path
from tests.tables.helpers import content, dense, npy, npz, read, warned, written, xlsx, zipped

X = np.array([[1.5, 0, 2], [0, 0.1, 0]])
MTX = written(lambda file: mmwrite(file, sparse.coo_array(X)))

FRAME = pd.DataFrame(
    {
        "dose": [0.1, None, 1e-7],
        "count": pd.array([1, None, 3], dtype="Int64"),
        "ill": [True, False, True],
        "smokes": [True, None, False],
        "site": ["a", None, "a"],
        "day": pd.to_datetime(["2024-01-02", None, "2024-03-04"]),
    },
    index=pd.Index(["007", "b", "c"], name="patient"),
)
EXPECTED = (
    ["007", "b", "c"],
    {
        "dose": [0.1, None, 1e-7],
        "count": [1, None, 3],
        "ill": [1, 0, 1],
        "smokes": [1, None, 0],
        "site": ["a", None, "a"],
        "day": ["2024-01-02", None, "2024-03-04"],
    },
)


@pytest.mark.parametrize("method", [None, "to_csv", "to_parquet", "to_excel"])
def test_a_frame_is_the_same_table_by_any_route(method):
    table = as_table(FRAME) if method is None else read({"misleading.txt": written(getattr(FRAME, method))})
    assert content(table) == EXPECTED
    assert table.id_column == "patient"


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame(X),
        pd.DataFrame(X, index=[7, 3], columns=[10, 20, 30]),
        pd.DataFrame(X, index=pd.MultiIndex.from_tuples([("a", 1), ("a", 2)])),
        pd.DataFrame(X, index=["a", "a"], columns=["a.b", " c", "d"]),
        pd.DataFrame({"id": [2**62 + 1, 2**62], "cluster": pd.Categorical([1, 1]), "a": [1, 2]}),
        pd.DataFrame({"a": [1, 2, 3], "b": ["1", "x", "3"]}),
    ],
)
def test_parquet_round_trips_a_frame(frame):
    direct, stored = as_table(frame), read(written(frame.to_parquet))
    assert (content(stored), stored.warnings) == (content(direct), direct.warnings)


def test_parquet_options():
    data = written(pd.DataFrame({"gene": ["a", "b"], "s1": [1, -9], "s2": [3, 4], "v": [[1], []]}).to_parquet)
    table = read(data, transpose=True, missing=["-9"])
    assert content(table) == (["s1", "s2"], {"a": [1, 3], "b": [None, 4]})
    assert warned(table, "'v'")
    assert content(read(data, id_column="s2", text_columns=["s1"])) == (
        ["3", "4"],
        {"gene": ["a", "b"], "s1": ["1", "-9"]},
    )


def parquet(columns, **options):
    return written(lambda file: pq.write_table(pa.table({"a": [1, 2], **columns}), file, **options))


@pytest.mark.parametrize("store_schema", [True, False])
def test_parquet_extension_types(store_schema):
    columns = {
        "json": pa.array(['{"b": 1}', None], pa.json_()),
        "tensor": pa.FixedShapeTensorArray.from_numpy_ndarray(np.ones((2, 2, 2))),
        "key": pa.array([uuid.UUID(int=1).bytes, None], pa.uuid()),
    }
    table = read(parquet(columns, store_schema=store_schema))
    assert [content(table)[1][name] for name in ("json", "a")] == [['{"b": 1}', None], [1, 2]]
    assert not store_schema or table.column("key")[0] == str(uuid.UUID(int=1))
    assert warned(table, "'tensor'")


def test_parquet_from_a_frame_with_arrow_types():
    kinds = {"v": pa.list_(pa.int64()), "a": pa.int64(), "s": pa.string(), "r": pa.struct({"x": pa.int8()})}
    cells = {"v": [[1], []], "a": [1, None], "s": ["x", "x"], "r": [{"x": 1}, None]}
    frame = pd.DataFrame({name: pd.array(cells[name], pd.ArrowDtype(kind)) for name, kind in kinds.items()})
    table = read(written(frame.to_parquet))
    assert content(table) == (None, {"a": [1, None], "s": ["x", "x"]})
    assert warned(table, "'v', 'r'")


@pytest.mark.parametrize("int96", [True, False])
def test_parquet_dates_far_from_today(int96):
    # Before 1970, pyarrow 20 writes only midnight correctly as INT96.
    moments = [datetime.datetime(*parts) for parts in ((9999, 12, 31, 3), (1500, 1, 2))]
    days = pa.array(moments, pa.timestamp("ms"))
    table = read(parquet({"day": days}, use_deprecated_int96_timestamps=int96, store_schema=False))
    assert table.column("day").tolist() == ["9999-12-31 03:00:00", "1500-01-02"]


def test_records_bring_a_frames_index():
    frame = pd.DataFrame(np.eye(2, 600), pd.Index([7, 3], name="__index_0__case")).add_prefix("gene ")
    table = read(npy(frame.to_records()))
    assert (table.id_column, table.row_ids, len(table.columns)) == ("case", ["7", "3"], 600)


def test_workbooks():
    rows = [["Trial"], [], [None, "id", "body\nmass", "day"], [None, 1, 1.234, datetime.date(2024, 1, 2)]]
    rows += [[None, 2, " 3 ", None], [None, 3, "#DIV/0!", None], [], [None, "Source: Ann"]]
    data = xlsx(Notes=[["Read me"]], Data=rows, More=[["a", "b"], [1, 2]])
    table = read(data)
    assert content(table) == (
        ["1", "2", "3"],
        {"body mass": [1.234, 3, None], "day": ["2024-01-02", None, None]},
    )
    assert warned(table, "'More'")
    assert warned(table, "'C6'")
    assert read(data, sheet="More").columns == read(data, sheet="3").columns == ["a", "b"]
    with pytest.raises(InputError, match="Did you mean 'Data'"):
        read(data, sheet="data")
    with pytest.raises(InputError, match=r"'oops' in row 2 \(sheet row 3\)"):
        read(xlsx(S=[["a", "b"], [1, 2], [3, "oops"], [5, 6]]))


ARFF = """% A comment
@RELATION 'some thing'
@attribute name string
@attribute 'body mass'\tINTEGER
@attribute grade {1,2}
@attribute day date "yyyy-MM-dd"
@attribute dose real
@data
"""


@pytest.mark.parametrize(
    "rows",
    [
        "'007',1.5,1,2024-01-02,?\n% skipped\n\n'a b',0,2,?,2\n",
        "{0 '007',1 1.5,3 2024-01-02,4 ?}\n{0 'a b',2 2,4 2}\n",
        "'007'\t1.5\t1\t2024-01-02\t? % it's, odd\n'a b' 0 ,\t2  ?,2\t% {3}\n",
        "'007',1.5,1,2024-01-02,?,{5}\n'a b',0,2,?,2 {0.5} % half\n",
        "{0\t'007'\t1\t1.5,3 2024-01-02,4 ?}, {5}\n{0 'a b',2 2,4 2}% last\n",
    ],
)
def test_arff_dense_and_sparse(rows):
    table = read(ARFF + rows)
    columns = {"body mass": [1.5, 0], "grade": ["1", "2"], "day": ["2024-01-02", None], "dose": [None, 2]}
    assert content(table) == (["007", "a b"], columns)
    assert sparse.issparse(table.numbers) == rows.startswith("{")
    assert warned(table, "weights") == ("{5}" in rows)


def test_arff_percent_signs_in_values_are_no_comments():
    head = "@relation r\n@attribute a real % mg\n@attribute b {'5 % x', 50%} % doses\n@data % now\n"
    assert content(read(head + "1,'5 % x'\n2,50% % half\n"))[1] == {"a": [1, 2], "b": ["5 % x", "50%"]}
    assert read("@relation r\n@attribute a real\n@data\n1%one\n").numbers.tolist() == [[1]]


@pytest.mark.parametrize("row", ["a,oops,1,?,2", "a,1,3,?,2", "a,1,1"])
def test_a_bad_arff_row_is_placed(row):
    with pytest.raises(InputError, match=f"line 10, '{row[:5]}"):
        read(f"{ARFF}b,1,1,?,2\n{row}\n")


MATRICES = {
    "npy": npy(X),
    "npy by columns, big-endian": npy(np.asfortranarray(X.astype(">f8"))),
    "npz": npz(data=X, other=np.arange(3)),
    **{
        kind: written(lambda file, kind=kind: sparse.save_npz(file, sparse.coo_array(X).asformat(kind)))
        for kind in ("csr", "csc", "coo", "bsr", "dia")
    },
    "mtx": MTX,
    "dense mtx": written(lambda file: mmwrite(file, X)),
    "mtx by hand": b"%%matrixmarket matrix coordinate integer general\r\n\r\n"
    b"2 3 3\r\n1 1 1.5\r\n1\t3 2 \r\n2 2 .1",
}


@pytest.mark.parametrize("kind", MATRICES)
def test_bare_matrices(kind):
    table = read(MATRICES[kind])
    assert np.array_equal(dense(table.numbers), X)
    assert (table.columns, table.row_ids) == (["x0", "x1", "x2"], None)
    assert np.array_equal(dense(read(MATRICES[kind], transpose=True).numbers), X.T)
    named = read({"rows.csv": '"007"\n"a,b"\n', "m": MATRICES[kind], "columns.csv": '"1"\n"NA"\n"c"\n'})
    assert content(named) == (["007", "a,b"], {"1": [1.5, 0], "NA": [0, 0.1], "c": [2, 0]})


def test_symmetric_pattern_mtx():
    table = read("%%MatrixMarket matrix coordinate pattern symmetric\n2 2 2\n1 1\n2 1\n")
    assert dense(table.numbers).tolist() == [[1, 1], [1, 0]]


TEN_X = {
    "barcodes.tsv.gz": gzip.compress(b"AA-1\nAC-1\nAG-1\n"),
    "features.tsv.gz": gzip.compress(b"E1\tTBCE\tGene Expression\nE2\tTBCE\tGene Expression\n"),
    "matrix.mtx.gz": gzip.compress(MTX),
}


def test_10x_as_files_zip_tar_and_folder(tmp_path):
    for name, data in TEN_X.items():
        (tmp_path / name).write_bytes(data)
    tar = io.BytesIO()
    with tarfile.open(fileobj=tar, mode="w:gz") as archive:
        archive.add(tmp_path, "filtered")
    tables = [read(data, transpose=True) for data in (TEN_X, zipped(TEN_X), tar.getvalue())]
    for table in [*tables, read_path(tmp_path, ReadOptions(transpose=True))]:
        assert content(table) == (["AA-1", "AC-1", "AG-1"], {"TBCE": [1.5, 0, 2], "TBCE-1": [0, 0.1, 0]})
        assert sparse.issparse(table.numbers)
    assert warned(read(TEN_X), "Set `transpose`")


def test_labels_and_metadata_describe_rows_but_stay_out_of_x():
    files = {"m.mtx": MTX, "terms.csv": "term\na\nb\nc\n", "labels.csv": "group\nx\nx\n"}
    assert content(read(files)) == (None, {"a": [1.5, 0], "b": [0, 0.1], "c": [2, 0], "group": ["x", "x"]})
    table = read({**files, "meta.csv": "doc,year\nd2,2002\nd1,2001\n", "rows.txt": "d1\nd2\n"})
    assert (table.row_ids, table.column("year").tolist()) == (["d1", "d2"], [2001, 2002])
    assert prepare(table, MatrixOptions()).preparation.columns == ["a", "b", "c"]


def test_the_names_of_name_files_settle_a_square_matrix():
    square = npy(np.eye(2))
    table = read({"m": square, "genes.txt": "g1\ng2\n", "samples.txt": "s1\ns2\n"})
    assert (table.columns, table.row_ids) == (["g1", "g2"], ["s1", "s2"])
    with pytest.raises(InputError, match="fits both"):
        read({"m": square, "names.txt": "a\nb\n"})


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (pickle.dumps(X), "pickle"),
        (npy(np.array([[{}]]), allow_pickle=True), "pickled"),
        (npz(a=np.array([[{}]])), "pickled"),
        (npy(np.arange(3)), "2 dimensions"),
        (npy(X + 1j), "not real numbers"),
        (npy(np.array([[1, np.inf]])), "'x1' is infinite in row 1"),
        (npz(a=X, b=X), "`layer`.*'a', 'b'"),
        (MTX.replace(b"1.5", b"1,5"), "Line 4, '1 1 1,5'"),
        (MTX.replace(b"2 3 3", b"2 3 4"), "declares 4 entries, but holds 3"),
        (MTX.replace(b"2 3 3", b"1 3 3"), "out of bounds"),
        ({"m": MTX, "terms.txt": "a\n" * 9}, "'terms.txt' has 9 lines"),
        ({"a.csv": "a\n1\n", "b.csv": "b\n2\n"}, "Several files"),
        (gzip.compress(b"a,b\n1,2\n")[:-9], "gzip"),
        (zipped({}), "no file"),
        (b"\xd0\xcf\x11\xe0 old", "xls"),
        (b"RDX3\nX\n", "saveRDS"),
        ('{"data": [[1, 2]]}', "JSON, but not a BIOM"),
        ('{"values": [[1, 2]]}', "JSON"),
        (bytes(range(256)), "binary"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(data, message):
    with pytest.raises(InputError, match=message):
        read(data)


def test_a_path_that_is_not_there(tmp_path):
    with pytest.raises(InputError, match=r"Cannot open.*No such file"):
        read_path(tmp_path / "none.csv")
