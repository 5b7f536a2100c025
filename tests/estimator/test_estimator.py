import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from rulenmf import InputError, RuleNMF
from tests.releases.fits import samples

RULES = ["age < 40", "40 <= age < 60", "age >= 60"]


@pytest.fixture
def X(clinic):
    return clinic[list("abcdef")].to_numpy()


@pytest.fixture
def P(clinic):
    return np.column_stack([clinic.eval(rule) for rule in RULES])


@pytest.mark.slow
@parametrize_with_checks([RuleNMF(), RuleNMF(method="dir"), RuleNMF(method="plain")])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_it_gives_what_a_job_gives(analysed, clinic):
    job = analysed()
    model = RuleNMF(3, exclude=["age"], evidence=True).fit(clinic, rules=RULES)
    assert np.array_equal(model.F_, job.arrays["F"])
    assert np.array_equal(model.components_.T, job.arrays["G"])
    assert model.factors_ == job.result.model_dump()["factors"]
    assert model.metrics_ | {"seconds": 0} == job.result.metrics.model_dump() | {"seconds": 0}
    assert list(model.groups_) == [rule.factor for rule in job.result.rules]


def test_every_form_of_rules_gives_the_same_fit(clinic, X, P, tmp_path):
    (tmp_path / "rules.txt").write_text("\n".join(RULES))
    expected = RuleNMF(3).fit_transform(X, rules=P, groups=[2, 0, 1])
    row_lists = [{"rows": np.flatnonzero(rows)} for rows in P.T]
    matrices = [P.astype(int), P.tolist(), sparse.csr_array(P), pd.DataFrame(P, columns=list("pqr"))]
    for rules in (RULES, tmp_path / "rules.txt", str(tmp_path / "rules.txt"), row_lists, *matrices):
        found = RuleNMF(exclude=["age"]).fit_transform(clinic, rules=rules, groups=np.array([2, 0, 1]))
        assert np.allclose(found, expected, atol=1e-6)
    assert np.allclose(RuleNMF().fit_transform(X, target=P[:, [1, 2, 0]]), expected, atol=1e-6)
    assert np.allclose(RuleNMF().fit_transform(X, target=np.repeat([2, 0, 1], 30)), expected, atol=1e-6)


def test_the_authors_factors(reference, case):
    golden, (_, table, task) = np.load(reference / "golden" / "wine.npz"), case("wine")
    for method in ("plain", "dir", "ind", "comb"):
        options = {"lam": golden[f"{method}_lambda"], "max_iter": 100, "tol": 0, "exclude": ["class"]}
        with pytest.warns(ConvergenceWarning):
            model = RuleNMF(6, method=method, optimizer="mu", **options).fit(
                table, rules=task["rules"], F_init=golden["F0"], G_init=golden["G0"]
            )
        for found, expected in ((model.F_, golden[f"{method}_F"]), (model.G_, golden[f"{method}_G"])):
            assert np.abs(found - expected).max() <= 1e-6 * expected.max()


@pytest.mark.slow
@pytest.mark.parametrize("rules", [RULES, {"mine": {"kind": "supervised"}}, None])
def test_in_a_grid_search(clinic, rules):
    pipeline = make_pipeline(RuleNMF(rules=rules, exclude=["age"]), LogisticRegression())
    search = GridSearchCV(pipeline, {"rulenmf__n_components": np.array([1, 3])}, cv=2, error_score="raise")
    search.fit(clinic.drop(columns="site"), clinic.site)
    assert search.best_params_ == {"rulenmf__n_components": 3}
    assert search.best_score_ > 0.95


def test_a_pickle_holds_the_findings_and_not_the_table(clinic):
    model = RuleNMF(3, exclude=["age"]).fit(clinic.assign(note="confidential"), rules=RULES)
    data = pickle.dumps(model)
    copy = pickle.loads(pickle.dumps(pickle.loads(data)))
    assert b"confidential" not in data
    assert (copy.factors_, copy.metrics_, copy.warnings_) == (model.factors_, model.metrics_, model.warnings_)
    assert np.array_equal(copy.transform(clinic), model.transform(clinic))
    with pytest.raises(NotFittedError):
        _ = clone(model).metrics_


