import pytest

from rulenmf import RuleNMF
from tests.follow_ups.cohorts import cohort


@pytest.fixture(scope="session")
def model():
    X, sheet = cohort(0, 300)
    return RuleNMF(3).fit(X, others=sheet)
