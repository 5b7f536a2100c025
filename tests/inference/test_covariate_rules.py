from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from rulenmf.inference.covariates import Covariates, list_covariates
from rulenmf.inference.describing import as_rule_set
from rulenmf.inference.units import unit_codes
from rulenmf.rules import Scope
from rulenmf.tables import as_table, read_path
from tests.inference.planting import counts, describe, describe_share, flat, noisy, rows_of, sheet


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize(
    "rule",
    [
        "dose > 2",
        "40 < age <= 60",
        "fasting == 1",
        'ward in {"east", "icu", "north"}',
        'ward != "day"',
        "clinic in {2, 5}",
        "ferritin is missing",
        "ferritin is not missing",
        "ferritin > 120",
        "ferritin > 120 or ferritin is missing",
        'age > 70 or ward == "icu"',
        "dose > 3 or ferritin <= 70",
        'age > 30 and dose <= 3 and sex == "F" and ward not in {"day", "west"}',
    ],
)
def test_a_planted_rule_comes_back_as_it_was_written(rng, rule):
    people, fresh = sheet(1_200, rng), sheet(5_000, rng)
    found = describe_share(noisy(rows_of(rule, people), rng), people)
    assert (found.verdict, found.described_by) == ("supported", "covariates")
    assert np.array_equal(rows_of(found.expression, fresh), rows_of(rule, fresh))
    assert len(found.expression) == len(rule)


def test_the_figures_are_those_of_the_rules_rows(rng):
    people = sheet(400, rng)
    share = noisy(people.age > 60, rng)
    found = describe_share(share, people)
    assert np.array_equal(found.rows, rows_of(found.expression, people))
    assert found.explained == pytest.approx(np.corrcoef(share, found.rows)[0, 1] ** 2)
    assert (found.share_inside, found.share_outside) == (share[found.rows].mean(), share[~found.rows].mean())


def test_no_rule_is_forced(rng):
    for seed in range(20):
        found = describe_share(rng.beta(0.3, 2, 300), sheet(300, rng), seed=seed)
        assert (found.verdict, found.expression, found.described_by) == ("unsupported", None, "none")
        assert found.p_value > 0.01
        assert not found.rows.any()


def test_a_real_but_trifling_effect_is_no_description(rng):
    people = sheet(12_000, rng)
    assert describe_share(noisy(0.1 * people.fasting, rng), people).expression is None


def test_only_the_baseline_reflects_an_absence(rng):
    people = sheet(800, rng)
    X, mixture = counts(np.column_stack([people.age > 60, people.sex == "F"]), rng)
    found = describe(X, people, flat(3), mixture)
    assert [(one.verdict, one.reflects_absence) for one in found] == [
        ("supported", False),
        ("supported", False),
        ("supported", True),
    ]
    rules, factors = as_rule_set(found[::-1], Scope(as_table(X), [as_table(people)]))
    assert [rules.text(at) for at in factors[1:]] == ['sex == "F"', "age > 60"]
    groups = np.eye(2)[people.fasting] * 0.9 + 0.05
    assert not any(one.reflects_absence for one in describe(X, people, flat(2), groups))


def test_ids_explain_nothing(rng):
    """The file is sorted by group, so each of these columns could tell the groups apart."""
    ids = pd.DataFrame(
        {
            "note": rng.normal(size=300),
            "number": np.arange(300) + 1_001,
            "tube": [f"t{at // 3 * 2 + (at % 3 > 0)}" for at in range(300)],
            "patient": np.arange(300) // 20,
            "record_id": np.sort(rng.choice(10**6, 300, replace=False)),
        }
    )
    assert describe_share(noisy(np.arange(300) < 100, rng), ids).expression is None


def test_the_right_one_of_very_many_covariates_is_found(rng):
    many = pd.DataFrame(rng.normal(size=(400, 300))).add_prefix("protein_")
    assert describe_share(noisy(many.protein_250 > 0.5, rng), many).expression == "protein_250 > 0.5"


def test_empty_and_constant_covariates_do_no_harm(rng):
    people = sheet(200, rng)
    blank = pd.DataFrame({"none": np.full(200, np.nan), "one": 1.0, "word": "same"})
    share = noisy(people.fasting, rng)
    assert describe_share(share, blank).verdict == "unsupported"
    assert describe_share(share, blank.join(people)).expression == "fasting == 1"


@pytest.mark.parametrize(("m", "verdict"), [(8, "untested"), (12, "supported")])
def test_a_small_table_gets_its_rule_but_no_verdict_that_it_cannot_earn(rng, m, verdict):
    treated = pd.DataFrame({"drug": np.arange(m) % 2, "weight": rng.normal(25, 2, m)})
    found = describe_share(noisy(treated.drug, rng, 0.04), treated)
    assert (found.expression, found.verdict) == ("drug == 1", verdict)
    assert (found.p_value is None) == (verdict == "untested")


@pytest.mark.parametrize("m", [1, 2, 3, 5])
def test_a_few_rows_and_one_factor(rng, m):
    X, people = rng.poisson(5, (m, 6)).astype(float), sheet(m, rng)
    assert {one.verdict for one in describe(X, people, flat(2), rng.dirichlet([1, 1], m))} == {"untested"}
    (alone,) = describe(X, people, flat(1), np.ones((m, 1)))
    assert (alone.verdict, alone.expression) == ("untested", None)


