from dataclasses import fields

import pytest
from pydantic import ValidationError

from rulenmf import InputError, RuleNMF
from rulenmf.core.validation import checked
from rulenmf.estimator.arguments import READING
from rulenmf.options import Grid, MatrixOptions, ReadOptions, SolverOptions, Task
from rulenmf.options.methods import DISCOVERY_OPTIONS, FIT_OPTIONS
from rulenmf.references.knowledge import ROLES


def test_the_estimator_repeats_every_option_with_its_default_and_no_other():
    params = {field.name: field.default for field in fields(RuleNMF)}
    params |= {"seed": params.pop("random_state")}
    params |= {name: list(params[name]) for name in ("exclude", "adjust", "ignore")}
    declared = dict(SolverOptions()) | dict(MatrixOptions()) | dict(Task())
    for given_otherwise in ("matrix", "solver", "k", "target", "cost", "F_init", "G_init"):
        del declared[given_otherwise]
    assert {name: params.pop(name) for name in declared} == declared
    assert set(params) == {"n_components", "evidence", "limits", *READING, *ROLES}
    assert set(READING) <= set(ReadOptions.model_fields)


@pytest.mark.parametrize("axis", [name for name in Grid.model_fields if name != "k"])
@pytest.mark.parametrize("value", [-1, 0, 0.3, 2, "auto", "poisson", "kmeans", "dir", "mu"])
def test_a_grid_takes_the_values_that_a_job_takes(axis, value):
    def takes(model, given):
        try:
            model.model_validate({axis: given})
        except ValidationError:
            return False
        return True

    assert takes(Grid, [value]) == takes(SolverOptions, value)


def test_every_solver_option_belongs_to_auto_to_the_other_methods_or_to_all():
    shared = {"method", "loss", "max_iter", "tol", "seed", "restarts"}
    assert sorted(SolverOptions.model_fields) == sorted([*shared, *DISCOVERY_OPTIONS, *FIT_OPTIONS])


@pytest.mark.parametrize(
    ("task", "field", "code"),
    [
        ({"solver": {"lambda": -1}}, "solver.lambda", "invalid_value"),
        ({"solver": {"lamda": 1}}, "solver.lamda", "unknown_field"),
        ({"rules": {"mine": {"left": [1]}}}, "rules.mine.left[0]", "invalid_value"),
        ({"k": "many"}, "k", "invalid_value"),
        ({"solver": {"method": "sparse", "loss": "poisson"}}, "solver", "invalid_value"),
        ({"solver": {"optimizer": "hals", "loss": "poisson"}}, "solver", "invalid_value"),
    ],
)
def test_a_refusal_has_its_field_and_code(task, field, code):
    with pytest.raises(InputError) as refusal:
        checked(Task, task)
    assert (refusal.value.field, refusal.value.code) == (field, code)
