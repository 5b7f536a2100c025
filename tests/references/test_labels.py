"""Arrays that come with labels are matched by them."""

import numpy as np
import pandas as pd
import pytest

from rulenmf import InputError, RuleNMF
from tests.references.cohorts import catalogue, tumours

X, AMOUNTS = tumours(20, presence=[1, 0.6, 0.5, 0, 0, 0])
G, F = catalogue().iloc[:, :3], AMOUNTS.iloc[:, :3]
RULES = pd.DataFrame({"a": F.S1 > 600, "b": F.S2 > 0, "c": F.S3 > 0})
COST = pd.DataFrame(np.arange(1.0, 10).reshape(3, 3), columns=RULES.columns)

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def fit(method="plain", **given):
    return RuleNMF(3, method=method, max_iter=3).fit(X, **given)


@pytest.mark.parametrize(
    ("method", "plain", "labelled"),
    [
        ("plain", {"G_init": G}, {"G_init": G[::-1]}),
        ("plain", {"G_init": G}, {"G_init": G[::-1].rename(str.lower).T}),
        ("plain", {"G_init": G, "F_init": F}, {"G_init": G.iloc[::-1, ::-1], "F_init": F[::-1]}),
        ("dir", {"target": RULES}, {"target": RULES[::-1]}),
        ("dir", {"target": np.arange(20) % 3}, {"target": pd.Series(np.arange(20) % 3, X.index)[::-1]}),
        ("dir", {"rules": RULES}, {"rules": RULES[::-1]}),
        (
            "ind",
            {"rules": RULES, "groups": [2, 0, 1], "cost": COST},
            {"rules": RULES, "groups": pd.Series([2, 0, 1], RULES.columns)[::-1], "cost": COST.iloc[:, ::-1]},
        ),
    ],
)
def test_a_labelled_array_in_another_order_gives_the_same_fit(method, plain, labelled):
    expected = fit(method, **{name: np.asarray(array) for name, array in plain.items()})
    assert np.array_equal(fit(method, **labelled).F_, expected.F_)


def test_labels_that_match_in_part_are_refused_and_foreign_ones_are_warned_of():
    with pytest.raises(InputError, match=r"G_init: its labels lack these columns: 'A\[C>A\]A'"):
        fit(G_init=G.rename({"A[C>A]A": "other"}))
    model = fit(G_init=G.rename("my {}".format))
    assert np.array_equal(model.F_, fit(G_init=G).F_)
    assert any("read by position" in warning for warning in model.warnings_)


def test_G_init_alone_says_what_it_does():
    said = [
        any("`reference`" in each for each in fit(method, G_init=G).warnings_) for method in ("auto", "plain")
    ]
    assert said == [True, False]
