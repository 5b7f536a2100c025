import numpy as np
import pytest
from scipy.optimize import nnls

from rulenmf.core.measures import correspondence
from rulenmf.errors import InputError
from rulenmf.options import Task
from rulenmf.pipeline.analysis import analyse
from rulenmf.pipeline.problem import build_problem
from rulenmf.pipeline.transform import transform
from rulenmf.tables import as_table

RULES = ["age < 45", "35 <= age < 60", "age >= 60", "site == 'Z' and age > 70"]
TIGHT = {"tol": 1e-10, "max_iter": 5000}


def transformed(analysis, frame, others=()):
    return transform(analysis.result, analysis.arrays, as_table(frame), others)


def unguided(analysis, frame):
    return np.array([nnls(analysis.arrays["G"], row)[0] for row in frame[analysis.columns].to_numpy()])


@pytest.mark.parametrize("method", ["plain", "dir", "exact"])
def test_training_rows_get_their_F_back(analysed, clinic, method):
    clinic.loc[::7, "b"] = np.nan
    clinic["c"] -= 2
    matrix = {"exclude": ["age"], "scale": "max", "negatives": "shift"}
    analysis = analysed(clinic, rules=RULES, matrix=matrix, solver=TIGHT | {"method": method})
    F, rows = analysis.arrays["F"], [80, 3, 42, 7]
    again = transformed(analysis, clinic.iloc[rows, [0, *range(8, 0, -1)]].assign(extra=1.0))
    assert np.allclose(again.F, F[rows], atol=2e-3 * F.max())
    assert np.array_equal(again.membership, analysis.arrays["membership"][rows])
    assert (again.row_ids, again.warnings) == (["p80", "p3", "p42", "p7"], [])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ind", "comb"])
def test_coupled_methods_come_nearer_to_F_than_least_squares_does(wine, method):
    rules = ["proline > 755", "color_intensity <= 3.8", "flavanoids < 1.4", "alcohol > 13.5"]
    analysis = analyse(build_problem(Task(k=4, rules=rules, solver=method), wine))
    F, G, members, *_ = analysis.arrays.values()
    found = transform(analysis.result, {"G": G}, wine)
    least_squares = np.array([nnls(G, row)[0] for row in wine.numbers])
    assert np.linalg.norm(found.F - F) < 0.5 * np.linalg.norm(least_squares - F)
    assert correspondence(found.membership, members).mean() > 0.8


def test_a_row_is_placed_the_same_alone_as_in_company(analysed, clinic):
    analysis = analysed(rules=RULES, solver="ind")
    together = transformed(analysis, clinic).F
    assert np.allclose(transformed(analysis, clinic.iloc[[40]]).F, together[40], atol=1e-4)


def test_without_the_rules_columns_rows_go_by_their_values(analysed, clinic):
    analysis = analysed(rules=RULES, solver="exact")
    found = transformed(analysis, clinic.drop(columns="age"))
    assert np.allclose(found.F, unguided(analysis, clinic), atol=1e-4)
    assert "4 of 4 rules could not be applied" in found.warnings[0]
    assert "no column 'age'" in found.warnings[0]
    assert np.array_equal(
        transformed(analysis, clinic.drop(columns="age"), [as_table(clinic[["id", "age"]])]).F,
        transformed(analysis, clinic).F,
    )


def test_rules_that_still_apply_settle_the_rows_they_can(analysed, clinic):
    rules = [{"expression": rule, "factor": min(at, 2)} for at, rule in enumerate(RULES)]
    analysis = analysed(rules=rules, solver={"lambda": 100})
    found, old = transformed(analysis, clinic.drop(columns="site")), clinic.age >= 60
    assert np.allclose(found.F[old], transformed(analysis, clinic).F[old], atol=1e-4)
    assert np.allclose(found.F[~old], unguided(analysis, clinic)[~old], atol=1e-4)
    assert "60 of 90 rows" in found.warnings[0]


def test_row_lists_and_own_targets_do_not_carry_over(analysed, clinic):
    for fields in ({"rules": [{"rows": [at]} for at in (0, 40, 80)]}, {"target": [0, 1, 2] * 30}):
        assert "by their values alone" in transformed(analysed(**fields), clinic).warnings[0]


def test_a_table_with_few_of_the_columns_is_refused(analysed, clinic):
    analysis = analysed()
    with pytest.raises(InputError, match="'c'"):
        transformed(analysis, clinic.drop(columns=[name for name in analysis.columns if name != "a"]))
