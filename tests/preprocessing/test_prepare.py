from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from rulenmf.errors import InputError
from rulenmf.options import MatrixOptions
from rulenmf.preprocessing import Preparation, prepare
from rulenmf.tables import as_table
from tests.tables.helpers import dense, warned

VALUES = np.array([[1, -2, 0], [3, np.nan, 4], [0, 0, 8], [2, 6, 0]])
NAMES = ["a", "b", "c"]


@pytest.fixture(params=[np.array, sparse.csr_array])
def make(request):
    return lambda values, columns=NAMES: as_table(request.param(np.array(values, float)), columns=columns)


@pytest.mark.parametrize("negatives", ["drop", "shift", "clip"])
@pytest.mark.parametrize("scale", ["none", "max", "rms"])
def test_agrees_with_the_plain_formulas(make, negatives, scale):
    table = make(VALUES)
    X, preparation, _ = prepare(table, MatrixOptions(negatives=negatives, scale=scale))
    mended = {"drop": VALUES[:, [0, 2]], "shift": np.add(VALUES, [0, 2, 0]), "clip": VALUES.clip(0)}[
        negatives
    ]
    divisor = {"none": 1, "max": np.nanmax(mended, 0), "rms": np.sqrt(np.nanmean(mended**2, 0))}[scale]
    np.testing.assert_allclose(dense(X), mended / divisor)
    assert sparse.issparse(X) == sparse.issparse(table.numbers)
    np.testing.assert_array_equal(dense(table.numbers), VALUES)

    stored = Preparation.model_validate_json(preparation.model_dump_json())
    np.testing.assert_array_equal(dense(stored.apply(make(VALUES[:, ::-1], NAMES[::-1]))), dense(X))
    np.testing.assert_allclose(stored.undo(dense(X)), VALUES if negatives == "shift" else mended)


def test_negatives_are_named_with_the_options(make):
    with pytest.raises(InputError, match=r"'b' is -2 in row 1.*`negatives`.*drop.*shift.*clip"):
        prepare(make(VALUES), MatrixOptions())
    assert prepare(make(VALUES), MatrixOptions(exclude=["b"])).preparation.columns == ["a", "c"]


def test_new_rows(make):
    shifted = prepare(make(VALUES), MatrixOptions(negatives="shift")).preparation
    assert dense(shifted.apply(make([[-1, -5, 1]]))).tolist() == [[0, 0, 1]]
    with pytest.raises(InputError, match="'a' is -1 in row 1"):
        prepare(make([[1, 1, 1]]), MatrixOptions()).preparation.apply(make([[-1, 1, 1]]))


def test_says_why_each_column_is_left_out():
    rows = [["r1", 1, "x", 2, 0, None, -1], ["r2", 1, "x", 2, 1, None, 1]]
    table = as_table(rows, columns=["id", "a", "t", "b", "y", "e", "n"])
    preparation = prepare(table, MatrixOptions(exclude=["b", "id"], negatives="drop"), ["y"]).preparation
    assert preparation.columns == ["a"]
    assert preparation.left_out == {"t": "text", "b": "excluded", "y": "label", "e": "empty", "n": "negative"}


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ([[1, 2]], {"exclude": ["dos"]}, "`exclude`.*Did you mean 'dose'"),
        ([["a", "b"], ["a", "b"]], {}, "no numeric column.*'dose'"),
        ([[-1, 2]], {"negatives": "drop", "exclude": ["age"]}, "no numeric column"),
        ([[0, None], [0, 0]], {}, "all zero"),
        ([[-1, 0]], {"negatives": "clip"}, "all zero"),
        ([[-1e308, 0], [1e308, 0]], {"negatives": "shift"}, "'dose' overflows"),
    ],
)
def test_refusals(rows, options, message):
    with pytest.raises(InputError, match=message):
        prepare(as_table(rows, columns=["dose", "age"]), MatrixOptions(**options))


def test_warnings(make):
    prepared = prepare(make([[100, 1, 0], [0, np.nan, 0], [90, 2, 0]]), MatrixOptions())
    for words in (
        "add nothing to the factors: 'c'",
        "1 in all, first row 2",
        "Missing cells: 1 ",
        "'a' is 100%",
    ):
        assert warned(prepared, words)
    assert prepare(make([[100, 1, 1], [90, 2, 1]]), MatrixOptions(scale="rms")).warnings == []


@pytest.mark.parametrize("size", [1e-300, 1e300])
def test_extreme_values_are_scaled_well(make, size):
    X = prepare(make([[size, size, 1], [size, 0, 1]]), MatrixOptions(scale="rms")).X
    np.testing.assert_allclose(dense(X), [[1, 2**0.5, 1], [1, 0, 1]])


def test_x_is_not_copied_without_need(make):
    table = make([[1, 2, 3]])
    assert prepare(table, MatrixOptions(negatives="clip")).X is table.numbers


def test_what_reading_found_to_be_no_measurement_stays_out(make):
    found = {"left_out": {"b": "date", "gone": "unassigned"}, "symbols": {"a": "TP53", "b": "EGFR"}}
    table = replace(make([[1, 2, 3]]), **found)
    X, preparation, _ = prepare(table, MatrixOptions())
    assert dense(X).tolist() == [[1, 3]]
    assert (preparation.left_out, preparation.symbols) == (table.left_out, {"a": "TP53"})
    named = prepare(table, MatrixOptions(exclude=["gone", "b"])).preparation
    assert named.left_out == {"b": "excluded", "gone": "excluded"}
