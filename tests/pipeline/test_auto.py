"""The default job, from a table and a sample sheet to tested rules."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from rulenmf.options import Task
from rulenmf.pipeline.analysis import analyse
from rulenmf.pipeline.problem import build_problem
from rulenmf.pipeline.transform import transform
from rulenmf.rules import Scope, resolve_rules
from rulenmf.tables import as_table, read_path
from tests.selection.tables import noise

AIRWAY = Path(__file__).parents[2] / "examples" / "airway"
PLANTED = {
    "smoker == 'yes'": "CYP1A1 CYP1B1 AHRR ALDH3A1 NQO1 AKR1B10 GPX2 SLC7A11",
    "asthma == 'yes' and steroids == 'no'": "POSTN CLCA1 SERPINB2 CST1 CCL26 ITLN1 ALOX15 NOS2",
    "crp > 8": "IFIT1 ISG15 MX1 CXCL10 OAS1 RSAD2 IFI44L IFIT3",
}


def run(table, *others, **task):
    return analyse(build_problem(Task.model_validate(task), table, others))


@pytest.fixture(scope="module")
def counts():
    return pd.read_csv(AIRWAY / "counts.csv", index_col=0).T


@pytest.fixture(scope="module")
def sheet():
    return pd.read_csv(AIRWAY / "samples.csv", index_col=0)


@pytest.fixture(scope="module")
def airway():
    return run(read_path(AIRWAY / "counts.csv"), read_path(AIRWAY / "samples.csv"))


@pytest.mark.parametrize("rule", PLANTED)
def test_two_files_give_each_programme_with_its_markers_and_its_rule(airway, sheet, rule):
    assert airway.result.k == 4
    genes = set(PLANTED[rule].split())
    (factor,) = [one for one in airway.result.factors if {each.name for each in one.markers[:8]} == genes]
    assert (factor.verdict, factor.described_by) == ("supported", "covariates")
    assert factor.stability > 0.95
    assert factor.share_inside > 10 * factor.share_outside
    rows = resolve_rules([factor.description], Scope(as_table(sheet))).cover[:, 0]
    assert (rows != sheet.eval(rule)).sum() <= 1
    np.testing.assert_array_equal(rows, airway.arrays["target"][:, factor.index])


def test_the_resolved_options_repeat_the_result(airway, counts, sheet):
    result = airway.result
    again = run(as_table(counts), as_table(sheet), k=result.k, solver=result.solver.model_dump())
    np.testing.assert_array_equal(again.arrays["F"], airway.arrays["F"])
    assert again.result.factors == result.factors


def test_new_rows_are_placed_as_the_fitted_ones_were(airway, counts):
    placed = transform(airway.result, airway.arrays, as_table(counts[:20]))
    np.testing.assert_allclose(placed.F, airway.arrays["F"][:20], atol=0.01)


def test_groups_are_placed_as_the_fitted_ones_were(wine):
    found = run(wine, k=3, label_column="cultivar")
    assert found.result.solver.structure == "groups"
    np.testing.assert_allclose(transform(found.result, found.arrays, wine).F, found.arrays["F"], atol=1e-9)
    assert {factor.described_by for factor in found.result.factors} == {"matrix"}


def test_an_excluded_column_is_a_covariate(counts, sheet):
    factors = run(as_table(counts.assign(crp=sheet.crp)), matrix={"exclude": ["crp"]}).result.factors
    assert any(one.description.startswith("crp >") for one in factors if one.description)


def test_without_a_sheet_rules_are_free_of_depth(counts):
    factors = run(as_table(counts)).result.factors
    assert all(one.verdict == "supported" and one.description.startswith("share(") for one in factors)


@pytest.mark.parametrize("whole", [True, False])
@pytest.mark.parametrize("k", ["auto", 3])
def test_nothing_is_supported_in_noise(whole, k):
    result = run(as_table(noise(0, whole)), k=k).result
    assert result.k == (1 if k == "auto" else 3)
    assert not any(one.description or one.verdict == "supported" for one in result.factors)


def test_a_learned_rule_warns_of_a_value_that_was_typed_in_another_case(counts, sheet):
    sheet = sheet[["smoker"]].copy()
    sheet.loc[sheet.index[sheet.smoker == "no"][0], "smoker"] = "YES"
    result = run(as_table(counts), as_table(sheet), k=4).result
    assert any("also holds 'YES', which counts as another value" in each for each in result.warnings)


@pytest.mark.slow
def test_people_with_many_samples_do_not_each_get_a_factor():
    rng, person = np.random.default_rng(0), np.repeat(np.arange(30), 10)
    own = rng.dirichlet(np.ones(3), 30) @ rng.dirichlet(np.full(150, 0.5), 3) * rng.gamma(8, 1 / 8, (30, 150))
    X = as_table(rng.poisson(3_000 * own[person]))
    named = run(
        X, as_table(pd.DataFrame({"subject": [f"P{at}" for at in person], "visit": np.arange(300) % 10}))
    )
    assert named.result.k == 3
    assert any("same 'subject' were held out" in choice.reason for choice in named.result.choices)
    assert run(X).result.k > 10
