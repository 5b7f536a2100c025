"""Whole jobs on studies with few people, pairs, donors and confounders."""

import pickle
from io import BytesIO
from zipfile import ZipFile

import numpy as np
import pandas as pd
import pytest

from rulenmf import RuleNMF
from rulenmf.errors import InputError
from rulenmf.options import Task
from rulenmf.pipeline.analysis import analyse
from rulenmf.pipeline.dry_run import dry_run
from rulenmf.pipeline.problem import build_problem
from rulenmf.results.export import EXPORTERS
from rulenmf.tables import as_table
from rulenmf_cli.result_output import show
from tests.inference.planting import counts

DRUG = 'arm == "drug"'


def problem_of(X, sheet, **task):
    return build_problem(Task.model_validate({"k": 2} | task), as_table(X), [as_table(sheet)])


def result_of(*study, **task):
    return analyse(problem_of(*study, **task)).result


def study(donors, paired, cells=1, seed=0):
    """A response to the drug. Paired, each donor gives a sample of each arm."""
    rng = np.random.default_rng(seed)
    samples = np.repeat(np.arange(donors * (1 + paired)), cells)
    donor, treated = samples // (1 + paired), samples % 2 == 1
    sheet = pd.DataFrame(
        {
            "arm": np.where(treated, "drug", "placebo"),
            "donor": [f"D{at}" for at in donor],
            "sex": np.where(donor % 4 < 2, "F", "M"),
            "rin": rng.normal(8, 1, len(samples)).round(1),
        }
    )
    return counts(treated[:, None], rng, depth=3_000)[0], sheet


def response(result):
    (factor,) = (one for one in result.factors if one.description == DRUG)
    return factor


def printed(result, capsys):
    show(result.model_dump(mode="json"))
    return " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize(
    ("donors", "paired", "cells"), [(12, False, 1), (8, True, 1), (8, True, 15), (12, False, 15)]
)
def test_the_cause_is_supported_with_no_option_set(donors, paired, cells):
    result = result_of(*study(donors, paired, cells))
    found = response(result)
    assert (found.verdict, found.replication.holds_in, found.replication.n_units) == (
        "supported",
        donors,
        donors,
    )
    assert found.replication.smallest_p_value <= found.p_value <= 0.01
    detected = [one.value for one in result.choices if one.option == "unit_column"]
    assert detected == ["donor"] * (paired or cells > 1)


def test_the_order_of_the_rows_changes_no_verdict():
    X, sheet = study(40, False)
    X = X + np.random.default_rng(0).poisson(
        3_000 * np.random.default_rng(1).random((40, 1)) * (np.arange(40) < 5)
    )
    order = np.random.default_rng(0).permutation(40)
    first, second = (
        result_of(X[rows], sheet.iloc[rows].reset_index(drop=True), k=3) for rows in (np.arange(40), order)
    )
    assert {one.described_by for one in first.factors} == {"covariates", "matrix"}
    for one, other in zip(first.factors, second.factors, strict=True):
        assert (one.description, one.p_value) == (other.description, pytest.approx(other.p_value))


def test_two_donors_get_their_rule_and_no_verdict_unless_detection_is_off(capsys):
    X, sheet = study(2, True, 40)
    result = result_of(X, sheet)
    assert (response(result).verdict, response(result).p_value) == ("untested", None)
    assert "holds in 2 of 2 donors, but so few can give no p value below 0.5" in printed(result, capsys)
    assert dry_run(problem_of(X, sheet)).unit_column == "donor"
    assert response(result_of(X, sheet, detect_units=False)).verdict == "supported"


