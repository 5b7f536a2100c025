import io

import pandas as pd
import pytest

from rulenmf.errors import InputError
from rulenmf.options import ReadOptions
from rulenmf.tables import Source, as_table, oriented, read_like
from tests.tables.helpers import as_bytes, content, npy, read, warned, written, xlsx

GENES = "gene,s1,s2,s3\nA,1,2,3\nB,4,5,-9\n"
TURNED = (["s1", "s2", "s3"], {"A": [1, 2, 3], "B": [4, 5, -9]})
SHEET = read("arm,sample\na,s3\nb,s1\na,s2\n")


@pytest.mark.parametrize("sheet", [SHEET, read("id,arm\nS1,a\nS2,b\nS9,b\n")])
def test_a_sheet_of_the_columns_turns_the_table(sheet):
    table = oriented(read(GENES), [sheet])
    assert content(table) == TURNED
    assert len(table.warnings) == 1
    assert warned(table, "was transposed")
    assert table.reading == {"transpose": True}
    assert oriented(table, [sheet]) is table


def test_a_column_that_the_sheet_lists_is_a_sample_whatever_its_name():
    table = oriented(read("gene,left,Width\nA,1,2\nB,3,4\n"), [read("id,y\nWidth,1\nleft,2\n")])
    assert table.row_ids == ["left", "Width"]


def test_a_frame_is_turned_too():
    assert content(oriented(as_table(pd.read_csv(io.StringIO(GENES))), [SHEET])) == TURNED


@pytest.mark.parametrize(
    ("options", "sheets"),
    [
        ({"transpose": False}, [SHEET]),
        ({}, [SHEET, read("id,length\nA,5\nB,6\n")]),
        ({}, [read("id,arm\nx,a\ny,b\n")]),
    ],
)
def test_what_leaves_a_table_as_it_is(options, sheets):
    table = read(GENES, **options)
    assert oriented(table, sheets) is table


def test_a_sample_with_words_is_not_dropped_in_turning():
    with pytest.raises(InputError, match="hold words: 's2'"):
        oriented(read("gene,s1,s2,s3\nA,1,n.d.,3\nB,4,n.d.,6\n"), [SHEET])


@pytest.mark.parametrize(
    ("corner", "names", "warns"),
    [
        ("Hugo_Symbol", "a b c", True),
        ("", "ENSMUSG00000000001 ENSMUSG00000000002 ENSMUSG00000000003", True),
        ("", "Actb Rpl13 mt-Co1", True),
        ("id", "Bacteroides_caccae Escherichia_coli Blautia_obeum", True),
        ("", "A[C>A]A A[C>A]C A[C>A]G", True),
        ("", "CD1 CD2 CD3", False),
        ("sample", "Liver_left Liver_right Brain_stem", False),
    ],
)
def test_rows_that_look_like_features(corner, names, warns):
    text = f"{corner},p,q\n" + "".join(f"{name},1,2\n" for name in names.split())
    assert warned(read(text), "Set `transpose`") == warns
    assert not read(text, transpose=False).warnings


def like(job, data, **given):
    sources = [Source("new", io.BytesIO(as_bytes(data)))]
    return read_like(sources, ReadOptions(**given), job.reading, job.columns)


@pytest.mark.parametrize(
    "data",
    [
        "gene,n1\nB,-9\nA,7\n",
        "id,A,B\nn1,7,-9\n",
        written(pd.DataFrame({"A": 7, "B": -9}, ["n1"]).to_parquet),
    ],
    ids=["as the job's", "samples in rows", "a frame"],
)
def test_new_rows_are_read_like_the_jobs(data):
    job = read(GENES, transpose=True, missing=["-9"])
    assert content(like(job, data)) == (["n1"], {"A": [7], "B": [None]})


def test_options_that_do_not_fit_the_new_file_give_way():
    job = read(xlsx(Old=[["x"]], New=[["title"], ["A", "B"], [1, 2]]), sheet="New", skip_rows=1)
    table = like(job, "A,B\n3,4\n5,6\n")
    assert content(table)[1] == {"A": [3, 5], "B": [4, 6]}
    assert warned(table, "'skip_rows'")
    assert not like(job, "title\nA,B\n3,4\n").warnings


def test_a_job_that_kept_no_options_still_turns_new_rows():
    job = as_table([[1, 2]], columns=["A", "B"])
    assert content(like(job, GENES)) == TURNED
    assert like(job, GENES, transpose=False).row_ids == ["A", "B"]


def test_a_bare_matrix_must_have_the_jobs_width():
    job = read(npy([[1, 2, 3], [4, 5, 6]]), transpose=True)
    assert like(job, npy([[1], [2]])).numbers.tolist() == [[1, 2]]
    assert like(job, npy([[1, 2]] * 5)).n_rows == 5
