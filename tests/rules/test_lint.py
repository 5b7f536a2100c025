"""Rules over columns as spreadsheets have them."""

import numpy as np
import pandas as pd
import pytest

from rulenmf.errors import InputError
from rulenmf.options import MineOptions
from rulenmf.rules import Scope, mine_rules, resolve_rules
from rulenmf.tables import as_table

SHEET = pd.DataFrame(
    {
        "Age (years)": [30, 40, 50, 60],
        "Stage": [1, 2, 1, 2],
        "smoker": ["Yes", "yes", "no", "no"],
        "visit": ["20.01.2023", "03.07.2023", "01.02.2024", "15.03.2023"],
        "iso": ["2023-01-20", "2023-07-03", "2024-02-01", "2023-03-15"],
        "crp": ["haemolysed", "9", "12", "100"],
        "icd": ["C50", "C61", "E11", "I10"],
        "blank": np.nan,
    }
)


@pytest.fixture
def sheet():
    return Scope(as_table(SHEET))


@pytest.mark.parametrize(
    ("rule", "words"),
    [
        ("smoker == yes", "also holds 'Yes'"),
        ("smoker != 'Yes'", "also holds 'yes'"),
        ('visit > "01.06.2023"', "alphabetical"),
        ('visit > "2023-06-01"', "alphabetical"),
        ('iso > "01.06.2023"', "alphabetical"),
        ('crp > "10"', "alphabetical"),
    ],
)
def test_doubtful(sheet, rule, words):
    assert words in resolve_rules([rule], sheet).warnings[0]


@pytest.mark.parametrize("rule", ["smoker", "smoker in {yes, Yes}", 'iso > "2023-06"', 'icd < "D00"'])
def test_sound(sheet, rule):
    assert not resolve_rules([rule], sheet).warnings


@pytest.mark.parametrize(
    ("rule", "words"), [("crp > 10", "`missing`"), ("age > 40", r"mean 'Age \(years\)'")]
)
def test_refusals_point_the_right_way(sheet, rule, words):
    with pytest.raises(InputError, match=words):
        resolve_rules([rule], sheet)


@pytest.mark.parametrize("test", ['== "F"', '!= "F"', 'in {"F", "M"}', '> "2023-01-01"', "> 3", "== smoker"])
def test_an_empty_column_is_unknown_to_any_test(sheet, test):
    rules = resolve_rules([f"blank {test} or Stage == 1"], sheet)
    assert rules.cover[:, 0].tolist() == [True, False, True, False]
    assert rules.describe([0]) == "Stage == 1"


def test_a_target_in_mixed_case(sheet):
    mined = mine_rules(
        MineOptions(kind="supervised", target="smoker"), sheet, columns=["Age (years)"], k=2, seed=0
    )
    assert any("only in case: 'Yes', 'yes'" in warning for warning in mined.warnings)


def test_a_join_the_wrong_way_round():
    counts = as_table([[1, 2]], columns=["p1", "p2"], row_ids=["TP53"])
    clinical = as_table([[30], [40]], columns=["age"], row_ids=["p1", "p2"])
    with pytest.raises(InputError, match="`transpose`"):
        resolve_rules(["age > 35"], Scope(counts, [clinical]))
