"""What is no measurement must not enter the matrix unremarked, nor a measurement leave it."""

import io

import pandas as pd
import pytest

from rulenmf.errors import InputError
from rulenmf.options import MatrixOptions
from rulenmf.preprocessing import prepare
from tests.tables.helpers import content, read, warned, written


@pytest.fixture(params=["csv", "parquet"])
def saved(request):
    return lambda text: text if request.param == "csv" else written(pd.read_csv(io.StringIO(text)).to_parquet)


@pytest.mark.parametrize("name", ["patient", "Sample No.", "subject_id", "MRN", "__no_feature"])
def test_numeric_ids_in_the_matrix(name):
    table = read(f"a,{name}\n1,101\n2,102\n3,103\n")
    assert warned(prepare(table, MatrixOptions()), f"bookkeeping: '{name}'")
    assert not prepare(table, MatrixOptions(exclude=[name])).warnings


def test_measurements_under_such_names_pass():
    assert not prepare(read("sample,case,NO\n1.5,1,2\n2,0,3\n3,1,2\n"), MatrixOptions()).warnings


@pytest.mark.parametrize("names", [("Mean", "SD"), ("__no_feature", "N_unmapped")])
def test_summary_rows(saved, names):
    table = read(saved("id,a,b\nA,1,2\nB,3,4\n{},2,3\n{},1,1\n".format(*names)))
    assert warned(table, "Read as data: '{}', '{}'".format(*names))


def test_a_category_is_no_summary():
    assert not read("response,a\nPD,1\nSD,2\nSD,3\n").warnings


def test_gene_coordinates_are_no_samples(saved):
    text = "Geneid,Chr,Start,End,Strand,Length,s1,s2\nA,1,10,90,+,80,1,2\nB,2,20,70,-,50,3,4\n"
    table = read(saved(text), transpose=True)
    assert content(table) == (["s1", "s2"], {"A": [1, 2], "B": [3, 4]})
    assert warned(table, "'Length'")


@pytest.mark.parametrize("name", ["gene", "Length"])
def test_other_numbers_about_genes(saved, name):
    table = read(saved(f"{name},s1,s2\n7157,1,2\n4609,3,4\n"), transpose=True)
    assert warned(table, f"may describe the attributes: '{name}'")


def test_a_header_of_time_points():
    assert read("gene,0,6,12\nA,1,2,3\nB,3,4,5\nC,1,1,1\n").columns == ["0", "6", "12"]


def test_values_below_detection_are_no_row_of_units():
    text = "id,a,b\nA,<0.5,<0.1\nB,3,4\nC,1,2\nD,2,2\n"
    with pytest.raises(InputError, match=r"'<0\.5' in row 1"):
        read(text)


def test_numbers_with_units_are_remarked_and_codes_are_not():
    table = read("n,dose,weight,stage\n1,5 mg,70kg,2B\n2,2.5 mg,81kg,1A\n3,1 g,66kg,3C\n")
    assert warned(table, "in their cells: 'dose', 'weight'. ")


def test_new_rows_the_wrong_way_round():
    text = "gene,s1,s2\nA,1,2\nB,3,4\n"
    with pytest.raises(InputError, match="Change `transpose`"):
        prepare(read(text, transpose=True), MatrixOptions()).preparation.apply(read(text))
