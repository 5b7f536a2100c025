"""A table that is read in place is the table that the ordinary reader gives."""

import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields
from decimal import Decimal

import anndata
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy import sparse

from rulenmf.core.stored import StoredMatrix, row_entries
from rulenmf.errors import InputError, LimitError
from rulenmf.limits import DEFAULT_LIMITS, Limits
from rulenmf.options import ReadOptions
from rulenmf.rules import Scope
from rulenmf.tables import Table, as_table, guarded, open_table, oriented, read_path
from rulenmf.tables.in_place import anndata_rows, parquet_rows
from rulenmf.tables.layout.reshaping import select
from rulenmf.tables.storage.packing import packed, unpacked
from tests.tables.helpers import content, dense, warned
from tests.tables.in_place_files import N_GENES, N_ROWS, STORAGES, cells, counts, saved

pytestmark = pytest.mark.usefixtures("in_process")


@pytest.fixture
def small_pieces(monkeypatch):
    """So that a small file is read in as many pieces as a large one."""
    for module, name, size in [
        (anndata_rows, "PIECE", 50),
        (anndata_rows, "_NEAR", 10),
        (parquet_rows, "BAND", 2),
        (parquet_rows, "BATCH", 7),
    ]:
        monkeypatch.setattr(module, name, size)


def assert_same_numbers(found, expected):
    assert (type(found), found.dtype, found.shape) == (type(expected), np.float64, expected.shape)
    np.testing.assert_array_equal(dense(found), dense(expected))
    if sparse.issparse(found):
        assert found.indices.dtype == found.indptr.dtype == np.int32
        assert sparse.csr_array((found.data, found.indices, found.indptr), found.shape).has_canonical_format


def assert_reads_alike(path, **given):
    options = ReadOptions(**given)
    table, expected = open_table(path, options), read_path(path, options)
    assert isinstance(table.numbers, StoredMatrix)
    del expected.read_as["source"]  # a file that stays in place is not hashed whole
    for name in ("warnings", "cell_warnings"):
        shared = [one for one in getattr(table, name) if anndata_rows.BY_COLUMN not in one]
        assert shared == getattr(expected, name)
    for name in {field.name for field in fields(table)} - {"numbers", "text", "warnings", "cell_warnings"}:
        assert getattr(table, name) == getattr(expected, name), name
    assert content(table) == content(expected)
    assert_same_numbers(table.loaded(DEFAULT_LIMITS).numbers, expected.numbers)
    last = table.n_rows - 1
    for rows in ([], [last], [1, 2, 3], [last, 0, 3, 3, 1], range(0, last, 7), [-1, 2]):
        rows = np.array(rows, dtype=np.intp)
        assert_same_numbers(table.take(rows).numbers, expected.take(rows).numbers)
        assert table.take(rows).row_ids == expected.take(rows).row_ids
    part = pickle.loads(pickle.dumps(table.numbers.part(1, last).part(1, last - 2)))
    assert_same_numbers(part[1:], expected.numbers[3 : last - 1])
    np.testing.assert_array_equal(part.column(0), dense(expected.numbers)[2 : last - 1, 0])
    if "text_columns" not in given:  # else it also counts the entries that are read and dropped
        np.testing.assert_array_equal(part.row_entries(), row_entries(expected.numbers)[2 : last - 1])
    return table


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("kind", ["h5ad", "gzip", "zarr2", "zarr3", "sharded", "zip"])
def test_anndata(tmp_path, small_pieces, storage, kind):
    table = assert_reads_alike(saved(cells(storage), tmp_path, kind))
    np.testing.assert_array_equal(dense(table.numbers[:])[:, :N_GENES], counts())
    assert table.annotations == ["depth", "doublet"]
    assert set(table.left_out.values()) == {"feature_type"}


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize(
    "options",
    [
        {"layer": "spliced", "feature_type": "all"},
        {"layer": "raw", "transpose": False, "sheet": "2"},
        {"missing": ["2", "d1"], "feature_type": "Antibody Capture"},
        {"text_columns": ["depth", "ENSG00000000003"], "keep": ["ENSG00000000008"]},
    ],
)
def test_options(tmp_path, storage, options):
    assert_reads_alike(saved(cells(storage), tmp_path), **options)


@pytest.mark.parametrize("dtype", [np.uint8, np.int64, np.float64, bool])
@pytest.mark.parametrize("storage", ["dense", "csr"])
def test_types_of_value(tmp_path, storage, dtype):
    assert_reads_alike(saved(cells(storage, dtype), tmp_path))


