"""What is no measurement must not enter the matrix unremarked, nor a measurement leave it."""

import io

import pandas as pd
import pytest

from rulenmf.options import MatrixOptions
from rulenmf.preprocessing import prepare
from tests.tables.helpers import read, warned, written


@pytest.fixture(params=["csv", "parquet"])
def saved(request):
    return lambda text: text if request.param == "csv" else written(pd.read_csv(io.StringIO(text)).to_parquet)


def test_repeated_numbers_under_a_name_like_patient_are_remarked():
    table = read("a,patient\n1,101\n2,101\n3,103\n")
    assert warned(prepare(table, MatrixOptions()), "may not be measurements: 'patient'")
    assert not prepare(table, MatrixOptions(exclude=["patient"])).warnings


def test_measurements_under_such_names_pass():
    assert not prepare(read("sample,case,NO\n1.5,1,2\n2,0,3\n3,1,2\n"), MatrixOptions()).warnings


def test_summary_rows(saved):
    assert warned(read(saved("id,a,b\nA,1,2\nB,3,4\nMean,2,3\nSD,1,1\n")), "read as data: 'Mean', 'SD'")


def test_a_category_is_no_summary():
    assert not read("response,a\nPD,1\nSD,2\nSD,3\n").warnings


def test_a_header_of_time_points():
    assert read("gene,0,6,12\nA,1,2,3\nB,3,4,5\nC,1,1,1\n").columns == ["0", "6", "12"]


def test_values_below_detection_are_no_row_of_units():
    text = "id,a,b\nA,<0.5,<0.1\nB,3,4\nC,1,2\nD,2,2\n"
    assert read(text).numbers[0].tolist() == [0.25, 0.05]


def test_numbers_with_units_are_remarked_and_codes_are_not():
    table = read("n,dose,weight,stage\n1,5 mg,70kg,2B\n2,2.5 mg,81kg,1A\n3,1 g,66kg,3C\n")
    assert warned(table, "in their cells: 'dose', 'weight'. ")
