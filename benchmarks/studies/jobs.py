"""The reference folder's studies, and a job on one."""

import importlib.util
from functools import cache

import pandas as pd

from benchmarks.cases import REFERENCE
from benchmarks.discovery.tables import planted
from rulenmf.options import Task
from rulenmf.pipeline.analysis import analyse
from rulenmf.pipeline.problem import build_problem
from rulenmf.tables import as_table


@cache
def designs():
    """The makers of planted studies."""
    planted()  # which they import
    spec = importlib.util.spec_from_file_location("designs", REFERENCE / "designs.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


def real_study(name):
    """X and its sample sheet."""
    folder = REFERENCE / "studies" / name
    return (pd.read_csv(folder / file, index_col=0) for file in ("X.csv.gz", "samples.csv"))


def job(X, sheet, **task):
    return analyse(build_problem(Task.model_validate(task), as_table(X), [as_table(sheet)]))
