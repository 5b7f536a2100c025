import numpy as np
import pytest
from scipy import sparse

from rulenmf.core.measures import shares
from rulenmf.model import Observations
from rulenmf.options import SolverOptions
from rulenmf.selection import choose_k, choosing, discover, linear
from tests.selection import tables
from tests.selection.tables import agreement

KINDS = {
    "counts": (tables.counts, "poisson", "mixture", "none"),
    "overdispersed": (lambda: tables.counts(depth=1e5, excess=0.1), "poisson", "mixture", "noise"),
    "proportions": (tables.proportions, "poisson", "mixture", None),
    "spectra": (tables.spectra, "squared", "mixture", "none"),
    "mixed units": (tables.mixed_units, "squared", "mixture", "noise"),
    "patients": (tables.patients, "squared", "groups", "noise"),
}
each_kind = pytest.mark.parametrize("kind", KINDS)


def find(*arguments, **options):
    return tables.find(*arguments, **options).fitted


@each_kind
def test_the_kind_the_k_and_the_factors_are_found(kind):
    make, loss, structure, weighting = KINDS[kind]
    X, true = make()
    found, _, choices, _ = discover(Observations(X), None, SolverOptions())
    options = found.fit.options
    assert (options.loss, options.structure, found.fit.F.shape[1]) == (loss, structure, true.shape[1])
    assert weighting in (None, options.weighting)
    assert agreement(true, found.fit.F, found.fit.G) > 0.96
    assert found.stability.min() > 0.9
    assert {choice.option for choice in choices} == {
        "loss", "informative_columns", "structure", "k", "weighting",
    }  # fmt: skip
    assert (np.diff(shares(found.fit.F, found.fit.G).mean(axis=0)) <= 0).all()


@each_kind
def test_resolved_options_sparse_storage_and_placing_all_repeat_the_result(kind):
    X, _ = KINDS[kind][0]()
    first = find(X)
    F, G, options = first.fit.F, first.fit.G, first.fit.options
    again, _, choices, _ = discover(Observations(sparse.csr_array(X)), F.shape[1], options)
    assert choices == []
    np.testing.assert_array_equal(again.fit.F, F)
    np.testing.assert_array_equal(again.fit.G, G)
    np.testing.assert_allclose(shares(first.model.place(Observations(X)), G), shares(F, G), atol=0.02)


@pytest.mark.slow
@each_kind
def test_missing_cells_are_skipped(kind):
    X, true = KINDS[kind][0]()
    X[np.random.default_rng(1).random(X.shape) < 0.1] = np.nan
    X[3] = np.nan
    fit = find(X).fit
    assert (fit.F.shape[1], fit.missing_cells) == (true.shape[1], np.isnan(X).sum())
    assert agreement(true, fit.F, fit.G) > 0.93


@pytest.mark.parametrize("make", [tables.mixed_units, tables.patients])
def test_the_units_of_measurements_do_not_matter(make):
    X, true = make()
    units = np.random.default_rng(0).choice([0.001, 1.5, 1000], X.shape[1])
    first, second = (find(cells, true.shape[1]).fit for cells in (X, X * units))
    assert agreement(shares(first.F, first.G), second.F, second.G / units[:, None]) > 0.995


def test_a_wide_table_is_fitted_on_the_columns_that_vary_and_G_covers_all():
    X, true = tables.counts(n=60)
    rng = np.random.default_rng(1)
    flat = rng.poisson(X.sum(axis=1, keepdims=True) * rng.lognormal(-5, 1, 300))
    X = np.hstack([flat, X, np.zeros((len(X), 1))])
    found = find(X, 4, informative_columns=50)
    assert np.count_nonzero(found.model.used[300:360]) == np.count_nonzero(found.model.used) == 50
    assert agreement(true, found.fit.F, found.fit.G) > 0.97
    np.testing.assert_allclose((found.fit.F @ found.fit.G.T).sum(axis=0), X.sum(axis=0), rtol=0.02, atol=1e-3)


def test_weights_keep_an_abundant_noisy_column_from_taking_a_factor():
    X, true = tables.counts(depth=3000, excess=0.1)
    rng = np.random.default_rng(1)
    X[:, :2] = rng.poisson(X.sum(axis=1, keepdims=True) * rng.gamma(1, 1, (len(X), 2)))

    def on_the_rest(fit):
        return agreement(true, fit.F, fit.G[2:])

    assert on_the_rest(find(X, 4).fit) > 0.95 > 0.85 > on_the_rest(find(X, 4, weighting="none").fit)


def test_a_tall_table_starts_on_a_sample_and_ends_on_all_rows(monkeypatch):
    monkeypatch.setattr(choosing, "START_ROWS", 100)
    X, true = tables.counts()
    fit = find(X, 4).fit
    assert agreement(true, fit.F, fit.G) > 0.98
    assert min(fit.restart_objectives) == pytest.approx(fit.objective)