def test_findings_do_not_follow_later_changes_to_the_arguments(X, P):
    X, P, model = X.copy(), P.copy(), RuleNMF(3)
    F = model.fit_transform(X, rules=P)
    F[:], P[:], X[:] = 0, False, 0
    assert model.metrics_["correspondence"] == 1
    assert [rule["support"] for rule in model.rules_] == [30, 30, 30]


def test_transform_takes_the_new_rows_matrix(X, P):
    model = RuleNMF(3, lam=50, tol=1e-10).fit(X, rules=P)
    assert np.allclose(model.transform(X[::9], rules=P[::9]), model.F_[::9], atol=1e-3)
    assert np.allclose(model.transform(X[::9], target=model.target_[::9]), model.F_[::9], atol=1e-3)
    with pytest.warns(UserWarning, match="by their values alone"):
        model.transform(X)


def test_names_in_and_out(clinic):
    frame = clinic.set_index("id")[list("abcdef")] - 1
    model = RuleNMF(3, method="plain", scale="rms", negatives="shift").set_output(transform="pandas")
    F = model.fit_transform(frame)
    assert list(F.columns) == ["factor_0", "factor_1", "factor_2"]
    assert F.index.equals(frame.index)
    assert np.array_equal(model.transform(frame[list("fedcba")]), model.transform(frame.to_numpy()))
    assert np.abs(model.inverse_transform(F) - frame.to_numpy()).max() < 0.3


def test_rules_can_read_other_tables(clinic):
    markers, ages = clinic[["id", *"abcdef"]], clinic[["id", "age"]][::-1]
    model = RuleNMF(3).fit(markers, rules=RULES, others={"ages": ages})
    assert model.metrics_["correspondence"] == 1
    assert np.allclose(model.transform(markers, others=ages), model.F_, atol=1e-2)


@pytest.mark.parametrize(
    ("params", "arguments", "message"),
    [
        ({"method": "dri"}, {}, "method"),
        ({"n_components": 0}, {}, "n_components"),
        ({"random_state": -1}, {}, "random_state"),
        ({"lam": -1}, {}, "lam"),
        ({}, {"rules": np.ones((5, 2))}, "rules: it has 5 rows, but the table has 90"),
        ({}, {"rules": np.full((90, 2), 0.5)}, r"rules\[0\]\[0\] is 0.5"),
        ({}, {"rules": "x0 > 1"}, "Rules themselves go in a list"),
        ({}, {"rules": ["x0 > 1"], "groups": [0, 1]}, "one factor for each of the 1 rules"),
        ({}, {"rules": ["x0 > 1"], "groups": [0.5]}, r"groups\[0\] is 0.5"),
        ({}, {"groups": [0, 1]}, "rules must be given too"),
        ({}, {"F_init": np.full((90, 2), np.nan)}, r"F_init\[0\]\[0\] is nan"),
    ],
)
def test_refusals(X, params, arguments, message):
    with pytest.raises(InputError, match=message):
        RuleNMF(**params).fit(X, **arguments)


@pytest.mark.slow
def test_the_manuals_examples_run(capsys):
    page = (Path(__file__).parents[2] / "docs" / "estimator.md").read_text()
    exec("".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), {})
    assert "proline > 755" in capsys.readouterr().out


def test_marker_scores_rank_the_markers_and_outlast_a_pickle():
    model = pickle.loads(pickle.dumps(RuleNMF(3, restarts=1).fit(samples(60, seed=0))))
    best = [model.columns_[at] for at in model.marker_scores_.argmax(axis=0)]
    assert best == [factor["markers"][0]["name"] for factor in model.factors_]
