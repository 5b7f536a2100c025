"""A job in blocks, against the same job in memory and against plain formulas on all rows."""

import re

import numpy as np
import pytest
from scipy import sparse
from scipy.special import kl_div

from rulenmf.core import checkpoints, journal
from rulenmf.errors import InputError, LimitError
from rulenmf.limits import Limits
from rulenmf.options import Task
from rulenmf.pipeline.dry_run import dry_run
from rulenmf.pipeline.large.sampling import check_large
from rulenmf.pipeline.large.sizes import fits_in_blocks
from rulenmf.pipeline.transform import transform
from rulenmf.rules import Scope, resolve_rules
from rulenmf.tables import as_table
from tests.large.tables import COLUMNS, ROWS, RULES, SMALL, K, in_blocks, in_memory, score
from tests.pipeline.test_resuming import MemoryStore


def with_gaps(X):
    dense = X.toarray().astype(float)
    dense[np.random.default_rng(1).random(dense.shape) < 0.05] = np.nan
    return dense


def naive_loss(X, analysis):
    X, fitted = X if isinstance(X, np.ndarray) else X.toarray(), analysis.arrays["F"] @ analysis.arrays["G"].T
    if analysis.result.solver.loss == "poisson":
        return 2 * np.nansum(kl_div(X, fitted))
    return np.nansum((X - fitted) ** 2)


@pytest.mark.parametrize("loss", ["squared", "poisson"])
@pytest.mark.parametrize(
    ("method", "gaps"), [("plain", False), ("plain", True), ("dir", False), ("exact", False)]
)
def test_blocks_reach_the_objective_of_a_fit_in_memory(table, method, loss, gaps):
    X, sheet, _ = table
    X = with_gaps(X) if gaps else X
    limits = Limits(max_memory_bytes=25_000_000) if gaps else SMALL
    task = {"k": K, "solver": {"method": method, "loss": loss}, "rules": None if method == "plain" else RULES}
    found = in_blocks(X, sheet, limits, **task)
    task["solver"]["lambda"] = found.result.solver.lam
    whole = in_memory(X, sheet, **task)

    assert found.result.blocks.count >= 8
    assert found.result.blocks.sample_rows < ROWS / 3
    assert found.result.metrics.objective <= 1.001 * whole.result.metrics.objective
    if method != "dir":
        assert found.result.metrics.objective == pytest.approx(naive_loss(X, found), rel=1e-4)
    if method == "exact":
        np.testing.assert_array_equal(found.arrays["membership"], found.arrays["target"])
    dense = X if gaps else X.toarray()
    error = np.sqrt(np.nansum((dense - found.arrays["F"] @ found.arrays["G"].T) ** 2) / np.nansum(dense**2))
    assert found.result.metrics.representation_error == pytest.approx(100 * error)
    assert found.result.metrics.missing_cells == np.isnan(dense).sum()


def test_the_penalty_of_dir_is_counted_on_all_rows(table):
    X, sheet, _ = table
    found = in_blocks(X, sheet, k=K, rules=RULES, solver={"c": 0.01})
    lam = 0.01 * np.linalg.norm(X.data)
    assert found.result.solver.lam == pytest.approx(lam)
    penalty = lam * ((found.arrays["F"] - found.arrays["target"]) ** 2).sum()
    assert found.result.metrics.objective == pytest.approx(naive_loss(X, found) + penalty)


