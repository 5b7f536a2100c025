import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from rulenmf.inference.associations import Covariate, associations_of, find_associations
from rulenmf.inference.covariates import Covariates
from rulenmf.inference.design import StudyDesign
from rulenmf.inference.units import unit_codes
from rulenmf.rules import Scope
from rulenmf.tables import as_table


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def associations(frame, *names, unit=None, batch=None, adjust=()):
    """Of the column `y`, which is factor 0."""
    scope = Scope(as_table(frame))
    units, batches = (name and unit_codes(scope, name) for name in (unit, batch))
    design = StudyDesign.of(scope, units, batches, adjust)
    shares = np.column_stack([frame.y, 1 - frame.y])
    return find_associations(shares, [Covariate.read(name, scope) for name in names], design)


def people(rng, m=90):
    frame = pd.DataFrame(
        {
            "arm": rng.choice(["high", "low", "placebo"], m, p=[0.2, 0.3, 0.5]),
            "age": rng.normal(50, 10, m),
            "sex": rng.choice(["F", "M"], m),
            "run": rng.choice(list("abcde"), m),
        }
    )
    return frame.assign(y=rng.beta(1 + (frame.arm == "high") + frame.age / 50, 6))


def by_statsmodels(frame, terms, term, robust="HC2"):
    """The effect, its interval and the p value of the roots, each with the larger standard error."""
    share, root = (
        max((model.fit(), model.fit(cov_type=robust, use_t=True)), key=lambda fit: fit.bse[term])
        for model in (smf.ols(f"{y} ~ {terms}", frame) for y in ("y", "np.sqrt(y)"))
    )
    return pytest.approx([share.params[term], *share.conf_int().loc[term], root.pvalues[term]])


def figures(one):
    return [one.effect, one.low, one.high, one.p_value]


def test_categories_and_slopes_agree_with_statsmodels(rng):
    frame = people(rng)
    frame.loc[:4, "age"], frame.loc[5:8, "sex"] = np.nan, None
    high, low, *_ = associations(frame, "arm", batch="run", adjust=["age", "sex"])
    arm = "C(arm, Treatment('placebo'))"
    assert (high.level, high.baseline, high.n_units) == ("high", "placebo", 81)
    for one in (high, low):
        assert figures(one) == by_statsmodels(frame, f"{arm} + age + sex + run", f"{arm}[T.{one.level}]")
    slope = associations(frame, "age", adjust=["run", "sex"])[0]
    assert (slope.level, slope.baseline) == (None, None)
    assert figures(slope) == by_statsmodels(frame, "age + sex + run", "age")


def test_many_numbered_clusters_are_categories(rng):
    frame = pd.DataFrame({"leiden": np.arange(480) % 24, "age": rng.integers(20, 50, 480)})
    y = rng.uniform(0.1, 0.2, 480) + 0.5 * (frame.leiden == 7)
    found = Covariates(Scope(as_table(frame)), []).associations(np.column_stack([y, 1 - y]))
    assert {one.level is None for one in found if one.covariate == "leiden"} == {False}
    assert {one.level is None for one in found if one.covariate == "age"} == {True}


def test_three_against_three_is_students_t_test():
    frame = pd.DataFrame({"y": [0.02, 0.05, 0.01, 0.3, 0.4, 0.33], "arm": ["ctrl"] * 3 + ["agent"] * 3})
    found, mirror = associations(frame, "arm")
    plain, roots = (stats.ttest_ind(y[3:], y[:3]) for y in (frame.y, np.sqrt(frame.y)))
    effect = frame.y[3:].mean() - frame.y[:3].mean()
    assert figures(found) == pytest.approx([effect, *plain.confidence_interval(), roots.pvalue])
    assert (found.compositional, mirror.compositional) == (False, True)