def test_unsorted_repeated_and_wide_indices_come_back_canonical(tmp_path):
    path = saved(cells(), tmp_path)
    with h5py.File(path, "r+") as file:
        indices = file["X/indices"][:].astype(np.int64)[::-1]
        del file["X/indices"]
        file["X/indices"] = indices
    table, expected = open_table(path), read_path(path)
    assert_same_numbers(table.numbers[5:40], expected.numbers[5:40])
    assert content(table) == content(expected)


def samples():
    frame = pd.DataFrame(counts(), columns=[f"g{at}" for at in range(N_GENES)])
    frame.insert(0, "sample", [f"s{at}" for at in range(N_ROWS)])
    frame.insert(3, "site", pd.Categorical(["a", "b", None] * (N_ROWS // 3)))
    frame.insert(5, "dose", pd.Categorical([1, 2] * (N_ROWS // 2)))
    frame.insert(6, "price", [Decimal(at) / 4 for at in range(N_ROWS)])
    return frame.assign(
        gaps=pd.array([None, *range(1, N_ROWS)], "Int32"),
        flag=pd.array([True, None, False] * (N_ROWS // 3), "boolean"),
        small=np.float32(0.1),
        visit_date=20230101 + np.arange(N_ROWS) % 28,
        patient_id=np.arange(N_ROWS) + 100,
        tags=[["x"]] * N_ROWS,
        when=pd.Timestamp("2020-01-02"),
    )


def with_total():
    frame = samples().iloc[:, :3]
    return frame.assign(total=frame["g0"] + frame["g1"])


FRAMES = {
    "ids in a column": samples,
    "ids in the index": lambda: samples().set_index("sample"),
    "numbers as ids": lambda: samples().drop(columns="sample").set_index("patient_id").reset_index(),
    "a repeating index": lambda: samples().set_index("site"),
    "two levels": lambda: samples().set_index(["dose", "sample"]),
    "filtered": lambda: samples().iloc[::2, 1:],
    "unnamed": lambda: pd.DataFrame(counts()),
    "only numbers": lambda: samples().filter(regex=r"g\d"),
    "a total": with_total,
}


@pytest.mark.parametrize("row_group_size", [11, None])
@pytest.mark.parametrize("frame", FRAMES)
def test_parquet(tmp_path, small_pieces, frame, row_group_size):
    FRAMES[frame]().to_parquet(path := tmp_path / "samples.parquet", row_group_size=row_group_size)
    assert assert_reads_alike(path).numbers.held.shape[1] <= 1  # only the decimals


@pytest.mark.parametrize(
    "options",
    [{"id_column": "patient_id"}, {"text_columns": ["g4"], "missing": ["1"]}, {"numeric_columns": ["dose"]}],
)
def test_parquet_options(tmp_path, options):
    samples().to_parquet(path := tmp_path / "samples.parquet", row_group_size=25)
    assert_reads_alike(path, **options)


def test_parquet_that_pandas_did_not_write(tmp_path):
    columns = {"": range(9), "a.b": [1.5, None, 3] * 3, "a": [{"b": 1}] * 9, "n": [None] * 9, "c": range(9)}
    pq.write_table(pa.table(columns), path := tmp_path / "plain.parquet")
    assert_reads_alike(path)


def test_a_child_process_gives_the_same(tmp_path, monkeypatch):
    monkeypatch.undo()
    table = guarded(open_table(saved(cells(), tmp_path)), DEFAULT_LIMITS)
    monkeypatch.setattr(h5py, "File", None)  # this process must not use it
    np.testing.assert_array_equal(table.numbers[3:9].toarray()[:, :N_GENES], counts()[3:9])


def test_texts_that_differ_only_after_a_nul_stay_apart_when_packed():
    notes = np.array(["a\0b", None, "a\0c", "a", "a\0b"], dtype=object)
    document, arrays = packed(Table(["x", "note"], np.zeros((5, 1)), {"note": notes}))
    assert unpacked(document, arrays.get).text["note"].tolist() == notes.tolist()


def test_sheets_join_and_scopes_read(tmp_path):
    path = saved(cells(), tmp_path)
    sheet = as_table(pd.DataFrame({"donor": ["d3", "d2", "d1", "d0"], "age": [33, 32, 31, 30]}))
    scope = Scope(oriented(open_table(path), [sheet]), [sheet])
    np.testing.assert_array_equal(scope.column("age"), 30 + np.arange(N_ROWS) % 4)
    np.testing.assert_array_equal(scope.column("SYM2"), counts()[:, 2])
    np.testing.assert_array_equal(scope.row_totals, counts()[:, :-2].sum(axis=1))
    np.testing.assert_array_equal(scope.take(np.array([7, 2])).column("age"), [33, 32])


def test_threads_read_at_once(tmp_path):
    numbers = select(open_table(saved(cells(), tmp_path, "gzip")).numbers, range(N_GENES))
    with ThreadPoolExecutor(4) as pool:
        blocks = list(pool.map(lambda at: numbers[at : at + 2], range(0, N_ROWS, 2)))
    np.testing.assert_array_equal(sparse.vstack(blocks).toarray(), counts())


@pytest.mark.parametrize("storage", [*STORAGES, "parquet"])
def test_rows_take_memory_and_parts_take_bytes_only_for_themselves(tmp_path, monkeypatch, storage):
    monkeypatch.setattr(anndata_rows, "PIECE", 2**13)
    monkeypatch.setattr(parquet_rows, "BATCH", 2**8)
    values = counts(shape=(10_000, 200))
    if storage == "parquet":
        pd.DataFrame(values).to_parquet(path := tmp_path / "tall.parquet")
    else:
        path = saved(anndata.AnnData(STORAGES[storage](values)), tmp_path)
    numbers, rows = open_table(path).numbers, np.arange(0, 10_000, 97)
    assert len(pickle.dumps(numbers.part(5000, 9000))) < 800 + len(str(path))
    tracemalloc.start()
    scattered, block = numbers[rows], numbers[9000:9100]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < values.nbytes / 8
    np.testing.assert_array_equal(dense(scattered), values[rows])
    np.testing.assert_array_equal(dense(block), values[9000:9100])
    assert warned(open_table(path), "CSR") == (storage == "csc")


@pytest.mark.parametrize("kind", ["h5ad", "zarr3", "parquet"])
def test_limits_of_size_apply_only_to_loading(tmp_path, kind):
    samples().to_parquet(path := tmp_path / "samples.parquet")
    path = path if kind == "parquet" else saved(cells("dense"), tmp_path, kind)
    table = open_table(path, limits=(small := Limits(max_cells=400, max_upload_bytes=1)))
    for limits, named in [(small, "MAX_CELLS"), (Limits(max_memory_bytes=1000), "MAX_MEMORY_BYTES")]:
        with pytest.raises(LimitError, match=named):
            table.loaded(limits)
    for name in ("max_rows", "max_columns"):
        with pytest.raises(LimitError, match=name.upper()):
            open_table(path, limits=Limits(**{name: 5}))


@pytest.mark.parametrize("kind", ["h5ad", "zarr2"])
@pytest.mark.parametrize(
    ("last_row", "options"), [("c", {"transpose": True}), ("__no_feature", {}), ("Total", {})]
)
def test_what_needs_the_whole_matrix_is_served_only_if_small(tmp_path, kind, last_row, options):
    values = np.array([[1.0, 2, 3], [4, 5, 6], [5, 7, 9]])
    path = saved(anndata.AnnData(values, pd.DataFrame(index=["a", "b", last_row])), tmp_path, kind)
    table, expected = (read(path, ReadOptions(**options)) for read in (open_table, read_path))
    assert (content(table), table.warnings, table.name) == (
        content(expected),
        expected.warnings,
        expected.name,
    )
    assert table.n_rows == (3 if options else 2)
    with pytest.raises(LimitError, match=r"needs the whole matrix.*MAX_UPLOAD_BYTES"):
        open_table(path, ReadOptions(**options), Limits(max_upload_bytes=10))


@pytest.mark.parametrize(
    ("part", "value", "words"),
    [
        ("indices", N_GENES, "row 31 has an index outside"),
        ("indices", -1, "row 31 has an index outside"),
        ("data", np.inf, "infinite in row 31, column"),
        ("indptr", 0, "out of order at row 31"),
        ("indptr", 10**6, "out of order at row 31"),
    ],
)
def test_damage_is_found_in_the_rows_that_have_it(tmp_path, part, value, words):
    path = saved(cells(), tmp_path)
    with h5py.File(path, "r+") as file:
        file["X"][part][31 if part == "indptr" else file["X/indptr"][30]] = value
    numbers = open_table(path).numbers
    np.testing.assert_array_equal(numbers[:30].toarray()[:, :N_GENES], counts()[:30])
    for read in (lambda: numbers[25:35], lambda: numbers.part(20, 40)[np.array([10, 2])]):
        with pytest.raises(InputError, match=words):
            read()


def test_other_formats_and_cut_files_are_refused(tmp_path):
    (tmp_path / "a.csv").write_text("a,b\n1,2\n")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["matrix"] = np.eye(2)
    (tmp_path / "cut.h5ad").write_bytes(saved(cells(), tmp_path).read_bytes()[:5000])
    codes = {"a.csv": "unknown_format", "a.h5": "unknown_format", "cut.h5ad": "damaged_file"}
    for name, code in (codes | {"": "unreadable_file", "absent": "unreadable_file"}).items():
        with pytest.raises(InputError) as refusal:
            open_table(tmp_path / name)
        assert refusal.value.code == code
