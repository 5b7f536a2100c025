import numpy as np
import pytest

from rulenmf import RuleNMF
from rulenmf.references.naming import closest_blends
from tests.references.cohorts import catalogue, tumours

CATALOGUE = catalogue()


def named(G, profiles):
    return [one.profiles if one.similarity > one.chance else None for one in closest_blends(G, profiles, 0)]


@pytest.mark.parametrize("scale", ["none", "max"])
def test_a_free_fit_is_named_but_for_the_factor_that_the_reference_lacks(scale):
    X, _ = tumours(60, presence=[0, 0.6, 0, 0.6, 0, 0.6])
    model = RuleNMF(3, reference=CATALOGUE.drop(columns="S4"), scale=scale).fit(X)
    found = {factor["name"]: factor["match"] for factor in model.factors_}
    assert found.keys() == {"S2", "S6", None}
    assert min(found["S2"]["similarity"], found["S6"]["similarity"]) > 0.97
    assert not found[None]["beats_chance"]
    assert np.array_equal(model.G_, RuleNMF(3, scale=scale).fit(X).G_)


def test_a_blend_has_its_shares_and_the_plain_cosine():
    profiles = CATALOGUE.to_numpy()
    factor = profiles @ [0, 0.35, 0, 0.65, 0, 0] * np.random.default_rng(0).lognormal(0, 0.05, 96)
    (blend,) = closest_blends(factor[:, None], profiles, 0)
    fitted = profiles[:, blend.profiles] @ blend.shares
    assert blend.profiles == [3, 1]
    assert blend.shares == pytest.approx([0.65, 0.35], abs=0.03)
    assert blend.similarity == pytest.approx(
        factor @ fitted / np.linalg.norm(factor) / np.linalg.norm(fitted)
    )


def test_unrelated_factors_get_no_name():
    unrelated = np.hstack([catalogue(seed) for seed in range(1, 9)])
    assert sum(map(bool, named(unrelated, CATALOGUE.to_numpy()))) <= 2


def test_a_baseline_that_all_cell_types_share_is_no_match():
    rng = np.random.default_rng(0)
    types = rng.lognormal(0, 2, (800, 1)) * rng.lognormal(0, 0.6, (800, 24))
    found = named(types * rng.lognormal(0, 0.2, types.shape), types[:, :4])
    assert found[:4] == [[0], [1], [2], [3]]
    assert sum(map(bool, found[4:])) <= 2
