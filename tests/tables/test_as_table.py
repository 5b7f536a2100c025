import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from rulenmf.errors import InputError
from rulenmf.tables import as_table
from tests.tables.helpers import content, dense, warned


def test_rows_from_json():
    rows = [["007", 1, True, "a", ""], ["b", None, False, None, 2], ["c", float("nan"), None, "a", "3"]]
    table = as_table(rows, columns=["name", "n", "flag", "kind", "mixed"])
    columns = {"n": [1, None, None], "flag": [1, 0, None], "kind": ["a", None, "a"], "mixed": [None, 2, 3]}
    assert content(table) == (["007", "b", "c"], columns)
    assert table.id_column == "name"


def test_ids():
    rows = [[2**60 + 1, 5], [2**60, 6]]
    assert as_table(rows).row_ids is None
    assert as_table(rows, columns=["id", "a"]).row_ids == [str(2**60 + 1), str(2**60)]
    assert as_table(np.array(rows), columns=["id", "a"]).row_ids == [str(2**60 + 1), str(2**60)]
    assert content(as_table([[1, 5], [2, 6]], id_column="x1")) == (["5", "6"], {"x0": [1, 2]})
    assert content(as_table([["a"], ["b"]], row_ids=[1, 2])) == (["1", "2"], {"x0": ["a", "b"]})


def test_only_a_meaningful_index_names_the_rows():
    frame = pd.DataFrame({"a": [1.0, 2, 3]})
    assert as_table(frame).row_ids is None
    assert as_table(frame.iloc[[2, 0]]).row_ids == ["2", "0"]
    assert as_table(pd.concat([frame, frame])).row_ids is None
    assert as_table(frame.assign(id=[7, 8, 9])[["id", "a"]].iloc[1:]).row_ids == ["8", "9"]
    repeated = as_table(frame.set_axis(pd.Index(list("xxy"), name="group")))
    assert content(repeated) == (None, {"a": [1, 2, 3], "group": list("xxy")})


def test_other_kinds_of_cells():
    frame = pd.DataFrame({"a": [Decimal("0.1"), None], "b": pd.array([True, pd.NA]), "c": [pd.NA, 1.5]})
    assert content(as_table(frame))[1] == {"a": [0.1, None], "b": [1, None], "c": [None, 1.5]}
    assert content(as_table(np.ma.masked_equal([[1, 9]], 9)))[1] == {"x0": [1], "x1": [None]}
    assert sparse.issparse(as_table(pd.DataFrame(np.eye(3)).astype(pd.SparseDtype(float, 0))).numbers)


def test_numbers_stored_as_text_are_warned_of():
    assert warned(as_table(pd.DataFrame({"a": [1, 2, 3], "b": ["1", "oops", "3"]})), "'oops' in row 2")


def test_float_data_are_shared_not_copied():
    X = np.ones((5, 3))
    assert as_table(X).numbers is X
    assert np.shares_memory(as_table(pd.DataFrame(X, columns=list("abc"), copy=False)).numbers, X)
    matrix = sparse.csr_array(X)
    assert np.shares_memory(as_table(matrix).numbers.data, matrix.data)


def test_repeated_sparse_entries_are_summed_in_a_copy():
    matrix = sparse.csr_array(([1.0, 2.0], [1, 1], [0, 2]), shape=(1, 2))
    assert dense(as_table(matrix).numbers).tolist() == [[0, 3]]
    assert matrix.data.tolist() == [1, 2]


def test_odd_characters_are_replaced():
    table = as_table([[1, "x\0\udc80"]], columns=["a\0", "\ud800"], row_ids=["\0"])
    assert content(table) == (["�"], {"a�": [1], "�": ["x��"]})


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ([[1, 2], [3]], {}, "Ragged rows: row 2 has 1"),
        ([1, 2], {}, "row 1 is not a list"),
        ([], {}, "no rows"),
        ([[], []], {}, "no columns"),
        ([[1, [2]]], {}, "'x1' holds a list in row 1"),
        ([[1, 2], [3, "oops"], [5, 6]], {}, "'x1'.*'oops' in row 2"),
        ([[1, float("-inf")]], {}, "'x1' is infinite in row 1"),
        ([[1, 10**400]], {}, "too large"),
        (sparse.csr_array([[0, 0], [0, np.inf]]), {}, "'x1' is infinite in row 2"),
        (np.ones(3), {}, "2 dimensions"),
        (np.ones((2, 2), complex), {}, "complex"),
        (pd.DataFrame([[1, 2]], columns=["a", "a"]), {}, "Duplicate column name 'a'"),
        ([[1, 2]], {"columns": ["a"]}, "1 names for 2 columns"),
        ([[1], [2]], {"row_ids": ["a", "a"]}, "Duplicate row id 'a'"),
        ([[1], [2]], {"row_ids": ["a"]}, "1 ids for 2 rows"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(InputError, match=message):
        as_table(data, **options)


def test_importing_tables_loads_no_heavy_library():
    code = "import sys, rulenmf.tables; sys.exit(len({'sklearn', 'numba', 'anndata'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