def test_auto_finds_the_factors_and_their_rules(table):
    X, sheet, true = table
    found = in_blocks(X, sheet)
    result = found.result
    assert (result.k, result.n_rows) == (K, ROWS)
    assert score(true, found) > score(true, in_memory(X, sheet, k=K)) - 0.002
    assert {factor.verdict for factor in result.factors} == {"supported"}
    planted_rows = {tuple(sheet.eval(rule)) for rule in RULES}
    assert sum(tuple(rows) in planted_rows for rows in found.arrays["target"].T) >= 3
    assert [rule.support for rule in result.rules] == found.arrays["target"].sum(axis=0).tolist()
    means = [factor.mean_share for factor in result.factors]
    assert means == sorted(means, reverse=True)
    again = transform(result, found.arrays, as_table(X[:50])).F
    np.testing.assert_allclose(again, found.arrays["F"][:50], atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("task", [{}, {"solver": "dir"}], ids=["learned", "mined"])
def test_rules_on_the_matrix_are_applied_to_every_row(table, task):
    X = table[0]
    found = in_blocks(X, k=K, **task)
    scope = Scope(as_table(X))
    described = resolve_rules([factor.description for factor in found.result.factors], scope).cover
    np.testing.assert_array_equal(described, found.arrays["target"])
    supports = resolve_rules([rule.expression for rule in found.result.rules], scope).supports
    assert [rule.support for rule in found.result.rules] == supports.tolist()
    plotted, dense = found.result.variable_sample, X.toarray()
    name, values = next(iter(plotted.values.items()))
    cells = dense[plotted.rows, int(re.search(r"\d+", name)[0])]
    np.testing.assert_allclose(values, cells / dense[plotted.rows].sum(axis=1) if "share" in name else cells)


@pytest.mark.slow
def test_columns_outside_the_fit_get_their_G_from_all_rows(table):
    X, _, true = table
    found = in_blocks(X, k=K, solver={"informative_columns": 60})
    others = [name not in found.result.column_weights for name in found.columns]
    F, G, dense = found.arrays["F"], found.arrays["G"][others], X.toarray()[:, others]
    best = G + 1e-3
    for _ in range(300):
        best *= (dense / (F @ best.T + 1e-30)).T @ F / F.sum(axis=0)
    assert sum(others) == COLUMNS - 60
    assert np.abs(G - best).sum() < 0.03 * best.sum()
    assert score(true, found) > 0.97


@pytest.mark.slow
def test_nothing_is_found_in_noise(table):
    rng = np.random.default_rng(0)
    X = sparse.csr_array(rng.poisson(rng.lognormal(-1.5, 1, 60), (ROWS, 60)))
    assert in_blocks(X, table[1]).result.k == 1
    assert not in_blocks(X, table[1], k=3).arrays["target"].any()


@pytest.mark.slow
def test_groups_and_spectra_are_served_too():
    rng = np.random.default_rng(0)
    group = np.sort(rng.integers(3, size=ROWS))
    measurements = np.exp(0.2 * (3 * rng.normal(size=(3, 12))[group] + rng.normal(size=(ROWS, 12))))
    found = in_blocks(
        measurements * 10 ** rng.uniform(0, 3, 12), limits=Limits(max_memory_bytes=6_000_000), k=3
    )
    assert found.result.solver.structure == "groups"
    assert score(np.eye(3)[group], found) > 0.99

    true, axis = rng.dirichlet(np.ones(3), ROWS), np.linspace(0, 1, 60)
    peaks = np.exp(-(((axis - np.array([[0.3], [0.5], [0.7]])) / 0.15) ** 2)) + 0.2
    spectra = (true * rng.lognormal(0, 0.3, (ROWS, 1)) @ peaks + rng.normal(0, 0.02, (ROWS, 60))).clip(0)
    found = in_blocks(spectra, k=3)
    assert (found.result.solver.structure, found.result.solver.loss) == ("mixture", "squared")
    assert score(true, found) > 0.99


def test_a_rule_of_three_rows_and_a_target_keep_their_factors(table):
    X, sheet, _ = table
    rare = {"rows": [5, 7_000, 11_999], "name": "rare"}
    found = in_blocks(X, sheet, k=5, rules=[*RULES, rare], solver="exact")
    factor = found.result.rules[-1].factor
    assert np.flatnonzero(found.arrays["membership"][:, factor]).tolist() == rare["rows"]

    clusters = sheet.site.map("ABC".index).tolist()
    found = in_blocks(X, target=clusters, solver="exact")
    assert found.arrays["F"].argmax(axis=1).tolist() == clusters


@pytest.mark.parametrize("stored", [np.array, sparse.csr_array])
def test_one_negative_cell_in_a_late_block_is_found(table, stored):
    X = table[0].toarray()[:, :40].astype(float)
    X[11_003, 7], X[4_000, 7] = -3, -1
    with pytest.raises(InputError, match=r"'x7' is -1 in row 4001, but"):
        in_blocks(stored(np.where(X == -3, 0, X)), k=2, solver="plain")
    found = in_blocks(stored(X), k=2, solver="plain", matrix={"negatives": "shift"})
    assert found.result.preparation.shifts == {"x7": 3}


def test_warnings_speak_of_all_rows(table):
    X = table[0].toarray()[:, :30] + np.eye(30)[0]
    X[:, 3], X[:, 4], X[:, 5] = 0, 0, np.nan
    X[9_999, 4], X[77, 5], X[[10_001, 10_002]] = 2, 1, 0
    found = in_blocks(X, k=2, solver={"method": "plain", "loss": "poisson"})
    assert set(found.result.warnings) == set(in_memory(X, k=2, solver="plain").result.warnings)
    assert len(found.columns) == 30
    assert found.arrays["G"][4].any()


def test_the_input_hash_covers_rows_outside_the_sample(table):
    X, hashes = table[0].astype(float), set()
    for at in (0, 1_000, 2_000, 3_000):
        X.data[at] += 1
        hashes.add(in_blocks(X, k=1, solver="plain").result.provenance.input_hash)
    assert len(hashes) == 4


@pytest.mark.slow
def test_passes_resume_where_they_were_and_give_the_same_result(table, monkeypatch):
    task, kept, seen = {"k": K, "solver": {"loss": "poisson", "max_iter": 9, "tol": 0}}, MemoryStore(), []
    monkeypatch.setattr(journal, "SHARE", 1e9)

    def stop_in_pass_7(progress):
        if progress.stage.startswith("fitting all rows") and progress.iteration == 7:
            raise KeyboardInterrupt

    with checkpoints.saving_to(journal.Journal(kept, 0)), pytest.raises(KeyboardInterrupt):
        in_blocks(table[0], how={"on_progress": stop_in_pass_7}, **task)
    with checkpoints.saving_to(journal.Journal(kept, 0)):
        resumed = in_blocks(table[0], how={"on_progress": seen.append}, **task)

    assert {each.iteration for each in seen if each.stage.startswith("fitting all rows")} == {7, 8, 9}
    undisturbed = in_blocks(table[0], **task)
    for name in ("F", "G"):
        np.testing.assert_array_equal(resumed.arrays[name], undisturbed.arrays[name])
    assert resumed.result.history == undisturbed.result.history
    assert any("stopped at max_iter" in warning for warning in resumed.result.warnings)


def test_which_jobs_go_to_blocks(table):
    tall, roomy = as_table(table[0]), Limits()

    def chosen(limits, has_cluster=False, **solver):
        return fits_in_blocks(Task(k=K, solver=solver), tall, limits, has_cluster=has_cluster)

    assert not chosen(roomy)
    assert chosen(SMALL)
    assert chosen(roomy, has_cluster=True, method="exact")
    assert not chosen(roomy, has_cluster=True, method="ind")
    assert not chosen(roomy, has_cluster=True, optimizer="hals")
    with pytest.raises(LimitError, match=r"RULENMF_MAX_MEMORY_BYTES.*plain, dir, exact, auto"):
        chosen(SMALL, method="ind")


def test_a_large_job_is_checked_before_it_runs(table):
    X, others = as_table(table[0]), [as_table(table[1])]
    problem = check_large(Task(k=K, rules=[*RULES, "share(x3) > 0.02 and site != 'B'"]), X, others, SMALL)
    dense = table[0].toarray()
    expected = [
        *(table[1].eval(rule).sum() for rule in RULES),
        ((dense[:, 3] / dense.sum(axis=1) > 0.02) & (table[1].site != "B")).sum(),
    ]
    shown = dry_run(problem)
    assert (shown.n_rows, [rule.support for rule in shown.rules]) == (ROWS, expected)
    assert "fitted in blocks" in shown.warnings[-1]
    with pytest.raises(InputError, match="no column 'agee'"):
        check_large(Task(k=1, rules=["agee > 3"]), X, others, SMALL)
    with pytest.raises(LimitError, match="at k = 30"):
        check_large(Task(k=30), X, others, SMALL)
