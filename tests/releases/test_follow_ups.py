"""What earlier releases pickled can be validated, given other columns, compared and named."""

import gzip
import pickle

import numpy as np
import pytest

from tests.releases.artifacts import RELEASES
from tests.releases.fits import FOLDER, patients, samples


def estimators(release):
    return pickle.loads(gzip.decompress((FOLDER / release / "estimators.pickle.gz").read_bytes()))


@pytest.mark.parametrize("release", sorted(RELEASES))
def test_a_guided_fit_is_validated_compared_and_named(release):
    earlier, later = (estimators(release)[name] for name in ("dir", "plain"))
    new = patients(90, seed=1).drop(columns="b")
    found = earlier.validate(new)
    assert [each["verdict"] for each in found["factors"]] == ["supported"] * 3
    assert (found["absent_columns"], sum(found["unusual"])) == (["b"], 0)
    strangers = earlier.validate(
        new.assign(**new[["age", "site"]].sample(frac=1, random_state=0).to_dict("list"))
    )
    assert "supported" not in [each["verdict"] for each in strangers["factors"]]
    later.name_factors(carry_from=earlier.name_factors(dict(enumerate("xyz"))))
    nearest = np.corrcoef(later.G_.T, earlier.G_.T)[:3, 3:].argmax(axis=1)
    assert [each["name"] for each in later.factors_] == ["xyz"[at] for at in nearest]


def test_learned_rules_and_unusual_rows_of_0_2_0():
    model, new = estimators("0.2.0")["auto mixture"], samples(100, seed=1)
    found = model.validate(new)
    assert any(each["verdict"] == "supported" and "arm" in each["description"] for each in found["factors"])
    assert np.mean(found["unusual"]) <= 0.05
    shuffled = new.set_axis([*np.random.default_rng(0).permutation(new.columns[:-1]), "arm"], axis=1)
    assert model.place(shuffled)["unusual"].mean() >= 0.6