@pytest.mark.parametrize("whole", [True, False])
def test_noise_has_no_structure(whole):
    for seed in range(10):
        k, curve, choice = choose_k(Observations(tables.noise(seed, whole)), SolverOptions(method="auto"))
        assert (k, curve[0].score) == (1, 100)
        assert choice.reason.startswith("No structure found")


def test_factors_beyond_the_true_ones_are_unstable():
    X, _ = tables.counts(k=2, n=300)
    assert find(X, 2).stability.min() > 0.95
    assert find(X, 6).stability.min() < 0.6


def test_the_samples_of_one_unit_cannot_vouch_for_each_other():
    rng = np.random.default_rng(0)
    person = np.repeat(np.arange(4), 30)
    X = rng.poisson(rng.gamma(2, 5, (4, 100))[person]).astype(float)
    assert find(X, 4).stability.mean() > 0.95
    assert find(X, 4, units=person).stability.mean() < 0.6


def test_what_is_peculiar_to_one_unit_is_no_factor():
    person = np.repeat(np.arange(24), 8)
    rng = np.random.default_rng(0)
    X = rng.poisson(20 * rng.gamma(5, 0.2, (24, 200))[person]).astype(float)
    options = SolverOptions(method="auto")
    assert choose_k(Observations(X), options)[0] > 15
    assert choose_k(Observations(X, person), options)[0] == 1


def test_a_few_donors_do_not_hide_the_factors_of_their_cells():
    X, _ = tables.counts()
    assert choose_k(Observations(X, np.arange(len(X)) % 3), SolverOptions())[0] == 4


def test_a_few_large_rows_do_not_hide_a_factor():
    for seed in range(10):
        rng = np.random.default_rng(seed)
        X = rng.lognormal(0, 1.5, (60, 2)) @ rng.gamma(1, 1, (2, 15)) * rng.lognormal(0, 0.05, (60, 15))
        assert (
            choose_k(Observations(X), SolverOptions(method="auto", loss="squared", structure="mixture"))[0]
            >= 2
        )


def test_k_is_the_nearest_candidate():
    X, _ = tables.counts()
    k, _, choice = choose_k(Observations(X), SolverOptions(method="plain"), [2, 5, 9])
    assert k == choice.value == 5


def test_a_cell_is_predicted_by_regression_on_the_rest_of_its_row():
    X, _ = tables.counts(m=60, n=9)
    values, axes = np.linalg.eigh(X.T @ X / len(X))
    values[:-3] = values[:-3].mean()
    covariance = axes * values @ axes.T
    predicted = X[:, 1:] @ np.linalg.solve(covariance[1:, 1:], covariance[1:, 0])
    np.testing.assert_allclose(linear.LinearModel(X, 3).residuals(X, 3)[:, 0], X[:, 0] - predicted)


ODD = {
    "one cell": [[2.0]],
    "one row": [[1.0, 2, 3]],
    "one column": np.arange(30.0)[:, None],
    "constant": np.ones((30, 5)),
    "identity": np.eye(20),
    "one positive cell": np.eye(1, 100).reshape(20, 5),
    "exact rank one": np.outer(np.arange(1, 31), [0.5, 1.5, 4.25]),
    "two distinct rows": np.tile([[1.5, 0, 2], [0, 3, 2]], (10, 1)),
    "tiny values": tables.spectra()[0][:40, ::10] * 1e-80,
    "huge values": tables.spectra()[0][:40, ::10] * 1e80,
    "mostly missing": np.where(np.eye(24, 6) + np.eye(24, 6, -9), 2.0, np.nan),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "options", [{}, {"loss": "poisson"}, {"structure": "groups"}, {"weighting": "noise"}], ids=str
)
@pytest.mark.parametrize("k", [None, 3])
@pytest.mark.parametrize("name", ODD)
def test_odd_tables_give_finite_factors(name, k, options):
    X = np.array(ODD[name], dtype=float)
    fit = find(X, k, restarts=2, **options).fit
    assert (fit.F.shape[0], fit.G.shape[0]) == X.shape
    for array in (fit.F, fit.G):
        assert np.isfinite(array).all()
        assert (array >= 0).all()


def test_every_stage_can_be_cancelled():
    X, _ = tables.counts()
    stages = []
    discover(
        Observations(X),
        None,
        SolverOptions(method="auto"),
        on_progress=lambda progress: stages.append(progress.stage),
    )
    assert {"choosing", "testing"} < set(stages)

    def cancel(progress):
        if progress.stage == "testing":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        discover(Observations(X), None, SolverOptions(method="auto"), on_progress=cancel)
