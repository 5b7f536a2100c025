"""Rules made from label columns carry labels, which must not change what a job with a plain k gives."""

import numpy as np
import pandas as pd
import pytest

from rulenmf.options import RuleSpec, Task
from rulenmf.pipeline.analysis import analyse
from rulenmf.pipeline.problem import build_problem
from rulenmf.rules import label_rules
from rulenmf.tables import as_table


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.random((60, 5)), columns=list("vwxyz"))
    return as_table(frame.assign(site=rng.choice(list("DCBA"), 60), sex=rng.choice(["M", "F"], 60)))


def job(table, rules, k):
    return analyse(build_problem(Task(rules=rules, k=k), table))


def test_each_rule_has_its_label(scope):
    assert [spec.label for spec in label_rules(["sex"], scope).specs] == ["F", "M"]
    assert [spec.label for spec in label_rules(["smoker", "sex"], scope).specs] == [
        "smoker",
        "sex=F",
        "sex=M",
    ]


@pytest.mark.parametrize("values", [["yes", "no", "no", None], [1, 0, 0, None]])
def test_a_yes_no_column_can_give_a_rule_for_each_value(values):
    table = as_table(pd.DataFrame({"a": [1, 2, 3, 4], "b": [4, 1, 1, 2], "smoker": values}))
    for both_values, supports in ((False, [1]), (True, [2, 1])):
        task = Task(rules={"labels": ["smoker"], "both_values": both_values}, k=1)
        assert build_problem(task, table).rules.supports.tolist() == supports


@pytest.mark.parametrize("k", [2, 6])
def test_the_labels_change_no_number(table, k):
    labelled = job(table, {"labels": ["site", "sex"]}, k)
    bare = job(table, [RuleSpec(expression=rule.expression) for rule in labelled.result.rules], k)
    assert np.array_equal(labelled.arrays["F"], bare.arrays["F"])
    assert labelled.result.provenance.input_hash == bare.result.provenance.input_hash


@pytest.mark.parametrize("k", [2, {"F": 1, "M": 1}])
def test_a_factor_takes_its_rules_label(table, k):
    factors = job(table, {"labels": ["sex"]}, k).result.factors
    assert {(one.label, one.description) for one in factors} == {("F", 'sex == "F"'), ("M", 'sex == "M"')}
