"""The formats of sequencing and expression tools, written here as their specifications describe them."""

import io
import json
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xlwt
from scipy import sparse

from rulenmf.errors import InputError, LimitError
from rulenmf.limits import Limits
from rulenmf.tables import oriented, read_path
from rulenmf.tables.formats import delimited
from tests.tables.helpers import content, dense, measured, read, unzipped, warned, written, zipped

pytestmark = pytest.mark.usefixtures("in_process")

GENES, SAMPLES = ["A", "B"], ["s1", "s2", "s3"]
X = np.array([[1, 2, 0], [4, 0, 6]])
EXPECTED = (SAMPLES, {"A": [1, 2, 0], "B": [4, 0, 6]})
AGES, ARMS = [30, 41.5, 50], ["a", "é", "a"]
RDS = Path(__file__).with_name("rds")


def hdf5(parts):
    def write(file):
        with h5py.File(file, "w") as root:
            for name, values in parts.items():
                root[name] = values

    return written(write)


def compressed(matrix, group):
    return {f"{group}/{part}": getattr(matrix, part) for part in ("data", "indices", "indptr")}


def ten_x(group, names, **more):
    parts = {"barcodes": SAMPLES, "shape": X.shape, names: GENES, **more}
    return compressed(sparse.csc_array(X), group) | {f"{group}/{name}": part for name, part in parts.items()}


def biom(kind, data):
    columns = [
        {"id": s, "metadata": {"age": str(x), "arm": y}} for s, x, y in zip(SAMPLES, AGES, ARMS, strict=True)
    ]
    rows = [{"id": "A", "metadata": {"taxonomy": ["k__B", "g__L", "s__"]}}, {"id": "B", "metadata": None}]
    return json.dumps({"data": data, "matrix_type": kind, "shape": [2, 3], "rows": rows, "columns": columns})


def xls(rows):
    workbook = xlwt.Workbook()
    sheet = workbook.add_sheet("S")
    for at, row in enumerate(rows):
        for column, cell in enumerate(row):
            sheet.write(at, column, cell)
    return written(workbook.save)


V3 = ten_x("matrix", "features/name", **{"features/id": ["E1", "E2"]})
LOOM = {
    "matrix": X.astype("f4"),
    "layers/spliced": 2 * X,
    "row_attrs/Accession": ["E1", "E2"],
    "row_attrs/Gene": GENES,
    "col_attrs/CellID": SAMPLES,
    "col_attrs/age": AGES,
    "col_attrs/arm": np.array([b"a", b"&#233;", b"a"]),
    "col_attrs/umap": np.ones((3, 2)),
}
BIOM = compressed(sparse.csr_array(X), "observation/matrix") | {
    "observation/ids": GENES,
    "sample/ids": SAMPLES,
}
GCT = (
    "#1.3\n2\t3\t2\t2\nid\tage\tnote\ts1\ts2\ts3\nage\tna\tna\t30\t41.5\t50\narm\t-666\t-666\ta\té\ta\n"
    "A\t7\tx y\t1\t2\t0\nB\t8\tna\t4\t0\t6\n"
)
GEO = """!Series_title\t"5" disks"
!Sample_geo_accession\t"s1"\t"s2"\t"s3"
!Sample_contact_name\t"a"\t"b"\t"c"
!Sample_characteristics_ch1\t"age: 30"\t"arm: é"\t"age: 50"
!Sample_characteristics_ch1\t"arm: a"\t"age: 41.5"\t"arm: a"
!series_matrix_table_begin
"ID_REF"\t"s1"\t"s2"\t"s3"
"A"\t1\t2\t0
"B"\t4\t0\t6
!series_matrix_table_end
"""
ANNOTATED = {
    "loom": hdf5(LOOM),
    "biom 1, sparse": biom("sparse", [[0, 0, 1], [0, 1, 2], [1, 0, 4], [1, 2, 6]]),
    "biom 1, dense": biom("dense", X.tolist()),
    "biom 2.0": hdf5(
        BIOM | {"sample/metadata": [pd.DataFrame({"age": AGES, "arm": ARMS}).to_json(orient="records")]}
    ),
    "biom 2.1": hdf5(BIOM | {"sample/metadata/age": AGES, "sample/metadata/arm": ARMS}),
    "gct 1.3": GCT,
    "gct 1.3 from Windows": GCT.replace("#1.3\n", "#1.3\t\t\t\n").replace("\n", "\r\n").encode("utf-16"),
    "geo": GEO,
}
SELF_TURNING = ANNOTATED | {"10x 2": hdf5(ten_x("hg19", "gene_names")), "10x 3": hdf5(V3)}
FILES = SELF_TURNING | {
    "gct 1.2": "#1.2\n2\t3\nName\tDescription\ts1\ts2\ts3\nA\t7157\t1\t2\t0\nB\t4609\t4\t0\t6\n",
    "biom tsv": "# Constructed from biom file\n#OTU ID\ts1\ts2\ts3\nA\t1.0\t2.0\t0.0\nB\t4.0\t0.0\t6.0\n",
    "xls": xls([["Counts"], ["gene", *SAMPLES], ["A", 1, 2, 0], ["B", 4, 0, 6]]),
    "ods": written(lambda file: pd.DataFrame(X, GENES, SAMPLES).to_excel(file, engine="odf")),
    **{
        f"rds {name}": (RDS / f"{name}.rds").read_bytes()
        for name in "matrix ascii table frame frame_with_names by_column by_row triplets dense".split()  # noqa: SIM905
    },
}


