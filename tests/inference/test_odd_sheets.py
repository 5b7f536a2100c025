import numpy as np
import pandas as pd
import pytest

from rulenmf.errors import InputError
from rulenmf.inference.covariates import Covariates
from rulenmf.inference.describing import describe_factors
from rulenmf.inference.held_out import RuleData
from rulenmf.rules import Scope
from rulenmf.tables import as_table
from tests.inference.planting import flat


def odd_study(rng):
    """Any size, with gaps, constants, copies, empty rows and exact zeros, in any design."""
    m = rng.choice([2, 3, 5, 9, 16, 45, 130])
    donor = np.sort(rng.integers(0, rng.integers(1, m + 1), m))
    sheet = pd.DataFrame(
        {
            "donor": [f"D{at}" for at in donor],
            "run": rng.choice([donor // 2, rng.integers(0, 1 + m // 3, m), np.arange(m) // 2]).astype(str),
            "arm": np.where(rng.choice([donor, np.arange(m)]) % 2, "a", "b"),
            "site": rng.choice(list("uvwxy"), m),
            "age": rng.integers(20, 80, m)[donor] * 1.0,
            "dose": rng.lognormal(0, 2, m) * rng.choice([1e-12, 1, 1e12]),
            "one": 0.1,
        }
    )
    levels = rng.gamma(2, 1, (m, 3)) * np.column_stack(
        [sheet.arm == "a", sheet.age > 50, rng.random(m) < 0.9]
    )
    sheet = sheet.assign(months=12 * sheet.age).mask(rng.random((m, 8)) < rng.choice([0, 0, 0.1, 0.6]))
    options = {
        "batch_column": rng.choice([None, None, "run", "donor"]),
        "adjust": rng.choice(sheet.columns, rng.integers(0, 3), replace=False).tolist(),
        "detect_units": rng.random() < 0.8,
    }
    return levels / np.maximum(levels.sum(axis=1, keepdims=True), 1e-300), sheet, options


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", [*range(25), 26, 108, 146])
def test_any_sheet_gets_sound_figures_or_a_refusal_of_adjust(seed):
    shares, sheet, options = odd_study(rng := np.random.default_rng(seed))
    table = as_table(X := rng.random((len(sheet), 4)))
    scope = Scope(table, [as_table(sheet.assign(first=1.5)[["first", *sheet]])])
    covariates = Covariates(scope, table.columns, **options)
    try:
        data = RuleData(X, table.columns, scope, covariates.design)
    except InputError as error:
        assert error.field == "adjust"  # noqa: PT017
        return
    confounded = set(covariates.summary.confounded)
    assert len(list(covariates.warnings(shares))) >= bool(confounded)
    for rule in describe_factors(shares, data, covariates, flat(3).model, seed):
        assert (rule.verdict == "supported") == (rule.p_value is not None and rule.p_value <= 0.01)
        assert not rule.learned or not confounded & {one.column for one in rule.learned.terms}
    for one in covariates.associations(shares):
        assert one.low <= one.effect <= one.high
        assert 0 < one.p_value <= one.q_value * (1 + 1e-12) <= 1 + 1e-12
        assert one.covariate not in confounded
