from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from rulenmf.rules import Scope
from rulenmf.tables import as_table, read_path


@pytest.fixture(scope="session")
def patients():
    """Six rows, with the kinds of column and name that trouble a parser."""
    frame = pd.DataFrame(
        {
            "patient": ["p0", "p1", "p2", "p3", "p4", "007"],
            "age": [25, 60, 71, 40, np.nan, 66],
            "sex": ["F", "M", "F", None, "M", "F"],
            "body mass": [18.5, 24.9, 25, 30.2, 22, 17],
            "site": ["A", "B", "New York", "OR", "A", "it's"],
            "glucose": [90, np.nan, 140, np.nan, 85, 101],
            "smoker": [1, 0, np.nan, 1, 0, 0],
            "treated": ["yes", "no", "yes", None, "no", "no"],
            "HLA-A": [0, 1, 2, 3, 4, 5],
            "od280/od315": [5, 4, 3, 2, 1, 0],
            "bio1:TMeanY": [-2.5, 0, 3, 8, 12, 20],
            "time in care (days)": [1, 2, 3, 4, 5, 6],
            "status": ["<0", "0<=X<200", ">=200", "0<=X<200", "food and drink", "<0"],
            "cluster": ["1", "2", "3", "1", "2", "10"],
            "2019": [9, 8, 7, 6, 5, 4],
        }
    )
    return as_table(frame, id_column="patient")


@pytest.fixture
def scope(patients):
    return Scope(patients)


@pytest.fixture(scope="session")
def examples():
    return Path(__file__).parents[2] / "examples"


@pytest.fixture(scope="session")
def wine(examples):
    return read_path(examples / "wine.csv")
