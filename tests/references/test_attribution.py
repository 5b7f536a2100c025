import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import nnls

from rulenmf import InputError, RuleNMF
from rulenmf.core.measures import cosines
from rulenmf.limits import Limits
from rulenmf.options import Task
from rulenmf.pipeline.entry import JobInput
from rulenmf.pipeline.transform import transform
from rulenmf.references.knowledge import Knowledge
from rulenmf.tables import as_table
from tests.references.cohorts import NAMES, TYPES, catalogue, distance, tumours

CATALOGUE, (X, TRUTH) = catalogue(), tumours()


def fixed(X=X, reference=CATALOGUE, **options):
    return RuleNMF(reference=reference, fixed=True, **options).fit(X)


def least_squares(X, reference):
    return (
        np.array([nnls(reference.to_numpy(), row)[0] for row in X.to_numpy(float)])
        * reference.sum().to_numpy()
    )


def warns_of_misfit(model):
    return any("in a common way" in warning for warning in model.warnings_)


@pytest.fixture(scope="module")
def model():
    return fixed()


def test_the_amounts_are_sparse_add_up_and_beat_least_squares(model):
    assert [factor["name"] for factor in model.factors_] == NAMES
    assert np.array_equal(model.G_, CATALOGUE)
    assert model.amounts_.sum(axis=1) == pytest.approx(X.sum(axis=1).to_numpy())
    assert model.amounts_ == pytest.approx(model.F_ * model.G_.sum(axis=0))
    assert np.mean((model.amounts_ > 0) == (TRUTH > 0)) > 0.98
    assert distance(model.amounts_, TRUTH) < 0.7 * distance(least_squares(X, CATALOGUE), TRUTH)
    assert [factor["present_in"] for factor in model.factors_] == (model.amounts_ > 0).sum(axis=0).tolist()
    assert model.warnings_ == []


def test_the_intervals_cover_the_truth_and_are_not_wide():
    counts, truth = tumours(200)
    model, truth = fixed(counts), truth.to_numpy()
    low, high, present = model.amounts_low_, model.amounts_high_, truth > 0
    assert ((low <= model.amounts_) & (model.amounts_ <= high)).all()
    assert ((low <= truth) & (high >= truth))[present].mean() > 0.9
    assert np.median((high - low)[present] / truth[present]) < 0.5


def test_row_fit_is_the_cosine_and_singles_out_a_foreign_row():
    odd = X.copy()
    odd.iloc[3] = np.random.default_rng(0).poisson(2000 * catalogue(seed=5)["S2"])
    model = fixed(odd)
    assert model.row_fit_ == pytest.approx(np.diag(cosines(odd.to_numpy(float).T, model.G_ @ model.F_.T)))
    assert model.row_fit_[3] < 0.6 < np.delete(model.row_fit_, 3).min()


def test_a_row_gets_the_same_answer_alone_later_and_from_a_pickle(model):
    again = pickle.loads(pickle.dumps(model))
    assert again.transform(X.iloc[[17, 2], ::-1]) == pytest.approx(model.F_[[17, 2]], rel=1e-6)
    assert np.array_equal(fixed().amounts_, model.amounts_)


def test_a_shallow_row_gains_from_the_cohort(model):
    new, truth = tumours(25, seed=7, typical=25)
    alone = np.concatenate([fixed(new.iloc[[at]]).amounts_ for at in range(len(new))])
    assert distance(model.transform(new), truth) < 0.9 * distance(alone, truth)


def test_neither_table_needs_an_order_a_spelling_or_a_side(model):
    respelled = CATALOGUE.rename(lambda one: f"{one[2:5]}_{one[0]}{one[2]}{one[6]}").sample(
        frac=1, random_state=0
    )
    assert np.array_equal(fixed(reference=respelled.T).amounts_, model.amounts_)
    assert np.array_equal(fixed(X.T, respelled).amounts_, model.amounts_)