@pytest.mark.parametrize("kind", FILES)
def test_every_way_to_turn_a_file_gives_one_table(kind):
    assert measured(read(FILES[kind], transpose=True)) == EXPECTED
    table = read(FILES[kind])
    assert (table.row_ids == SAMPLES) == (kind in SELF_TURNING) == warned(table, "was transposed")
    assert measured(oriented(table, [read("id,y\ns2,1\ns1,2\n")])) == EXPECTED
    as_stored = read(FILES[kind], transpose=False)
    assert measured(as_stored) == (GENES, dict(zip(SAMPLES, X.T.tolist(), strict=True)))


@pytest.mark.parametrize("kind", ANNOTATED)
@pytest.mark.parametrize("large", [False, True])
def test_what_a_file_says_of_its_samples_becomes_covariates(kind, large, monkeypatch):
    if large:
        monkeypatch.setattr(delimited, "HEAD_BYTES", 20)
    table = read(FILES[kind])
    assert content(table) == (SAMPLES, EXPECTED[1] | {"age": AGES, "arm": ARMS})
    assert table.annotations == ["age"]
    assert "age" not in table.left_out


@pytest.mark.parametrize("kind", FILES)
@pytest.mark.parametrize("limit", [{"max_rows": 2}, {"max_columns": 1}, {"max_cells": 3}], ids=str)
def test_the_limits_hold(kind, limit):
    with pytest.raises(LimitError):
        read(FILES[kind], Limits(**limit), transpose=True)


@pytest.mark.parametrize("kind", [kind for kind in FILES if kind not in ("biom tsv", "geo", "gct 1.2")])
def test_half_a_file_is_refused(kind):
    with pytest.raises(InputError):
        read(FILES[kind][: len(FILES[kind]) // 3])


def test_layers_genomes_and_other_names():
    assert measured(read(hdf5(LOOM), layer="spliced"))[1]["B"] == [8, 0, 12]
    by_id = read(hdf5(V3), id_column="id")
    assert (by_id.columns, by_id.symbols) == (["E1", "E2"], {"E1": "A", "E2": "B"})
    two = hdf5(ten_x("hg19", "gene_names") | ten_x("mm10", "gene_names", gene_names=["a", "b"]))
    with pytest.raises(InputError, match="`layer` to one of 'hg19', 'mm10'"):
        read(two)
    assert read(two, layer="mm10").columns == ["a", "b"]


def test_antibodies_stay_out_of_a_10x_file():
    data = hdf5(V3 | {"matrix/features/feature_type": ["Antibody Capture", "Gene Expression"]})
    assert read(data).left_out == {"A": "feature_type"}
    assert read(data, transpose=False, feature_type="Antibody Capture").row_ids == ["A"]


def test_a_biom_observation_is_shown_as_its_taxon():
    assert read(FILES["biom 1, dense"]).symbols == {"A": "g__L"}


def test_r_types():
    assert content(read_path(RDS / "sheet.rds")) == (
        SAMPLES,
        {
            "n": [1, 2, 3],
            "arm": ["b", None, "a"],
            "site": ["Zürich", "x", None],
            "ill": [1, None, 0],
            "day": ["2024-01-02", None, "2024-01-04"],
        },
    )
    assert content(read_path(RDS / "unnamed.rds")) == (None, {"x0": [1, None], "x1": [3, 4]})
    assert dense(read_path(RDS / "unnamed_sparse.rds").numbers).tolist() == [[0, 2, 0], [1, 0, 0]]


def repeated_rows(times):
    parts = unzipped(FILES["ods"])
    repeated = f'<table:table-row table:number-rows-repeated="{times}">'.encode()
    return zipped(parts | {"content.xml": parts["content.xml"].replace(b"<table:table-row>", repeated)})


def huge_loom():
    file = io.BytesIO()
    with h5py.File(file, "w") as root:
        root.create_dataset("matrix", (10**6, 10**6), "f4", chunks=True)
    return file.getvalue()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (hdf5({"other": [1]}), "HDF5, but in none"),
        (hdf5(V3 | {"matrix/indices": [0, 1, 0, 10**9]}), "damaged"),
        (hdf5(V3 | {"matrix/barcodes": ["s1"]}), "3 samples, but 1"),
        (hdf5(V3 | {"matrix/shape": [2, 10**10]}), "MAX_ROWS"),
        (hdf5(LOOM | {"col_attrs/age": h5py.ExternalLink("other.h5", "age")}), "is a link"),
        (huge_loom(), "MAX_UNPACKED"),
        (biom("sparse", [[0, 7, 1]]), "damaged"),
        (biom("dense", [[1, 2], [3, 4], [5, 6]]), "damaged"),
        (GCT.replace("2\t3\t2\t2", "3\t3\t2\t2"), "declares 3 rows"),
        (GEO.replace('"A"\t1\t2\t0\n"B"\t4\t0\t6\n', ""), "supplementary"),
        (repeated_rows(10**9), "MAX_ROWS"),
        ((RDS / "list.rds").read_bytes(), "a list.*saveRDS"),
        ((RDS / "object.rds").read_bytes(), "class 'Experiment'"),
        ((RDS / "sequence.rds").read_bytes(), "MAX_ROWS"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_refusals(data, message):
    with pytest.raises(InputError, match=message):
        read(data)


def test_an_old_gct_that_lost_rows_is_read_with_a_warning():
    assert warned(read(FILES["gct 1.2"].replace("2\t3", "9\t3")), "may be incomplete")
