"""The real tables, against other readers."""

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import arff, mmread

from rulenmf.errors import InputError
from rulenmf.options import MatrixOptions, ReadOptions
from rulenmf.preprocessing import prepare
from rulenmf.tables import read_path
from tests.tables.helpers import dense, measured

CSV_IDS = {
    **dict.fromkeys(["abalone", "arrhythmia", "framingham", "wine"]),
    **{"china_climate": "id", "china_teeth": "id", "golub": "sample", "news4": "doc_id", "pbmc": "cell"},
    "sports_articles": "TextID",
}


@pytest.mark.parametrize("name", CSV_IDS)
def test_csv_agrees_with_pandas(reference, name):
    path, siren = reference / "data" / f"{name}.csv", name.startswith("china")
    frame = pd.read_csv(path, index_col=CSV_IDS[name], skiprows=[1] * siren, float_precision="round_trip")
    table = read_path(path)
    assert table.id_column == CSV_IDS[name]
    assert (table.annotations, len(table.warnings)) == ((["class"], 1) if name == "arrhythmia" else ([], 0))
    assert table.columns == [column.removesuffix(" # type=N") for column in frame.columns]
    np.testing.assert_array_equal(table.numbers, frame.select_dtypes("number"))
    X = prepare(table, MatrixOptions(negatives="shift")).X
    assert X.shape == (len(frame), table.numbers.shape[1] - len(table.annotations))


def test_arff(reference):
    records, _ = arff.loadarff(reference / "data/wine.arff")
    wine = read_path(reference / "data/wine.arff")
    np.testing.assert_array_equal(wine.numbers, pd.DataFrame(records).iloc[:, :-1])
    first, second = (read_path(reference / f"data/world_{at}.arff") for at in (1, 2))
    assert (first.id_column, first.n_rows, first.row_ids) == ("Cid", 199, second.row_ids)
    with pytest.raises(InputError, match="no numeric column"):
        prepare(read_path(reference / "data/vote.arff"), MatrixOptions())


def test_matrices_with_name_files(reference):
    news = read_path(reference / "data/20news")
    assert (news.numbers != mmread(reference / "data/20news/matrix.mtx")).nnz == 0
    assert (news.row_ids, news.columns[0], len(set(news.text["newsgroup"]))) == (None, "windows", 20)
    cells = read_path(reference / "data/tenx", ReadOptions(transpose=True))
    assert (cells.numbers != mmread(reference / "data/tenx/matrix.mtx.gz").T).nnz == 0


def test_an_old_h5ad_agrees_with_its_csv(reference):
    path = reference / "data/pbmc.h5ad"
    with pytest.raises(InputError, match=r"`layer`.*'raw'"):
        prepare(read_path(path), MatrixOptions())
    raw, plain = read_path(path, ReadOptions(layer="raw")), read_path(reference / "data/pbmc.csv")
    assert (raw.row_ids, list(raw.text["bulk_labels"])) == (plain.row_ids, list(plain.text["bulk_labels"]))
    np.testing.assert_allclose(dense(prepare(raw, MatrixOptions()).X), plain.numbers, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "layer", "shape", "total"),
    [
        ("10x_v2.h5", None, (12, 343), "hg19_chr21/data"),
        ("10x_v3.h5", None, (1107, 507), "matrix/data"),
        ("10x_two_genomes.h5", "another_genome", (12, 343), "another_genome/data"),
        ("rich_hdf5.biom", None, (6, 5), "sample/matrix/data"),
        ("cmap_v1_2.gct", None, (3, 5), {"skiprows": 2, "usecols": range(2, 5)}),
        ("cmap_v1_3.gct", None, (6, 6), {"skiprows": [0, 1, *range(3, 8)], "usecols": range(6, 12)}),
        ("sigprofiler.csv", None, (9, 96), {"sep": ",", "usecols": range(2, 11)}),
        ("sigprofiler_sbs.txt", None, (21, 96), {"index_col": 0}),
    ],
)
@pytest.mark.usefixtures("in_process")
def test_the_formats_own_test_files(reference, name, layer, shape, total):
    path = reference / "as_saved/public" / name
    X = pd.DataFrame(measured(read_path(path, ReadOptions(transpose=True, layer=layer)))[1]).astype(float)
    assert X.shape == shape
    if isinstance(total, dict):
        np.testing.assert_allclose(X.T, pd.read_csv(path, **{"sep": "\t", **total}))
    else:
        with h5py.File(path) as file:
            assert X.sum().sum() == file[total][()].sum()
