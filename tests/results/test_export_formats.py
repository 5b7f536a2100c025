"""Each format, read back by the tool that it is for."""

import io
import json
from dataclasses import replace
from zipfile import ZipFile

import anndata
import numpy as np
import openpyxl
import pandas as pd
import pytest

from rulenmf.errors import InputError
from rulenmf.results.export import EXPORTERS, annotate, result_files, workbook
from rulenmf.results.model import Marker

ODD = ["=1+1", "SEPT2", "007", "<r>x</r>", "a\tb", "遺伝子"]
ODD_RULE = {"name": "a\0b", "expression": "age > 200", "label": "=x"}


def with_factors(analysis, **changes):
    factors = [factor.model_copy(update=changes) for factor in analysis.result.factors]
    return replace(analysis, result=analysis.result.model_copy(update={"factors": factors}))


def written(format, analysis):
    return b"".join(EXPORTERS[format].write(analysis))


def read_h5ad(analysis, tmp_path):
    (file := tmp_path / "result.h5ad").write_bytes(written("h5ad", analysis))
    return anndata.read_h5ad(file)


def read_xlsx(analysis):
    return openpyxl.load_workbook(io.BytesIO(written("xlsx", analysis)))


def read_gmt(analysis):
    lines = (line.split("\t") for line in written("gmt", analysis).decode().splitlines())
    return {name: (description, genes) for name, description, *genes in lines}


def cells(obs_names, var_names):
    return anndata.AnnData(obs=pd.DataFrame(index=obs_names), var=pd.DataFrame(index=var_names))


def test_zip(analysed):
    analysis = analysed()
    archive = ZipFile(io.BytesIO(written("zip", analysis)))
    assert {name: archive.read(name) for name in archive.namelist()} == {
        name: b"".join(pieces) for name, pieces in result_files(analysis)
    }


def test_h5ad(analysed, clinic, tmp_path):
    analysis = analysed(rules=["age < 40", "40 <= age < 60", "age >= 60", ODD_RULE])
    adata, result = read_h5ad(analysis, tmp_path), analysis.result
    assert (list(adata.obs_names), list(adata.var_names)) == (list(clinic.id), list("abcdef"))
    assert np.array_equal(adata.obsm["X_rulenmf"], analysis.arrays["F"])
    assert np.array_equal(adata.varm["rulenmf_G"], analysis.arrays["G"])
    assert np.array_equal(adata.varm["rulenmf_marker_scores"], analysis.arrays["marker_scores"])
    for name in ("shares", "membership", "target"):
        np.testing.assert_array_equal(adata.obsm[f"rulenmf_{name}"], analysis.arrays[name], strict=True)
    notes = adata.uns["rulenmf"]
    assert list(notes["factors"].description) == [factor.description for factor in result.factors]
    assert list(notes["markers"].name) == [each.name for factor in result.factors for each in factor.markers]
    assert list(notes["rules"].support) == [30, 30, 30, 0]
    assert list(notes["warnings"]) == result.warnings != []
    assert json.loads(notes["result"]) == result.model_dump(mode="json")


def test_a_result_with_no_ids_rules_or_markers(analysed, clinic, tmp_path):
    analysis = analysed(clinic.drop(columns="id"), rules=None, solver="plain", k=1)
    adata = read_h5ad(analysis, tmp_path)
    assert list(adata.obs_names[:2]) == ["0", "1"]
    assert adata.uns["rulenmf"]["rules"].empty
    assert adata.uns["rulenmf"]["factors"].correspondence.isna().all()
    assert read_xlsx(analysis).sheetnames == [
        "Factors",
        "F",
        "G",
        "Membership",
        "Shares",
        "Marker scores",
        "Notes",
    ]
    assert read_gmt(analysis) == {}
    with pytest.raises(InputError, match="90 rows without ids, but the AnnData has 2"):
        annotate(cells(["x", "y"], ["a"]), analysis)


