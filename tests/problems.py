import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from rulenmf.options import Task
from rulenmf.pipeline.analysis import analyse
from rulenmf.pipeline.problem import build_problem
from rulenmf.tables import as_table, read_path


@pytest.fixture(scope="session")
def wine():
    return read_path(Path(__file__).parents[1] / "examples" / "wine.csv")


@pytest.fixture
def clinic():
    """Three groups of 30 patients, each high in its own two markers. `age` and `site` follow the groups."""
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(3), 30)
    F = np.eye(3)[group] + 0.1 * rng.random((90, 3))
    G = np.repeat(np.eye(3), 2, axis=0) * 5 + 0.3 * rng.random((6, 3))
    frame = pd.DataFrame(F @ G.T + 0.1 * rng.random((90, 6)), columns=list("abcdef"))
    frame.insert(0, "id", [f"p{at}" for at in range(90)])
    return frame.assign(age=20 + 20 * group + rng.integers(20, size=90), site=np.array(list("XYZ"))[group])


@pytest.fixture
def built(clinic):
    """Builds a task on the clinic's markers, by default with one rule for each group."""

    def make(frame=clinic, others=(), **fields):
        keywords = {name: fields.pop(name) for name in ("limits", "study") if name in fields}
        task = {"k": 3, "rules": ["age < 40", "40 <= age < 60", "age >= 60"], "matrix": {"exclude": ["age"]}}
        return build_problem(Task.model_validate(task | fields), as_table(frame), others, **keywords)

    return make


@pytest.fixture
def analysed(built):
    return lambda *args, **fields: analyse(built(*args, **fields))


@pytest.fixture(scope="session")
def case(reference):
    """Reads one of the six reference problems as its description, table and task."""

    def read(name):
        described = json.loads((reference / "cases" / f"{name}.json").read_text())
        rules = [{key: rule[key] for key in rule if key != "support"} for rule in described["rules"]]
        task = {"k": described["k"], "rules": rules, "matrix": {"exclude": described["exclude"]}}
        return described, read_path(reference / described["data"]), task

    return read