def test_a_covariate_that_only_follows_depth_is_not_supported(rng):
    depth = rng.lognormal(5, 1, 2_000)
    share = noisy(depth < 100, rng)
    near = pd.DataFrame({"reads": depth * 1.2, "input": depth * rng.lognormal(0, 0.6, 2_000)})
    arguments = (np.outer(depth, np.ones(4)), near, flat(2), np.column_stack([share, 1 - share]))
    assert describe(*arguments)[0].verdict == "unsupported"
    assert describe(*arguments, depth_free=False)[0].verdict == "supported"


@pytest.mark.parametrize("units", [None, np.arange(80) // 2])
def test_a_cause_that_also_sets_the_depth_is_shown_but_not_supported(rng, units):
    treated = np.arange(80) % 2
    X, share = np.outer(100 + 50 * treated + rng.random(80), np.ones(4)), noisy(treated, rng, 0.05)
    found = describe(X, pd.DataFrame({"drug": treated}), flat(2), np.column_stack([share, 1 - share]), units)[
        0
    ]
    assert (found.expression, found.verdict, found.replication.follows_depth) == (
        "drug == 1",
        "untested",
        True,
    )


@pytest.mark.slow
def test_repeated_samples_pass_by_rows_but_not_by_units(rng):
    units, passed = np.repeat(np.arange(60), 10), np.zeros(2)
    for seed in range(10):
        people, share = sheet(60, rng).iloc[units].reset_index(drop=True), rng.beta(0.5, 2, 60)[units]
        passed += [describe_share(share, people, one, seed).verdict == "supported" for one in (None, units)]
    assert passed[0] >= 7
    assert passed[1] == 0


@pytest.mark.parametrize("column", ["sex", "fasting"])
def test_a_true_rule_passes_by_units_whether_or_not_it_varies_within_them(rng, column):
    units = np.repeat(np.arange(60), 10)
    people = sheet(60, rng).iloc[units].reset_index(drop=True).assign(fasting=rng.integers(0, 2, 600))
    rule = {"sex": 'sex == "F"', "fasting": "fasting == 1"}[column]
    found = describe_share(noisy(rows_of(rule, people) + rng.normal(0, 0.2, 60)[units], rng), people, units)
    assert (found.expression, found.verdict) == (rule, "supported")


def test_covariates_are_what_X_lacks():
    main = as_table(pd.DataFrame({"g1": [1, 2], "g2": [3, 4], "age": [30, 40], "sex": ["F", "F"]}))
    other = replace(as_table(pd.DataFrame({"g1": [1, 2], "age": [5, 6], "outcome": [0, 1]})), name="visits")
    names = list_covariates(Scope(main, [other]), ["g1", "g2"], hidden=["visits.outcome"])
    assert names == ["age", "sex", "visits.age"]


def test_a_row_without_a_unit_is_its_own():
    scope = Scope(as_table(pd.DataFrame({"x": 1.0, "who": ["b", None, "a", "b", None]})))
    assert unit_codes(scope, "who").tolist() == [1, 2, 0, 1, 3]


@pytest.mark.parametrize(
    ("name", "spelling", "outcome"),
    [
        ("Donor ID", "{}", "used"),
        ("code", "K-{:03d}", "used"),
        ("nr", None, "warned of"),
        ("plate", "plate{}", "neither"),
        ("patient_age", "x", "neither"),
    ],
)
def test_a_column_that_looks_like_a_unit(rng, name, spelling, outcome):
    units = np.repeat(np.arange(80), 5)
    people = sheet(80, rng).iloc[units].reset_index(drop=True)
    people["age_group"] = np.where(people.age > 50, "old", "young")
    people["visit_date"] = [f"2024-03-{1 + at % 28:02d}" for at in units]
    people[name] = units * 7 if spelling is None else [spelling.format(at) for at in units]
    found = Covariates(Scope(as_table(people)), [])
    assert [choice.value for choice in found.choices] == [name] * (outcome == "used")
    assert [warning.split("'")[1] for warning in found.warnings()] == [name] * (outcome == "warned of")
    off = replace(found, detect_units=False)
    assert (off.units, off.choices, list(off.warnings())) == (None, [], [])


@pytest.mark.parametrize(
    ("columns", "unit"),
    [
        ({"sample": ["s1", "s2", "s3", "s4"], "donor": ["d1", "d1", "d2", "d2"]}, "donor"),
        ({"orig.ident": ["s1", "s2", "s3", "s4"]}, "orig.ident"),
        ({"patient_id": [1011, 1012, 1017, 1020]}, "patient_id"),
        ({"patient": [0, 1, 0, 1], "mouse": ["WT", "KO", "WT", "KO"]}, None),
        ({"donor": ["living", "deceased", "unknown", "living"]}, None),
    ],
)
def test_a_person_goes_before_a_sample_and_a_kind_is_no_unit(columns, unit):
    frame = pd.concat([pd.DataFrame({"x": 1.5, **columns})] * 9, ignore_index=True)
    assert Covariates(Scope(as_table(frame)), ["x"]).used_unit_column == unit


def test_of_a_real_sample_sheet_only_the_subject_looks_like_a_unit(reference):
    scope = Scope(read_path(reference / "known" / "gut" / "samples.tsv"))
    assert Covariates(scope, []).used_unit_column == "subject"
    assert not list(Covariates(scope, ["subject"]).warnings())
