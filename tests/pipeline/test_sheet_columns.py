"""What a default job makes of a sheet's dates, of its patients, and of a very long value."""

import re

import numpy as np
import pandas as pd
import pytest

from rulenmf.options import Task
from rulenmf.pipeline.analysis import analyse
from rulenmf.pipeline.problem import build_problem
from rulenmf.rules import Scope, resolve_rules
from rulenmf.tables import as_table

IDS = [f"P{at // 2:02}-{'TN'[at % 2]}" for at in range(80)]


def result_for(is_high, sheet):
    rng = np.random.default_rng(0)
    shares, depth = np.column_stack([is_high + 0.1, 1.1 - is_high]), rng.uniform(1000, 3000, (80, 1))
    X = rng.poisson(depth * shares @ rng.dirichlet([0.5] * 20, 2))
    return analyse(build_problem(Task(k=2), as_table(X, row_ids=IDS), [as_table(sheet)])).result


@pytest.mark.parametrize("written", ["%Y-%m-%d 09:30", "%d/%m/%Y"])
def test_a_learned_rule_compares_dates(written):
    days = pd.date_range("2021-01-01", periods=80, freq="9D")
    result = result_for(days >= "2022-06-01", pd.DataFrame({"extracted": days.strftime(written)}, IDS))
    rules = {factor.description for factor in result.factors}
    assert rules == {'extracted >= "2022-06-01"', 'extracted < "2022-06-01"'}
    assert {(one.covariate, one.per_year) for one in result.associations} == {("extracted", True)}
    assert 0.3 < max(one.effect for one in result.associations) < 0.7  # a step of 0.8 within two years


@pytest.mark.parametrize(("n_old", "ending"), [(9, ""), (16, " or age is missing")])
def test_rows_with_a_code_for_their_age_join_a_rule_only_if_they_clearly_belong(n_old, ending):
    ages = np.append(np.tile([30, 40, 50, 51, 60, 70, 75, 80], 8), [999] * 16)
    is_old = np.append(ages[:64] > 55, np.arange(16) < n_old)
    rules = [one.description for one in result_for(is_old, pd.DataFrame({"age": ages}, IDS)).factors]
    assert {re.sub(r"5\d|60", "55", rule) for rule in rules} == {f"age > 55{ending}", "age <= 55"}


def test_a_patient_whose_id_starts_the_samples_is_their_unit():
    patients = pd.Index([one[:3] for one in IDS[::2]], name="case")
    sheet = pd.DataFrame({"arm": ["a", "b"] * 20}, patients)
    result = result_for(np.arange(80) // 2 % 2, sheet)
    assert (result.design.unit_column, result.design.n_units) == ("case", 40)
    assert {factor.description for factor in result.factors} == {'arm == "a"', 'arm == "b"'}


def test_a_very_long_value_gives_a_short_rule_that_holds():
    is_high, long = np.arange(80) % 2 == 1, "a" * 120_000
    sheet = pd.DataFrame({"note": np.where(is_high, long + "x", long + "y"), long: is_high}, IDS)
    rules = [factor.description for factor in result_for(is_high, sheet).factors]
    assert max(map(len, rules)) < 120
    assert {tuple(cover) for cover in resolve_rules(rules, Scope(as_table(sheet))).cover.T} == {
        tuple(is_high),
        tuple(~is_high),
    }


def test_a_rule_may_still_spell_out_a_long_value():
    scope = Scope(as_table(pd.DataFrame({"n": 1, "note": ["a" * 2000, "a" * 2001]})))
    assert resolve_rules([f"note == '{'a' * 2001}'"], scope).cover.ravel().tolist() == [False, True]
