"""What the formats' own documents allow, and their libraries or a plain reading get wrong."""

from pathlib import Path

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest

from rulenmf.errors import InputError
from rulenmf.tables import open_table, read_path
from tests.tables.helpers import content, dense, measured, read, warned

RDS = Path(__file__).with_name("rds")

pytestmark = pytest.mark.usefixtures("in_process")


def test_r_types():
    assert content(read_path(RDS / "types.rds"))[1] == {
        "seen": ["2021-07-01 00:15:00", None, "2021-12-31 23:45:00"],
        "arm": ["x", None, "y"],
        "bases": [2**33 + 1, None, 7],
        "code": ["1.5", None, "3"],
        "z": [-1, 0, 1],
    }
    assert content(read_path(RDS / "crossed.rds")) == (["a", "b"], {"A": [1, 0], "B": [1, 1]})


@pytest.fixture
def cells(tmp_path):
    obs = pd.DataFrame({"pseudotime": [0.5, np.inf]}, index=["c1", "c2"])
    anndata.AnnData(np.ones((2, 3)), obs).write_h5ad(tmp_path / "cells.h5ad")
    return tmp_path / "cells.h5ad"


@pytest.mark.parametrize("opener", [read_path, open_table])
def test_an_infinite_covariate_is_missing(cells, opener):
    table = opener(cells)
    np.testing.assert_array_equal(table.column("pseudotime"), [0.5, np.nan])
    assert warned(table, "Infinite values of 'pseudotime'")


@pytest.mark.skipif(h5py.h5z.filter_avail(32015), reason="HDF5 has the plugin for zstd here")
@pytest.mark.parametrize("opener", [read_path, open_table])
def test_a_compression_that_needs_a_plugin_is_named(cells, opener):
    with h5py.File(cells, "r+") as root:
        attributes = dict(root.pop("X").attrs)
        X = root.create_dataset(
            "X", (2, 3), "f8", chunks=(2, 3), compression=32015, allow_unknown_filter=True
        )
        X.id.write_direct_chunk((0, 0), b"compressed")
        X.attrs.update(attributes)
    with pytest.raises(InputError, match="'X' is compressed with zstd"):
        opener(cells)


def test_antibodies_stay_out_of_an_h5ad_from_before_anndata_0_7(tmp_path):
    with h5py.File(tmp_path / "old.h5ad", "w") as root:
        root["X"] = [[1.0, 900], [2, 800]]
        root["obs"] = np.array([(b"c1",), (b"c2",)], [("index", "S2")])
        root["var"] = np.array([(b"CD3E", 1), (b"CD3", 0)], [("index", "S4"), ("feature_types", "i1")])
        root["uns/feature_types_categories"] = np.array([b"Antibody Capture", b"Gene Expression"])
    assert measured(read_path(tmp_path / "old.h5ad")) == (["c1", "c2"], {"CD3E": [1, 2]})


def test_peaks_are_named_by_their_coordinates():
    files = {
        "matrix.mtx": "%%MatrixMarket matrix coordinate integer general\n2 2 1\n2 1 5\n",
        "barcodes.tsv": "AAC-1\nAAG-1\n",
        "peaks.bed": "# pipeline=atac\nchr1\t10\t50\nchrX\t70\t90\n",
    }
    table = read(files)
    assert (table.row_ids, table.columns) == (["AAC-1", "AAG-1"], ["chr1:10-50", "chrX:70-90"])
    assert dense(table.numbers).tolist() == [[0, 5], [0, 0]]
    assert read(files, transpose=False).row_ids == table.columns


@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_carriage_returns_within_geos_lines(end):
    lines = [
        '!Series_summary\t"One.\rTwo."',
        '!Sample_characteristics_ch1\t"arm: x\r"\t"arm: y\r"',
        '"ID_REF"\t"GSM1"\t"GSM2"',
        '"p1"\t1\t2',
        '"p2"\t3\t4',
    ]
    assert content(read(end.join(lines) + end)) == (
        ["GSM1", "GSM2"],
        {"p1": [1, 2], "p2": [3, 4], "arm": ["x", "y"]},
    )


def test_lone_quotes_in_a_gct():
    rows = 'p1\t"ESTs, like\t1\t2\np2\t"whole"\t3\t4\np3\t5" end"\t5\t6\np4\t"\t7\t8\n'
    table = read(f"#1.2\n4\t2\nName\tDescription\ts1\ts2\n{rows}")
    assert table.column("Description").tolist() == ['"ESTs, like', "whole", '5" end"', '"']
    assert table.column("s2").tolist() == [2, 4, 6, 8]


def test_an_arff_comment_may_touch_a_value():
    text = "@relation r\n@attribute c {5%,y} % dose\n@attribute a numeric\n@data\n5%,15%first\ny,2 % second\n"
    assert content(read(text + "y,3\n"))[1] == {"c": ["5%", "y", "y"], "a": [15, 2, 3]}
    with pytest.raises(InputError, match="ARFF line 7"):
        read(text + "'7%',3\n")