def test_a_rule_on_the_matrix_is_tested_within_a_few_donors():
    X, sheet = study(3, True, 40)
    assert ("supported", "matrix") in [
        (one.verdict, one.described_by) for one in result_of(X, sheet[["donor"]]).factors
    ]
    rng = np.random.default_rng(0)
    noise = rng.poisson(
        rng.gamma(2, 10, (3, 30))[np.arange(240) // 80]
    )  # the donors differ, their rows do not
    assert "supported" not in [one.verdict for one in result_of(noise, sheet[["donor"]], k=3).factors]


def test_a_donors_sex_is_not_added_to_a_rule_on_the_strength_of_its_cells():
    rng, donor = np.random.default_rng(0), np.repeat(np.arange(8), 60)
    sheet = pd.DataFrame(
        {"donor": donor + 100, "kind": rng.choice(["B", "T"], 480), "sex": np.where(donor < 4, "F", "M")}
    )
    X, _ = counts((sheet.kind == "B").to_numpy()[:, None] * np.where(donor < 4, 1, 0.1)[:, None], rng)
    assert 'kind == "B"' in [
        one.description for one in result_of(X, sheet).factors if one.verdict == "supported"
    ]
    assert any("sex" in one.variables for one in result_of(X, sheet, detect_units=False).factors)


def test_three_against_three_leads_with_its_association_in_every_export(capsys):
    analysis = analyse(problem_of(*study(6, False)))
    result = analysis.result
    (found,) = (
        one for one in result.associations if (one.factor, one.covariate) == (response(result).index, "arm")
    )
    assert (found.level, found.baseline, found.n_units, response(result).verdict) == (
        "drug",
        "placebo",
        6,
        "untested",
    )
    assert found.q_value < 0.05
    assert 0 < found.low < found.effect < found.high
    text = printed(result, capsys)
    assert text.index('higher where arm is "drug"') < text.index("linear model") < text.index("markers")

    import anndata

    file = {name: BytesIO(b"".join(EXPORTERS[name].write(analysis))) for name in ("zip", "xlsx", "h5ad")}
    for table in (
        pd.read_csv(BytesIO(ZipFile(file["zip"]).read("associations.csv"))),
        pd.read_excel(file["xlsx"], "Associations"),
        anndata.read_h5ad(file["h5ad"]).uns["rulenmf"]["associations"],
    ):
        assert table.q_value.tolist() == pytest.approx([one.q_value for one in result.associations])
        assert table.covariate.tolist() == ["arm", "sex", "rin"] * 2


def test_a_sheet_that_explains_nothing_is_said_first(capsys):
    result = result_of(*study(60, False), ignore=["arm"])
    assert {one.covariate for one in result.associations} == {"sex", "rin"}
    assert "covariates" not in [one.described_by for one in result.factors]
    text = printed(result, capsys)
    assert text.index("The sample sheet does not clearly explain any factor") < text.index("rule")


def test_adjusting_for_the_cause_leaves_its_proxy_nothing():
    rng = np.random.default_rng(0)
    age = rng.uniform(20, 80, 200).round()
    sheet = pd.DataFrame({"age": age, "ill": np.where(age + rng.normal(0, 8, 200) > 50, "yes", "no")})
    X, _ = counts(age[:, None] / 200, rng, depth=3_000)
    sheet.loc[:2, "age"] = np.nan
    before, after = result_of(X, sheet, ignore=["age"]), result_of(X, sheet, adjust=["age"])
    assert {one.description for one in before.factors} == {'ill == "yes"', 'ill == "no"'}
    assert "covariates" not in [one.described_by for one in after.factors]
    assert {one.covariate for one in after.associations if one.q_value <= 0.05} == {"age"}
    assert any(warning.startswith("3 of the 200 rows lack a value") for warning in after.warnings)


def test_a_covariate_that_picks_the_same_rows_is_named_and_a_technical_one_gets_advice(capsys):
    X, sheet = study(40, False)
    sheet["plate"] = np.where(sheet.arm == "drug", "P1", "P2")
    result = result_of(X, sheet)
    (other,) = response(result).alternatives
    assert (other.covariate, other.instead_of, other.agreement) == ("plate", "arm", 1)
    assert "fits as well: plate" in printed(result, capsys)
    assert any("set `batch_column` to 'plate'" in warning for warning in result.warnings)
    assert not result_of(X, sheet.assign(plate=sheet.sex)).warnings


@pytest.mark.parametrize("option", [{"adjust": ["plate"]}, {"batch_column": "plate"}])
def test_a_wholly_confounded_covariate_is_said_to_be_so_and_supports_nothing(option):
    X, sheet = study(48, False)
    sheet["plate"] = [f"P{at % 4}" for at in range(48)]
    result = result_of(X, sheet, **option)
    assert result.design.confounded == ["arm", "sex"]
    assert any(warning.startswith("'arm', 'sex' are wholly confounded") for warning in result.warnings)
    assert "covariates" not in [one.described_by for one in result.factors]
    assert {one.covariate for one in result.associations} <= {"rin", "plate"}


def test_a_covariate_that_only_follows_the_batch_has_no_rule_and_a_cause_within_batches_has():
    rng, run = np.random.default_rng(0), np.arange(120) % 4
    sheet = pd.DataFrame({"run": [f"r{at}" for at in run], "arm": rng.choice(["drug", "placebo"], 120)})
    sheet["ward"] = np.where(rng.random(120) < np.where(run < 2, 0.9, 0.1), "north", "south")
    X, _ = counts(np.column_stack([sheet.arm == "drug", rng.random(120) < np.where(run < 2, 0.9, 0.1)]), rng)
    for option, is_fooled in [({"ignore": ["run"]}, True), ({"batch_column": "run"}, False)]:
        result = result_of(X, sheet, k=3, **option)
        assert response(result).verdict == "supported"
        assert any("ward" in one.variables for one in result.factors) == is_fooled
        assert (
            any(one.covariate == "ward" and one.q_value <= 0.05 for one in result.associations) == is_fooled
        )
        assert any("`batch_column`" in warning for warning in result.warnings) == is_fooled


def test_given_rules_are_tested_in_a_small_study_and_give_no_associations():
    X, sheet = study(9, True)
    task = {"solver": {"method": "dir", "loss": "poisson"}, "rules": [DRUG, 'arm == "placebo"']}
    result = result_of(X, sheet, **task)
    assert ([one.verdict for one in result.factors], result.associations) == (["supported"] * 2, [])
    sheet["arm"] = np.where((sheet.arm == "drug") ^ (sheet.sex == "F"), "drug", "placebo")
    assert [one.verdict for one in result_of(X, sheet, **task).factors] == ["unsupported"] * 2


@pytest.mark.parametrize(
    ("task", "message"),
    [
        ({"adjust": ["sexx"]}, "adjust: There is no column 'sexx'. Did you mean 'sex'"),
        ({"ignore": ["rni"]}, "ignore: There is no column 'rni'"),
        ({"adjust": ["donor"]}, "adjust: every row has its own value of 'donor'"),
        ({"adjust": ["rin", "blank"]}, "adjust: no row has a value in all of 'rin', 'blank'"),
    ],
)
def test_what_cannot_be_adjusted_for_is_refused_before_the_fit(task, message):
    X, sheet = study(12, False)
    with pytest.raises(InputError, match=message):
        problem_of(X, sheet.assign(blank=np.nan), **task)


@pytest.mark.parametrize("method", ["auto", "plain"])
def test_the_estimator_keeps_these_columns_out_of_X_and_pickles_its_associations(method):
    X, sheet = study(12, False)
    frame = pd.DataFrame(X).add_prefix("g").join(sheet).assign(months=np.arange(12.0) ** 2)
    model = RuleNMF(2, method=method, adjust=["rin"], ignore=["months", "sex"]).fit(frame)
    assert len(model.columns_) == X.shape[1]
    assert [one["covariate"] for one in model.associations_] == ["arm", "rin"] * 2
    assert pickle.loads(pickle.dumps(model)).associations_ == model.associations_
