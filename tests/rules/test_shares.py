"""The term `share(x)`: a column's part of its row's total."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from rulenmf.errors import InputError
from rulenmf.rules import Scope, import_rules, resolve_rules
from rulenmf.rules.language.words import as_fraction, fraction_text
from rulenmf.tables import as_table

# The shares of `a` are 10%, 10%, 50%, unknown twice, and 25%.
COUNTS = np.array([[1, 9, 0], [100, 500, 400], [2, 1, 1], [0, 0, 0], [np.nan, 1, 1], [1, np.nan, 3]])


def rows(rule, scope):
    return np.flatnonzero(resolve_rules([rule], scope).cover[:, 0]).tolist()


@pytest.fixture(params=[np.array, sparse.csr_array])
def counts(request):
    return Scope(as_table(request.param(COUNTS), columns=["a", "MT-CO1", "c"]))


@pytest.mark.parametrize(
    ("rule", "printed", "expected"),
    [
        ("share(a) > 0.2", "share(a) > 20%", [2, 5]),
        ("SHARE (a) <= 10 %", "share(a) <= 10%", [0, 1]),
        ("not share(a) > 20%", "share(a) <= 20%", [0, 1]),
        ("(share(a) > 20%) is not true", "(share(a) > 20%) is not true", [0, 1, 3, 4]),
        ("10% < share(a) < 50%", "share(a) > 10% and share(a) < 50%", [5]),
        ("share(a).between(0.2, 0.3)", "share(a) >= 20% and share(a) <= 30%", [5]),
        ("share(MT-CO1) >= 50% and a > 1", "share(`MT-CO1`) >= 50% and a > 1", [1]),
        ("share(c) > 4e-7", "share(c) > 0.00004%", [1, 2, 4, 5]),
    ],
)
def test_shares_are_read_printed_and_read_again(counts, rule, printed, expected):
    rules = resolve_rules([rule], counts)
    assert (rules.text(0), rows(rule, counts)) == (printed, expected)
    again = import_rules(rules.to_text().encode(), [counts.main])
    assert again.specs == rules.specs
    assert np.array_equal(again.cover, rules.cover)


def test_the_total_is_over_the_columns_of_X(counts):
    counts.matrix_columns = ["a", "c"]
    assert rows("share(a) > 50%", counts) == [0, 2]


def test_a_share_does_not_merge_with_its_column(counts):
    rules = resolve_rules(["a > 50", "share(a) > 20%"], counts)
    assert rows(rules.describe([0, 1]), counts) == [1, 2, 5]
    assert list(rules.variables(1)) == ["share(a)"]


def test_a_column_of_that_name_keeps_its_meaning():
    scope = Scope(as_table([[8, 0, 2], [0, 1, 0]], columns=["a", "share(a)", "share"]))
    assert rows("share(a) > 0.5", scope) == [1]
    assert rows("share > 1", scope) == [0]
    rules = resolve_rules(["share(`a`) > 0.5"], scope)
    assert rows(rules.text(0), scope) == [0]


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ("share(a) > 2", "such as 2%"),
        ("share(a) > b", "such as 2%"),
        ("share(a) > share(b)", "compare a share with a number"),
        ("share(a)", "compare a share with a number"),
        ("share(a) is missing", "compare a share with a number"),
        ("b in {share(a)}", "compare a share with a number"),
        ("share(sex) > 1%", "has no share"),
        ("share(age) > 1%", "has no share"),
        ("share(aa) > 1%", "no column 'aa'. Did you mean 'a'?"),
    ],
)
def test_refusals(rule, message):
    main = as_table(pd.DataFrame({"a": [1, 2], "b": [3, 4], "sex": ["F", "F"]}))
    with pytest.raises(InputError, match=re.escape(message)):
        resolve_rules([rule], Scope(main, [as_table([[30], [40]], columns=["age"])]))


@given(st.floats(0, 1))
def test_any_threshold_survives_printing(number):
    assert as_fraction(fraction_text(number)) == number


def test_a_gene_may_be_named_by_its_symbol_if_nothing_else_has_that_name():
    table = as_table([[1, 2, 3, 4], [4, 3, 2, 1]], columns=["E1", "E2", "E3", "E4"])
    scope = Scope(replace(table, symbols={"E1": "TP53", "E2": "Y_RNA", "E3": "Y_RNA", "E4": "E1"}))
    assert [scope.readable(name) for name in table.columns] == ["TP53", "E2", "E3", "E4"]
    assert rows("share(TP53) > 30%", scope) == rows("E1 > 3", scope) == [1]
    with pytest.raises(InputError, match="no column 'Y_RNA'"):
        rows("Y_RNA > 1", scope)
