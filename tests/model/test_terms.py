"""A new term on G needs no other code: this one holds a factor to a profile, wherever G is fitted."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest

from rulenmf.core.measures import correlations, shares
from rulenmf.limits import Limits
from rulenmf.model import Mixture
from rulenmf.options import StudyOptions, Task
from rulenmf.pipeline import problem as problems
from rulenmf.pipeline.entry import JobInput
from rulenmf.studies import assess
from rulenmf.tables import as_table

PLACE = 1


@dataclass(frozen=True)
class FixedProfile:
    profile: np.ndarray
    pinned = (PLACE,)

    def impose(self, G):
        G[:, PLACE] = self.profile * (G[:, PLACE].sum() / self.profile.sum())

    def on_columns(self, columns, weights):
        return FixedProfile(self.profile[columns] * weights)


rng = np.random.default_rng(0)
GROUP = np.arange(1_200) % 3
TRUE_G = rng.dirichlet(np.full(40, 0.5), 3).T
TRUE_F = np.eye(3)[GROUP] + 0.3 * rng.random((len(GROUP), 3))
X = rng.poisson(2_000 * TRUE_F @ TRUE_G.T).astype(float)
PROFILE = TRUE_G[:, PLACE] * rng.uniform(0.9, 1.1, 40)  # a little wrong, so that no free fit finds it
SHEET = pd.DataFrame({"arm": np.array(list("abc"))[GROUP], "label": np.where(GROUP == 0, "yes", "no")})
RULES = [{"expression": f"arm == '{arm}'", "factor": at} for at, arm in enumerate("abc")]
TASKS = {
    "auto": {"solver": {"structure": "mixture", "informative_columns": 30, "restarts": 2}},
    "plain": {"solver": {"method": "plain"}},
    "dir": {"solver": {"method": "dir"}, "rules": RULES},
}


def is_held(model, G):
    if not model.spec.terms:
        return False
    used = model.used
    wanted = model.spec.terms[0].profile[used]
    return np.allclose(G[used, PLACE] / G[used, PLACE].sum(), wanted / wanted.sum(), rtol=1e-4)


@pytest.fixture
def placed_on(monkeypatch):
    """Gives every job the term. Lists, for each model that places rows, whether it holds the profile."""
    held, place, with_setting = [], Mixture.place, problems.Problem.with_setting

    def noting(model, *given, **more):
        held.append(is_held(model, model.G))
        return place(model, *given, **more)

    monkeypatch.setattr(Mixture, "place", noting)
    monkeypatch.setattr(
        problems.Problem,
        "with_setting",
        lambda problem, *given: replace(with_setting(problem, *given), terms=[FixedProfile(PROFILE)]),
    )
    return held


def job(method, loss, **more):
    task = TASKS[method] | {"k": 3, "solver": TASKS[method]["solver"] | {"loss": loss}}
    return JobInput(Task.model_validate(task), as_table(X), [as_table(SHEET)], **more)


@pytest.mark.parametrize("in_blocks", [False, True])
@pytest.mark.parametrize("loss", ["squared", "poisson"])
@pytest.mark.parametrize("method", TASKS)
def test_the_profile_is_held_in_the_fit_and_in_every_refit(placed_on, method, loss, in_blocks):
    found = job(method, loss, limits=Limits(max_memory_bytes=1_500_000 if in_blocks else 2**30)).analysis()
    F, G = found.arrays["F"], found.arrays["G"]
    assert (found.result.blocks is not None) == in_blocks
    np.testing.assert_allclose(G[:, PLACE] / G[:, PLACE].sum(), PROFILE / PROFILE.sum(), rtol=1e-4)
    assert correlations(shares(F, G), shares(TRUE_F, TRUE_G))[PLACE, PLACE] > 0.95
    assert all(placed_on)
    assert len(placed_on) > 5 or method == "plain"  # without rules, it has nothing to test


@pytest.mark.parametrize("loss", ["squared", "poisson"])
def test_it_is_held_in_a_studys_refits(placed_on, loss):
    study = StudyOptions(predict=["label"], folds=2)
    given = job("plain", loss, study=study)
    assess(given.problem, study, given.analysis())
    assert placed_on == [True] * 4  # two halves and two folds