def test_the_scale_of_a_profile_changes_F_but_no_amount(model):
    scaled = fixed(reference=CATALOGUE * [1, 1024, 1, 2**-20, 1, 1])
    assert scaled.amounts_ == pytest.approx(model.amounts_)
    assert scaled.F_[:, 1] == pytest.approx(model.F_[:, 1] / 1024)


def test_columns_that_the_reference_lacks_are_left_out_and_counted():
    model = fixed(X.assign(age=50.0), CATALOGUE.iloc[6:])
    assert model.columns_ == TYPES[6:]
    assert any("matched 90 of the table's 97 columns" in warning for warning in model.warnings_)


def test_missing_cells_empty_rows_and_sparse_storage():
    gaps = X.mask(np.random.default_rng(0).random(X.shape) < 0.2)
    gaps.iloc[0] = 0
    model = fixed(gaps)
    assert not model.amounts_high_[0].any()
    assert distance(model.amounts_[1:], TRUTH[1:]) < 0.12  # taken for zeros, they would cost 0.2
    bare = fixed(sparse.csr_array(gaps.to_numpy()), CATALOGUE.to_numpy())
    assert bare.amounts_ == pytest.approx(model.amounts_)


@pytest.mark.parametrize("unit", [1e-30, 1.0, 1e30])
def test_expression_in_any_unit(unit):
    rng = np.random.default_rng(0)
    types = pd.DataFrame(
        rng.lognormal(0, 1.5, (200, 1)) * rng.lognormal(0, 0.7, (200, 4)), [f"g{at}" for at in range(200)]
    )
    proportions = rng.dirichlet([2] * 4, 12)
    bulk = proportions @ types.T * rng.lognormal(0, 0.25, (12, 200))
    truth, model = proportions * types.sum().to_numpy(), fixed(bulk * unit / 3, types, loss="squared")
    assert distance(3 * model.amounts_ / unit, truth) < 0.5 * distance(least_squares(bulk, types), truth)


def test_one_tumour_gets_no_advice_that_is_meant_for_a_free_fit():
    assert fixed(X[:1] * np.where(np.arange(96) == 5, 500, np.arange(96) % 2)).warnings_ == []


def test_equal_profiles_are_warned_of():
    (warning,) = fixed(reference=CATALOGUE.assign(copy=3 * CATALOGUE["S2"])).warnings_
    assert "'S2' and 'copy'" in warning


def test_spectra_as_a_file_has_them(tmp_path):
    """The wavelengths are its first column, and a substance may be named as ids are."""
    spectra = CATALOGUE.iloc[:, :3].set_axis(["protein", "lipid", "water"], axis=1)
    spectra.set_axis(400 + np.arange(96) / 2).to_csv(tmp_path / "pure.csv", index_label="wavelength")
    mixed = (TRUTH.iloc[:5, :3].to_numpy() @ spectra.T).set_axis(
        [f"{400 + at / 2:.2f}" for at in range(96)], axis=1
    )
    model = fixed(mixed, tmp_path / "pure.csv")
    assert [factor["name"] for factor in model.factors_] == ["protein", "lipid", "water"]
    assert model.amounts_ == pytest.approx(TRUTH.iloc[:5, :3].to_numpy(), abs=0.5)


def test_mixtures_without_noise_are_recovered():
    assert fixed(TRUTH @ CATALOGUE.T).amounts_ == pytest.approx(TRUTH.to_numpy(), abs=0.5)


def test_a_withheld_profile_is_warned_of_and_found():
    given = CATALOGUE.drop(columns="S3")
    assert warns_of_misfit(fixed(reference=given))
    for new_factors in (1, "auto"):
        model = fixed(reference=given, new_factors=new_factors)
        assert np.array_equal(model.G_[:, :5], given)
        assert cosines(model.G_[:, 5:], CATALOGUE[["S3"]].to_numpy()).ravel() == pytest.approx([1], abs=0.03)
        assert model.factors_[5]["name"] is None
        assert not warns_of_misfit(model)
    assert model.transform(X[:2]) == pytest.approx(model.F_[:2], rel=1e-6)


