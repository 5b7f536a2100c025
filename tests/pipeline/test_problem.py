import subprocess
import sys

import numpy as np
import pytest

from rulenmf.errors import InputError, LimitError
from rulenmf.limits import Limits
from rulenmf.options import SolverOptions, StudyOptions, Task

LABELLED = ["age < 40 => young", "age < 30 => young", "40 <= age < 60 => middle", "age >= 60 => old"]
SUPERVISED = {"mine": {"kind": "supervised", "target": "site"}}


def with_factors(*factors):
    rules = ["age < 40", "40 <= age < 60", "age >= 60", "age > 200"]
    return [{"expression": rule, "factor": factor} for rule, factor in zip(rules, factors, strict=False)]


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"k": 4}, "k is 4, above the number of usable rules, 3"),
        ({"rules": ["age < 40", "age >= 60", "age > 200"]}, r"usable rules, 2 \(of 3: 1 cover no row\)"),
        ({"rules": ["age < 40", "site == 'X'", "age >= 60"]}, "1 cover the same rows as another"),
        ({"rules": []}, "the list is empty"),
        ({"rules": LABELLED, "k": 2}, "below the number of labels on the rules, 3"),
        ({"rules": LABELLED, "k": {"young": 3, "middle": 1, "old": 1}}, "k for the label 'young' is 3"),
        ({"rules": LABELLED, "k": {"yuong": 1, "middle": 1, "old": 1}}, "Did you mean 'young'"),
        ({"rules": LABELLED, "k": {"young": 1, "middle": 1}}, "no number for the rules labelled 'old'"),
        ({"k": {"young": 1}}, "needs a label on every rule"),
        ({"rules": None, "k": {"X": 1}, "solver": "dir"}, "must be one number"),
        ({"rules": None, "k": {"X": 1}}, "Give one number"),
        ({"unit_column": "stie"}, "unit_column: There is no column 'stie'"),
        ({"rules": SUPERVISED, "k": {"X": 1, "Y": 1, "W": 1}}, "has no label 'W'"),
        ({"rules": SUPERVISED, "k": {"X": 1, "Y": 1}}, "none for 'Z'"),
        ({"rules": with_factors(0, 1, 3)}, "Rule 'r3': its factor is 3, but k is 3"),
        ({"rules": with_factors(0, 1, 10**30)}, "Rule 'r3': its factor"),
        ({"rules": with_factors(0, 0, 2)}, "Factor 1 would have no description: no rule names it"),
        ({"rules": with_factors(0, 0, 2, 1)}, "Factor 1 would have no description: its rules cover no row"),
        ({"rules": with_factors(0, 1, 2), "target": [0] * 90}, "not both"),
        ({"target": [0] * 89}, "target: it has 89 rows, but the table has 90"),
        ({"target": []}, "target: it has 0 rows"),
        ({"target": [0] * 89 + [3]}, r"target\[89\] is 3"),
        ({"target": [0] * 89 + [-2]}, r"target\[89\] is -2"),
        ({"target": [0] * 89 + [10**400]}, "target: it must hold numbers"),
        ({"target": [-1] * 90}, "no row in any factor"),
        ({"target": [[1, 0]] * 90}, "target: it is 90 × 2, but must be 90 × 3"),
        ({"target": [[1, 0, 0.5]] * 90}, r"target\[0\]\[2\] is 0.5, but must be 0 or 1"),
        ({"target": [[1, 0, 0]] * 89 + [[1]]}, "rows of equal length"),
        ({"cost": [[1, 2]] * 3}, "cost: it is 3 × 2, but must be 3 × 3"),
        ({"cost": [[1, 2, 3]] * 3, "rules": None}, "must be given, not mined"),
        ({"F_init": [[1, 2, 3]] * 9}, "F_init: it is 9 × 3, but must be 90 × 3"),
        ({"F_init": []}, "F_init: it must be a matrix"),
        ({"G_init": [[1, 2, 3]] * 7}, "G_init: it is 7 × 3, but must be 6 × 3"),
        ({"label_column": "stie"}, "label_column: There is no column 'stie'. Did you mean 'site'"),
        ({"study": StudyOptions(predict=["age"])}, "the rules read 'age'"),
        ({"study": StudyOptions(predict=["table.age"])}, "the rules read 'age'"),
        ({"study": StudyOptions(predict=["nothing"])}, "predict: There is no column 'nothing'"),
    ],
)
def test_refusals_name_the_cause(built, fields, message):
    with pytest.raises(InputError, match=message):
        built(**fields)


@pytest.mark.parametrize(
    ("fields", "limit"),
    [
        ({"limits": Limits(max_k=2)}, "MAX_K"),
        ({"k": {"a": 600, "b": 600}}, "MAX_K"),
        ({"solver": {"max_iter": 600_000, "restarts": 2}}, "MAX_ITERATIONS"),
        ({"limits": Limits(max_memory_bytes=20_000)}, "MAX_MEMORY_BYTES"),
    ],
)
def test_limits(built, fields, limit):
    with pytest.raises(LimitError, match=limit):
        built(**fields)


@pytest.mark.parametrize(
    "fields",
    [
        {"label_column": "age"},
        {"rules": {"mine": {"kind": "supervised", "target": "age"}}},
        {"rules": {"labels": ["age"]}},
        {"rules": None, "study": StudyOptions(predict=["age"])},
    ],
)
def test_outcome_columns_stay_out_of_X_and_mining(built, fields):
    problem = built(matrix={}, **fields)
    assert problem.preparation.columns == list("abcdef")
    assert problem.hidden == ["age"]


def test_only_a_guided_method_with_nothing_to_guide_it_mines(built):
    assert built(rules=None, solver="dir").mining.kind == "descriptive"
    assert built(rules=None, solver="plain").mining is None
    assert built(rules=None, target=[0, 1, 2] * 30).mining is None
    study = StudyOptions(grid={"method": ["plain", "dir"]})
    assert built(rules=None, solver="plain", study=study).mining.kind == "descriptive"


def test_kmeans_needs_no_factor_for_each_label(built):
    assert built(rules=LABELLED, k=2, solver={"grouping": "kmeans"}).k == 2


def test_with_setting_checks_again(built):
    problem = built()
    assert problem.with_setting(2, SolverOptions(method="exact")).X is problem.X
    with pytest.raises(InputError, match="usable rules"):
        problem.with_setting(4, SolverOptions(method="dir"))


def test_a_target_keeps_its_form_through_storage():
    for target in ([0, 1, -1], [[0, 1], [1, 0]]):
        stored = Task(k=2, target=target).model_dump(mode="json")
        assert np.array_equal(Task.model_validate(stored).target, target)


def test_what_the_api_imports_loads_neither_numba_nor_scikit_learn():
    code = (
        "import sys, rulenmf.pipeline.entry, rulenmf.studies, rulenmf.results.export;"
        "sys.exit(' '.join({'numba', 'sklearn'} & set(sys.modules)) or 0)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