def test_an_anndata_is_matched_by_name(analysed, tmp_path):
    analysis, adata = analysed(), cells(["p7", "new", "p2"], ["f", "left out", "a"])
    annotate(adata, analysis, key="nmf")
    F, G, gap = analysis.arrays["F"], analysis.arrays["G"], [np.nan] * 3
    np.testing.assert_array_equal(adata.obsm["X_nmf"], [F[7], gap, F[2]])
    np.testing.assert_array_equal(adata.varm["nmf_G"], [G[5], gap, G[0]])
    assert adata.obsm["nmf_target"].sum(axis=1).tolist() == [1, 0, 1]
    adata.write_h5ad(tmp_path / "mine.h5ad")

    annotate(adata, analysed(rules=None, solver="plain", k=2), key="nmf")
    assert {array.shape for array in adata.obsm.values()} == {(3, 2)}


@pytest.mark.filterwarnings("ignore:.*names are not unique")
@pytest.mark.parametrize(
    ("obs", "var", "message"),
    [
        (["x"], ["a"], "obs_names .* like 'p0'"),
        (["p0"], ["x"], "var_names"),
        (["p0"], ["a", "a"], "repeat 'a'"),
    ],
)
def test_an_anndata_that_does_not_match_is_left_alone(analysed, obs, var, message):
    adata = cells(obs, var)
    with pytest.raises(InputError, match=message):
        annotate(adata, analysed())
    assert [*adata.obsm, *adata.varm, *adata.uns] == []


def test_xlsx(analysed, clinic):
    analysis = replace(analysed(rules=["age < 40", "40 <= age < 60", "age >= 60", ODD_RULE]), columns=ODD)
    book = read_xlsx(analysis)
    for name, array in analysis.arrays.items():
        header, *rows = book[name.capitalize().replace("_", " ")].values
        assert header[1:] == ("factor_0", "factor_1", "factor_2")
        assert [row[0].strip() for row in rows] == (
            ODD if name in ("G", "marker_scores") else list(clinic.id)
        )
        np.testing.assert_allclose([row[1:] for row in rows], array, rtol=1e-15)
    header, *rows = book["Factors"].values
    assert [row[header.index("verdict")] for row in rows] == [
        each.verdict for each in analysis.result.factors
    ]
    assert set(analysis.result.warnings) <= {row[2] for row in book["Notes"].values}
    assert {cell.data_type for sheet in book for row in sheet for cell in row} <= {"s", "n", "b"}


def test_a_result_too_long_for_a_sheet_is_refused(analysed, monkeypatch):
    monkeypatch.setattr(workbook, "MAX_ROWS", 89)
    with pytest.raises(InputError, match="h5ad or zip"):
        EXPORTERS["xlsx"].write(analysed())


def test_gmt_keeps_the_spaces_of_a_rule_but_no_tab_or_line_break(analysed):
    sets = read_gmt(with_factors(analysed(), description='site == "left  lobe" and\t`a\u2028b` > 1'))
    assert {description for description, _ in sets.values()} == {'site == "left  lobe" and `a b` > 1'}


def test_gmt(analysed):
    analysis = analysed()
    by_rule = {description: set(genes) for description, genes in read_gmt(analysis).values()}
    assert by_rule == {"age < 40": {"a", "b"}, "40 <= age < 60": {"c", "d"}, "age >= 60": {"e", "f"}}

    names = [("ENSG1", "CD3E"), ("ENSG2", "CD3E"), ("two\twords", None)]
    markers = [Marker(name=name, symbol=symbol, score=1) for name, symbol in names]
    sets = read_gmt(with_factors(analysis, markers=markers, description=None))
    assert sets["factor_2"] == ("na", ["CD3E", "two words"])
    old = analysis.result.provenance.model_copy(update={"versions": {"rulenmf": "0.1.0"}})
    with pytest.raises(InputError, match="Run the job again"):
        read_gmt(replace(analysis, result=analysis.result.model_copy(update={"provenance": old})))


@pytest.mark.filterwarnings("ignore:.*names are not unique")
def test_repeated_names_match_in_the_order_that_was_fitted(analysed):
    analysis, adata = (
        replace(analysed(), columns=["a", "b", "a-1", "c", "d", "e"]),
        cells(["p0"], [*"abacde"]),
    )
    annotate(adata, analysis)
    assert np.array_equal(adata.varm["rulenmf_G"], analysis.arrays["G"])
