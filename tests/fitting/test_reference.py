"""Against the authors' program, the paper's figures and long runs of its updates."""

import numpy as np
import pytest

from benchmarks import cases
from rulenmf.core.measures import membership
from rulenmf.fitting import Guide, factorize
from rulenmf.options import SolverOptions

pytestmark = pytest.mark.usefixtures("reference")


def fit_case(name, F_init=None, G_init=None, **options):
    case = cases.reference_case(name)
    guide = Guide(case.target, case.cover)
    return factorize(case.X, case.k, SolverOptions(**options), guide, F_init=F_init, G_init=G_init)


@pytest.mark.parametrize("method", ["plain", "dir", "ind", "comb"])
def test_mu_gives_the_authors_factors(reference, method):
    golden = np.load(reference / "golden" / "wine.npz")
    lam = float(golden[f"{method}_lambda"])
    fit = fit_case("wine", golden["F0"], golden["G0"], method=method, optimizer="mu", lam=lam, max_iter=100)
    for ours, theirs in ((fit.F, golden[f"{method}_F"]), (fit.G, golden[f"{method}_G"])):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-6 * theirs.max())


def test_plain_is_at_or_below_the_papers_figures():
    for case, figure in cases.plain_figures():
        assert factorize(case.X, case.k, SolverOptions(method="plain")).representation_error <= figure


@pytest.mark.parametrize("name", cases.NAMES)
@pytest.mark.parametrize("method", ["dir", "ind"])
def test_auto_matches_ten_thousand_updates(name, method):
    reference = cases.reference_case(name).reference[method]
    fit = fit_case(name, method=method, lam=reference["lambda"])
    assert fit.converged
    assert fit.objective <= 1.02 * reference["objective"]


@pytest.mark.parametrize("name", cases.NAMES)
def test_exact_is_exact_and_fits_well(name):
    case, fit = cases.reference_case(name), fit_case(name, method="exact")
    np.testing.assert_array_equal(membership(fit.F), case.target)
    assert fit.representation_error <= 1.02 * case.reference["exact"]["representation_error"]
