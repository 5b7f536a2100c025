"""Studies of the method auto and of losses, their stability, and their k."""

import numpy as np
import pandas as pd
import pytest

from rulenmf.errors import InputError
from rulenmf.options import StudyOptions, Task
from rulenmf.pipeline.analysis import analyse
from rulenmf.pipeline.problem import build_problem
from rulenmf.studies import Assessment, plan, summarize
from rulenmf.studies.stability import matched_correlation, split_half_stability
from rulenmf.tables import as_table
from tests.releases.fits import samples
from tests.studies.test_studies import run, small_forests  # noqa: F401


def study_of(frame, task=(), **options):
    study = StudyOptions(**options)
    members = run(build_problem(Task(**dict(task)), as_table(frame), study=study))
    return summarize(study, members), members


@pytest.mark.parametrize(
    ("solver", "grid", "methods"),
    [
        ({}, {"k": [2, 3]}, {"auto"}),
        ({}, {"lambda": [1, None]}, {"dir"}),
        ({}, {"grouping": ["rfa"]}, {"dir"}),
        ({}, {"method": ["auto", "exact"], "margin": [0.1, 0.2]}, {"auto", "exact"}),
    ],
)
def test_a_grid_over_the_options_of_dir_runs_dir(built, solver, grid, methods):
    study = StudyOptions(grid=grid)
    assert {
        one.solver.method for one in plan(built(rules=None, solver=solver, study=study), study)
    } == methods


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"method": ["dir", "auto"]}, "with auto: .* learns its own rules"),
        (
            {"method": ["sparse"], "loss": ["squared", "poisson"]},
            "with sparse: .* cannot use the poisson loss",
        ),
    ],
)
def test_what_cannot_be_compared_is_refused(built, grid, message):
    study = StudyOptions(grid=grid)
    with pytest.raises(InputError, match=message):
        plan(built(study=study), study)


@pytest.mark.slow
def test_auto_and_losses_are_compared_at_an_automatic_k():
    grid = {"method": ["auto", "plain"], "loss": ["squared", "poisson"]}
    summary, members = study_of(samples(90, seed=0), grid=grid, predict=["arm"], folds=2)
    assert [row.name for row in summary.rows] == [
        "auto squared",
        "auto poisson",
        "plain squared",
        "plain poisson",
    ]
    assert [one.result.solver.loss for one in members] == ["squared", "poisson"] * 2
    for row in summary.rows:
        assert (row.k, row.stability > 0.9, row.prediction.auprc.mean > 0.85) == (3, True, True)


def test_a_study_suggests_the_k_that_a_job_chooses():
    frame = samples(90, seed=0)
    summary, members = study_of(frame, {"solver": "plain"}, grid={"k": [2, 3, 4]})
    assert summary.suggested_k == analyse(build_problem(Task(), as_table(frame))).result.k == 3
    assert {point.k for point in summary.k_curve} >= {2, 3, 4}

    # As 0.1.0 stored them.
    errors = [Assessment(held_out_error=error) for error in (9, 5, 1)]
    old = [one.model_copy(update={"assessment": error}) for one, error in zip(members, errors, strict=True)]
    assert summarize(StudyOptions(grid={"k": [2, 3, 4]}), old).suggested_k == 4


@pytest.mark.parametrize("method", ["auto", "plain", "dir"])
def test_stability_tells_factors_from_noise(method):
    def stability(X):
        return split_half_stability(build_problem(Task(k=3, solver=method), as_table(X)))

    assert stability(samples(200, seed=0).drop(columns="arm")) > 0.85
    assert stability(np.random.default_rng(0).poisson(20, (200, 100))) < 0.4


def test_samples_of_one_person_do_not_vouch_for_each_other():
    rng = np.random.default_rng(0)
    person = np.repeat(np.arange(8), 20)
    frame = pd.DataFrame(rng.poisson(rng.gamma(2, 20, (8, 100))[person])).add_prefix("g")
    table = as_table(frame.assign(person=[f"p{at}" for at in person]))
    by_rows, by_people = (
        split_half_stability(build_problem(Task(k=8, solver="plain", detect_units=detect), table))
        for detect in (False, True)
    )
    assert by_people < 0.5 < 0.9 < by_rows


def test_matching_ignores_the_order_and_scale_of_factors():
    shares = np.random.default_rng(0).random((50, 3))
    assert matched_correlation(shares, shares[:, [2, 0, 1]] * [1, 5, 9]) == pytest.approx(1)
    assert matched_correlation(shares, shares * [1, 1, 0]) == pytest.approx(2 / 3)