@pytest.mark.parametrize("cells", [1, 30])
def test_pairs_are_the_paired_t_test_of_the_samples_means(rng, cells):
    sample = np.repeat(np.arange(10), rng.integers(1, cells + 1, 10))
    frame = pd.DataFrame({"donor": sample // 2, "when": np.where(sample % 2, "after", "before")})
    frame["y"] = rng.beta(2 + sample % 2 + sample // 2, 8)
    found = associations(frame, "when", unit="donor")[0]
    before, after = frame.y.groupby(sample).mean().to_numpy().reshape(5, 2).T
    interval, roots = (
        stats.ttest_rel(after, before).confidence_interval(),
        stats.ttest_rel(after**0.5, before**0.5),
    )
    assert figures(found) == pytest.approx([np.mean(after - before), *interval, roots.pvalue])
    assert (found.n_units, found.within_units) == (5, True)


def test_a_trait_of_the_donor_is_tested_on_the_donors_means(rng):
    donors = people(rng, 30)
    cells = donors.iloc[rng.integers(0, 30, 900)].reset_index(names="donor")
    cells["y"] = rng.beta(20 * cells.y, 20 * (1 - cells.y))
    found = associations(cells, "sex", unit="donor", batch="run", adjust=["age"])[0]
    means = donors.assign(y=cells.groupby("donor").y.mean())
    term = f"C(sex, Treatment('{found.baseline}'))"
    assert figures(found) == by_statsmodels(means, f"{term} + age + run", f"{term}[T.{found.level}]")
    assert (found.n_units, found.within_units) == (30, False)


def test_a_slope_within_units_is_the_t_test_of_their_own_slopes(rng):
    frame = pd.DataFrame({"mouse": np.repeat(np.arange(8), 20), "day": np.tile(np.arange(20), 8)})
    frame["y"] = 0.5 + rng.normal(0.003, 0.006, 8)[frame.mouse] * frame.day + rng.normal(0, 0.01, 160)
    slopes, of_roots = (
        np.polyfit(range(20), y.to_numpy().reshape(8, 20).T, 1)[0] for y in (frame.y, frame.y**0.5)
    )
    expected = [
        slopes.mean(),
        *stats.ttest_1samp(slopes, 0).confidence_interval(),
        stats.ttest_1samp(of_roots, 0)[1],
    ]
    assert figures(associations(frame, "day", unit="mouse")[0]) == pytest.approx(expected)


def test_batches_that_cross_the_pairs_are_allowed_for(rng):
    frame = pd.DataFrame({"donor": np.repeat(np.arange(12), 2), "drug": np.tile(["no", "yes"], 12)})
    frame["run"] = rng.choice(["a", "b", "c"], 24)
    frame["y"] = 0.2 + 0.3 * (frame.run == "a") + 0.05 * (frame.drug == "yes") + rng.normal(0, 0.02, 24)
    found, fit = (
        associations(frame, "drug", unit="donor", batch="run")[0],
        smf.ols("y ~ drug + run + C(donor)", frame).fit(),
    )
    assert found.effect == pytest.approx(fit.params["drug[T.yes]"])
    assert found.high == pytest.approx(fit.conf_int().loc["drug[T.yes]", 1], rel=0.05)


def test_a_batch_for_each_sample_of_a_donor_is_absorbed(rng):
    sample = np.repeat(np.arange(12), 20)
    frame = pd.DataFrame(
        {"donor": sample // 2, "lane": sample, "when": np.where(sample % 2, "after", "before")}
    )
    frame = frame.assign(kind=rng.choice(["B", "T"], 240), y=rng.beta(2 + sample, 8))
    found, _ = associations(frame, "kind", "when", unit="donor", batch="lane")
    means = frame.groupby(["lane", "kind"]).y.mean().unstack()
    assert (found.covariate, found.n_units, found.effect) == (
        "kind",
        6,
        pytest.approx((means["T"] - means.B).mean()),
    )


def test_q_values_are_benjamini_and_hochbergs_and_null_results_are_listed(rng):
    found = associations(people(rng), "arm", "age", "sex", "run")
    assert len(found) == 2 * (2 + 1 + 1 + 4)
    expected = stats.false_discovery_control([one.p_value for one in found])
    assert [one.q_value for one in found] == pytest.approx(expected)


def test_collinear_columns_and_a_batch_of_one_row_change_nothing(rng):
    frame = people(rng)
    expected = figures(associations(frame[1:], "arm", batch="run", adjust=["age"])[0])
    frame = frame.assign(months=12 * frame.age + 1e6, site=frame.run.str.upper(), one=0.1)
    frame.loc[0, "run"] = "alone"
    found = associations(frame, "arm", batch="run", adjust=["age", "months", "site", "one"])[0]
    assert figures(found) == pytest.approx(expected)


def test_only_what_the_batch_determines_is_left_out(rng):
    frame = people(rng).assign(site=lambda frame: frame.run > "b")
    frame.loc[frame.run == "a", "arm"] = "alone"
    found = associations(frame.astype({"site": str}), "site", "arm", batch="run")
    assert {one.level for one in found} == {"high", "low"}


def test_a_confounder_is_named_until_it_is_adjusted_for(rng):
    frame = people(rng, 300)
    frame["ill"] = np.where(frame.age + rng.normal(0, 6, 300) > 50, "yes", "no")
    frame["y"] = frame.age / 200 + rng.normal(0, 0.02, 300)
    ill, age = associations(frame, "ill", "age")[:2]
    assert (ill.q_value < 1e-9, ill.explained_by, age.explained_by) == (True, ["age"], [])
    assert associations(frame, "ill", adjust=["age"])[0].q_value > 0.05


def test_groups_that_are_told_apart_perfectly_get_finite_figures():
    frame = pd.DataFrame(
        {"y": [0.0, 0, 0, 0, 1, 1, 1, 1], "kind": list("aaaabbbb"), "side": list("lrlrlrlr")}
    )
    kind, side = associations(frame, "kind", "side")[:2]
    assert (kind.effect, kind.p_value < 1e-9, side.p_value) == (pytest.approx(1), True, pytest.approx(1))


@pytest.mark.parametrize(
    "design", ["rare factor, rare level", "cells of few donors", "donors respond at random"]
)
def test_p_values_hold_their_level_by_chance(rng, design):
    if design == "rare factor, rare level":
        units, values = np.arange(150), 1.0 * (np.arange(150) < 6)
        shares = rng.random((150, 2_000)) * (rng.random((150, 2_000)) < 0.02)
    else:
        units = np.repeat(np.arange(8), rng.integers(10, 60, 8))
        values = (
            1.0 * (units < 3) if design == "cells of few donors" else 1.0 * (rng.random(len(units)) < 0.3)
        )
        shares = rng.beta(2, 5, (16, 2_000))[2 * units + values.astype(int)] * rng.random((len(units), 2_000))
    study = StudyDesign(units, np.zeros_like(units), np.zeros((len(units), 0)))
    p_values = np.array([one.p_value for one in associations_of(shares, Covariate("x", values, "ab"), study)])
    assert len(p_values) == 2_000
    assert np.mean(p_values <= 0.05) < 0.065
    assert np.mean(p_values <= 0.001) < 0.004
