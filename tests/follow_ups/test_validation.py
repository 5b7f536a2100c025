import json
import pickle

import numpy as np
import pandas as pd
import pytest

from rulenmf import InputError, RuleNMF
from tests.follow_ups.cohorts import RULES, cohort, counts, people, profiles


def on(covariate, found):
    """The factor whose rule reads this covariate alone."""
    (factor,) = (
        each
        for each in found["factors"]
        if (each["description"] or "").startswith(covariate) and " and " not in each["description"]
    )
    return factor


def verdicts(found):
    return [on(name, found)["verdict"] for name in ("smoker", "age")]


def test_rules_associations_and_factors_repeat_in_a_like_cohort(model):
    X, sheet = cohort(1)
    found = pickle.loads(pickle.dumps(model)).validate(X.iloc[:, 10:], others=sheet)
    assert verdicts(found) == ["supported", "supported"]
    assert all(each["comes_back"] for each in found["factors"])
    smoking = on("smoker", found)
    assert smoking["described"] == (sheet.smoker == "yes").sum()
    (association,) = (each for each in smoking["associations"] if each["original"]["covariate"] == "smoker")
    assert association["repeats"]
    assert association["new"]["effect"] == pytest.approx(smoking["share_inside"] - smoking["share_outside"])
    assert len(json.loads(json.dumps(found))["row_fit"]) == len(X)


def test_other_peoples_covariates_support_nothing(model):
    X, sheet = cohort(1)
    found = model.validate(X, others=people(len(X), np.random.default_rng(5)).set_index(sheet.index))
    assert verdicts(found) == ["unsupported", "unsupported"]
    assert not any(each["repeats"] for factor in found["factors"] for each in factor["associations"])


def test_a_reversed_effect_is_not_support(model):
    X, sheet = cohort(1)
    found = on("smoker", model.validate(X, others=sheet.replace({"smoker": {"yes": "no", "no": "yes"}})))
    assert found["verdict"] == "unsupported"
    assert not any(
        each["repeats"] for each in found["associations"] if each["original"]["covariate"] == "smoker"
    )


def test_a_guided_fit_cannot_bring_about_its_own_support():
    (X, sheet), (new, new_sheet) = cohort(0), cohort(1)
    guided = RuleNMF(2, rules=RULES, method="exact").fit(X, others=sheet)
    assert verdicts(guided.validate(new, others=new_sheet)) == ["supported", "supported"]
    assert verdicts(guided.validate(new, others=cohort(2)[1])) == ["unsupported", "unsupported"]


def test_programmes_that_the_cohort_lacks_do_not_come_back(model):
    G = profiles(seed=9)
    G[:, 0] = profiles()[:, 0]
    X, sheet = cohort(1, G=G)
    found = model.validate(X, others=sheet)
    assert [on(name, found)["comes_back"] for name in ("smoker", "age")] == [True, False]


def test_a_unit_counts_once(model):
    """Four people's samples differ by person, which happens to go with smoking."""
    rng, person = np.random.default_rng(0), np.repeat(np.arange(4), 50)
    levels = np.column_stack([(person < 2) * rng.gamma(6, 1 / 6, 200), rng.random(200), np.ones(200)])
    X = counts(levels, profiles(), rng)
    sheet = pd.DataFrame({"smoker": np.where(person < 2, "yes", "no"), "who": person, "age": 50}, X.index)
    assert on("smoker", model.validate(X, others=sheet, detect_units=False))["verdict"] == "supported"
    found = model.validate(X, others=sheet, unit_column="who")
    assert (on("smoker", found)["verdict"], found["design"]["n_units"]) == ("untested", 4)
    assert "too few" in on("smoker", found)["untested_reason"]
    assert on("age", found)["untested_reason"] == "No new row meets its rule."
    by_batch = on("smoker", model.validate(X, others=sheet, batch_column="who"))
    assert "confounded" in by_batch["untested_reason"]


def test_a_rule_on_the_matrix_is_tested_without_its_own_columns():
    X, new = cohort(0)[0], cohort(1)[0]
    fitted = RuleNMF(3).fit(X)
    ruled = [each["index"] for each in fitted.factors_ if each["verdict"] == "supported"]
    assert ruled
    assert {fitted.validate(new)["factors"][at]["verdict"] for at in ruled} == {"supported"}
    noise = pd.DataFrame(
        np.random.default_rng(0).permuted(new.div(new.sum(axis=1), axis=0), axis=0), columns=X.columns
    )
    assert "supported" not in {each["verdict"] for each in fitted.validate((2000 * noise).round())["factors"]}


def test_what_cannot_be_tested_says_why(model):
    X, sheet = cohort(1)
    found = model.validate(X, others=sheet[["smoker"]])
    assert verdicts(found) == ["supported", "untested"]
    assert "no column 'age'" in on("age", found)["untested_reason"]
    with pytest.raises(InputError, match="unit_column: there is no column 'donor'"):
        model.validate(X, others=sheet, unit_column="donor")
    with pytest.raises(InputError, match="all zero"):
        model.validate(0 * X, others=sheet)
    assert verdicts(model.validate(X[:1], others=sheet[:1])) == ["untested", "untested"]


def test_the_jobs_own_rows_cannot_validate_it(model):
    X, sheet = cohort(0, 300)
    found = model.validate(X[::-2], others=sheet)
    assert verdicts(found) == ["untested", "untested"]
    assert "cannot validate it" in found["warnings"][0]


@pytest.mark.parametrize("kind", ["fixed", "groups", "sparse", "logarithms"])
def test_other_kinds_of_model(kind):
    (X, sheet), (new, new_sheet) = cohort(0, 120), cohort(1, 120)
    options = {
        "fixed": {
            "n_components": "auto",
            "fixed": True,
            "reference": pd.DataFrame(profiles(), X.columns, list("abc")),
        },
        "groups": {"n_components": 4, "structure": "groups"},
        "sparse": {"n_components": 3},
        "logarithms": {"n_components": 3, "logarithms": "log2"},
    }[kind]
    change = {"sparse": lambda X: X.astype(pd.SparseDtype(float, 0)), "logarithms": lambda X: np.log2(X + 1)}
    X, new = map(change.get(kind, lambda X: X), (X, new.iloc[:, 6:]))
    model = RuleNMF(**options).fit(X, others=sheet)
    found = model.validate(new, others=new_sheet)
    on_sheet = [
        each["index"]
        for each in model.factors_
        if (each["described_by"], each["verdict"]) == ("covariates", "supported")
    ]
    assert {found["factors"][at]["verdict"] for at in on_sheet} == {"supported"}
    assert np.mean(found["unusual"]) <= 0.05
    assert {each["comes_back"] is None for each in found["factors"]} == {kind == "fixed"}
    assert ("amounts_low" in model.place(new)) == (kind == "fixed")
