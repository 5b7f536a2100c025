import numpy as np
import pytest

from rulenmf import InputError, RuleNMF
from rulenmf.pipeline.comparing import ComparedFit, compare
from rulenmf.preprocessing import Preparation
from rulenmf.results.model import Factor
from tests.follow_ups.cohorts import cohort, profiles


def fit_of(G, rules=None, seed=0):
    """Factors named a, b, …, with a little noise on their profiles."""
    factors = [
        Factor.model_construct(index=at, name="abcdef"[at], description=rule, top_attributes=[])
        for at, rule in enumerate(rules or [None] * G.shape[1])
    ]
    noisy = G * np.random.default_rng(seed).lognormal(0, 0.15, G.shape)
    return ComparedFit(factors, noisy, Preparation(columns=[f"g{at}" for at in range(len(G))]), True)


def changes(comparison):
    return [
        (each.status, *([one.index for one in side] for side in (each.earlier, each.later)))
        for each in comparison.changes
    ]


def test_factors_match_split_merge_come_and_go():
    G = profiles(k=7)
    earlier = fit_of(np.column_stack([G[:, 0], G[:, 1] + G[:, 2], G[:, 3], G[:, 6]]))
    later = fit_of(G[:, [6, 2, 0, 4, 1]] * [1, 50, 3, 1, 1], seed=1)
    found = compare(earlier, later)
    expected = [
        ("match", [0], [2]),
        ("split", [1], [1, 4]),
        ("match", [3], [0]),
        ("lost", [2], []),
        ("new", [], [3]),
    ]
    assert changes(found) == expected
    assert found.names == {0: "d", 1: "b, part 1", 2: "a", 4: "b, part 2"}
    assert ("merged", [1, 4], [1]) in changes(backwards := compare(later, earlier))
    assert backwards.names[1] == "b + e"


@pytest.mark.parametrize("seed", range(1, 6))
def test_unrelated_programmes_of_one_tissue_do_not_match(seed):
    """Their cosines are high, since the same genes are abundant in all."""
    one, other = (G[:, :-1] + 2 * G[:, -1:] for G in (profiles(0, 5), profiles(seed, 5)))
    assert {each.status for each in compare(fit_of(one), fit_of(other)).changes} == {"lost", "new"}


def test_changes_of_rules_are_told_apart():
    before = ["a > 1 and b == 'x'", "20 < age <= 60.5", "g1 > 2", None, "a > 1", None]
    after = ["b == 'x' and a > 1", "25 < age <= 58", "g2 > 2", "a > 1", None, None]
    found = compare(fit_of(profiles(k=6), before), fit_of(profiles(k=6), after, seed=1))
    assert [each.rule_change for each in found.changes] == [
        "same",
        "thresholds",
        "changed",
        "gained",
        "dropped",
        "none",
    ]


def test_names_follow_their_factors_to_a_later_fit():
    (X, sheet), G = cohort(0), profiles()
    earlier = RuleNMF(3).fit(X[:120], others=sheet)
    later = RuleNMF(3, method="plain", loss="poisson", scale="max").fit(X.iloc[:, :4:-1])
    truth = np.corrcoef(earlier.G_.T, G.T)[:3, 3:].argmax(axis=1)
    later.name_factors(
        carry_from=earlier.name_factors({at: f"planted {one}" for at, one in enumerate(truth)})
    )
    own = np.corrcoef(later.inverse_transform(np.eye(3)), G[:4:-1].T)[:3, 3:].argmax(axis=1)
    assert [each["name"] for each in later.factors_] == [f"planted {one}" for one in own]
    with pytest.raises(InputError, match="no factor 3"):
        later.name_factors({3: "x"})
    with pytest.raises(InputError, match="share fewer than two columns"):
        RuleNMF(2, method="plain").fit(X.add_prefix("other ")).compare(earlier)