def test_nothing_is_added_to_a_catalogue_that_is_whole_or_only_a_little_off():
    off = CATALOGUE * np.random.default_rng(0).lognormal(0, 0.15, CATALOGUE.shape)
    assert [fixed(reference=one, new_factors="auto").n_components_ for one in (CATALOGUE, off)] == [6, 6]


def test_errors_in_the_catalogue_are_not_patched_with_absent_profiles():
    absent = pd.concat([catalogue(seed).add_prefix(f"{seed}") for seed in (1, 2, 3)], axis=1)
    off = CATALOGUE * np.random.default_rng(0).lognormal(0, 0.2, CATALOGUE.shape)
    model = fixed(tumours(60, typical=5000)[0], off.join(absent))
    assert warns_of_misfit(model)
    assert (model.amounts_[:, 4:] > 0).sum(axis=1).mean() < 0.2


def test_a_covariate_that_brings_a_profile_is_its_rule():
    smoker = np.arange(60) % 2 == 0
    counts, _ = tumours(60, presence=np.where(smoker[:, None], [1, 1, 0.5, 0, 0, 0], [1, 0, 0.5, 0, 0, 0]))
    model = fixed(counts.assign(smoker=np.where(smoker, "yes", "no")), evidence=True)
    assert model.factors_[1]["verdict"] == "supported"
    assert model.target_[:, 1].tolist() == smoker.tolist()
    assert model.factors_[4]["description"] is None


def test_in_blocks_every_row_is_attributed_as_a_new_row_would_be():
    counts, truth = tumours(700)
    table, known = as_table(counts.assign(extra=1.0)), Knowledge(as_table(CATALOGUE[NAMES[:5]]))
    found = JobInput(
        Task(fixed=True), table, limits=Limits(max_memory_bytes=4_000_000), knowledge=known
    ).analysis()
    amounts = found.arrays["amounts"]
    assert (
        found.result.blocks.sample_rows
        < 700
        == len(found.arrays["amounts_low"])
        == len(found.arrays["row_fit"])
    )
    assert [factor.name for factor in found.result.factors] == NAMES[:5]
    assert distance(amounts, truth[NAMES[:5]]) < 0.1
    later = transform(found.result, found.arrays, as_table(counts[-3:]))
    assert pytest.approx(found.arrays["F"][-3:], rel=1e-6) == later.F


def test_a_cancel_is_heeded_while_rows_are_attributed():
    seen = []

    def on_progress(progress):
        seen.append(progress.stage)
        if seen.count("attributing") == 3:
            raise TimeoutError

    with pytest.raises(TimeoutError):
        JobInput(Task(fixed=True), as_table(X), knowledge=Knowledge(as_table(CATALOGUE))).analysis(
            on_progress
        )


@pytest.mark.parametrize(
    ("options", "field", "words"),
    [
        ({"reference": CATALOGUE.rename("gene {}".format)}, "reference", r"only 0 of .*'A\[C>A\]A'.*'gene A"),
        ({"reference": CATALOGUE[:5]}, "reference", "only 5 of"),
        ({"reference": np.log(CATALOGUE + 1e-9)}, "reference", r"'S1' is -\d.* at 'A\[C>A\]A'"),
        ({"reference": CATALOGUE.mask(CATALOGUE.iloc[1, 2] == CATALOGUE)}, "reference", "'S3' has no value"),
        ({"reference": None}, "fixed", "needs `reference`"),
        ({"fixed": False, "new_factors": 1}, "new_factors", "set `fixed`"),
        ({"n_components": 3}, "n_components", "6 profiles"),
        ({"scale": "max"}, "fixed", "scaled"),
        ({"method": "plain"}, "fixed", "own method"),
        ({"rules": ["`A[C>A]A` > 3"]}, "fixed", "Leave out `rules`"),
    ],
)
def test_refusals(options, field, words):
    with pytest.raises(InputError, match=words) as refusal:
        RuleNMF(**{"reference": CATALOGUE, "fixed": True} | options).fit(X)
    assert refusal.value.field == field
