import numpy as np

from rulenmf.fitting.consensus import most_typical
from rulenmf.fitting.data import Factors
from rulenmf.fitting.descent import Run
from rulenmf.fitting.penalties import NO_PENALTY


def test_the_majority_wins_a_tie_in_any_order_of_factors_but_not_a_real_gap():
    odd, usual = np.random.default_rng(0).random((2, 3, 100))

    def kept(objectives):
        shares = odd, usual, usual[::-1], usual[[1, 2, 0]]
        factors = (Factors(Ft, np.ones((3, 100))) for Ft in shares)
        return most_typical(
            [Run(each, NO_PENALTY, [at], True, 0) for each, at in zip(factors, objectives, strict=True)]
        )

    assert kept([100, 101, 101, 101]) > 0
    assert kept([100, 105, 105, 105]) == 0
