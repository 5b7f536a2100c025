"""A model is JSON and arrays, and can be rebuilt from a result that has no more than 0.2.0 stored."""

import json

import numpy as np
import pytest

from rulenmf.model import Observations
from rulenmf.options import Task
from rulenmf.pipeline.analysis import run, to_analysis
from rulenmf.pipeline.frozen import model_of
from rulenmf.pipeline.problem import build_problem
from rulenmf.results.model import Result
from rulenmf.tables import as_table
from tests.selection import tables

JOBS = {
    "counts": (lambda: tables.counts(depth=1e5, excess=0.1), {"informative_columns": 20}),
    "spectra": (tables.spectra, {"restarts": 2}),
    "groups": (tables.patients, {"structure": "groups"}),
    "sparse": (tables.counts, {"method": "sparse", "sparseness": 0.5}),
}


@pytest.mark.parametrize("name", JOBS)
def test_a_stored_model_places_and_refits_as_the_fitted_one(name):
    make, solver = JOBS[name]
    problem = build_problem(Task(k=3, solver=solver), as_table(make()[0]))
    parts, data = run(problem), Observations(problem.X[:80])
    analysis, fitted = to_analysis(problem, parts), parts.solution.fitted.model
    document = json.loads(analysis.result.model_dump_json())

    stored = model_of(Result.model_validate(document), analysis.arrays)
    np.testing.assert_array_equal(stored.place(data), fitted.place(data))
    np.testing.assert_array_equal(stored.refit(data, 5).G, fitted.refit(data, 5).G)
    del document["model"]
    older = model_of(Result.model_validate(document), analysis.arrays)
    np.testing.assert_array_equal(older.place(data), fitted.place(data))
