"""From X to its factors, under `method: "auto"`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rulenmf.core import measures
from rulenmf.core.arrays import Floats, Indices, Mask, Matrix
from rulenmf.core.progress import OnProgress
from rulenmf.discovery import groups
from rulenmf.discovery.choosing import Chooser
from rulenmf.discovery.model import Model, fit_mixture, in_order, plain
from rulenmf.discovery.sampling import weighted
from rulenmf.discovery.stages import checker
from rulenmf.fitting import Fit, loss_of
from rulenmf.options import SolverOptions
from rulenmf.results.model import Choice, KScore

STABLE, CLEARLY_MORE_STABLE = 0.8, 0.1


@dataclass(frozen=True, eq=False)
class Discovery:
    """`fit` covers every column of X, and its factors come in order of their mean share."""

    fit: Fit
    model: Model
    column_weights: Floats  # 0 for a column that the factors were not fitted on
    stability: Floats  # by factor; NaN if it cannot be measured
    has_depth: bool  # whether a row's total is an amount that rules should not depend on
    choices: list[Choice]
    k_curve: list[KScore]


def choose_k(
    X: Matrix,
    options: SolverOptions,
    candidates: Sequence[int] | None = None,
    on_progress: OnProgress | None = None,
    units: Indices | None = None,
) -> tuple[int, list[KScore], Choice]:
    """The k that `auto` would choose for X, or the nearest of `candidates`; its curve; and the reason."""
    chooser = Chooser(X, options, units, on_progress)
    chooser.structure(None)
    return *chooser.k(candidates), chooser.choices[-1]


def discover(
    X: Matrix,
    k: int | None,
    options: SolverOptions,
    units: Indices | None = None,
    on_progress: OnProgress | None = None,
    *,
    guessed_units: Indices | None = None,
) -> Discovery:
    """Fit X (NaN for missing), choosing k if it is None, and each option that is left to `auto`.

    `units` gives rows that belong together one code. `guessed_units` stand in for them in the choices alone.
    `on_progress` may raise, which cancels the work.
    """
    chooser = Chooser(X, options, guessed_units if units is None else units, on_progress)
    chooser.structure(k)
    k, curve = chooser.k() if k is None else (k, [])
    chooser.effort(k)
    used = np.isin(np.arange(X.shape[1]), chooser.columns)
    cells = weighted(X, used)
    fit, model = _fit(cells, k, chooser, *chooser.weights(k), on_progress)
    stability = model.stability(units)

    # Weights lift faint columns. With few rows, that can bury the factors in those columns' noise.
    few_rows = cells.shape[0] < cells.shape[1]
    if options.weighting == "auto" and model.excess and few_rows and stability.mean() < STABLE:
        unweighted = _fit(cells, k, chooser, np.ones(len(model.columns)), 0, on_progress)
        if (better := unweighted[1].stability(units)).mean() > stability.mean() + CLEARLY_MORE_STABLE:
            (fit, model), stability = unweighted, better
            chooser.drop_weights()

    resolved = chooser.options.model_copy(update={"max_iter": fit.options.max_iter, "tol": fit.options.tol})
    fit = _on_all_columns(X, replace(fit, options=resolved), used)
    column_weights = np.zeros((X.shape[1], *model.weights.shape[1:]))
    column_weights[used] = model.weights
    has_depth = chooser.kind.has_depth and resolved.structure == "mixture"
    return arranged(Discovery(fit, model, column_weights, stability, has_depth, chooser.choices, curve))


def arranged(found: Discovery) -> Discovery:
    """With the factors in order of their mean share, and those of a mixture on one scale."""
    F, G, model = found.fit.F, found.fit.G, found.model
    order = np.argsort(-measures.shares(F, G).mean(axis=0), kind="stable")
    F, G = F.take(order, axis=1), G.take(order, axis=1)
    if found.fit.options.structure != "groups":
        # Each column of G becomes a row of average total that is made of that factor alone.
        totals = np.maximum(G.sum(axis=0), 1e-300)
        scales = F.mean(axis=0) @ totals / totals
        F /= scales
        G *= scales
    return replace(
        found,
        fit=replace(found.fit, F=F, G=G),
        model=replace(model, G=G[model.columns], weights=in_order(model.weights, order)),
        column_weights=in_order(found.column_weights, order),
        stability=found.stability[order],
    )


def _fit(
    cells: Matrix, k: int, chooser: Chooser, weights: Floats, excess: float, on_progress: OnProgress | None
) -> tuple[Fit, Model]:
    """On the informative columns alone."""
    options = chooser.options
    if options.structure == "groups":
        fit, weights = _fit_groups(cells, chooser.cells, k, options, on_progress)
    else:
        fit = fit_mixture(weighted(cells, weights), k, plain(options), excess, on_progress)
        fit = replace(fit, G=fit.G / weights[:, None])
    return fit, Model(cells, chooser.columns, weights, fit.G, options, excess, on_progress)


def _fit_groups(
    cells: Matrix, sample: Floats, k: int, options: SolverOptions, on_progress: OnProgress | None
) -> tuple[Fit, Floats]:
    """The objective is the squared error of k-means, on standardised columns."""
    weigh, check = options.weighting != "none", checker("fitting", on_progress)
    found = groups.find_groups(sample, k, weigh, options.restarts or 1, options.seed, check)
    objective = min(found.start_errors)
    fit = Fit(
        F=groups.chances(cells, found.means, found.weights),
        G=found.means,
        objective=objective,
        representation_error=0,
        missing_cells=0,
        iterations=groups.REFINING_ROUNDS,
        converged=True,
        history=[(groups.REFINING_ROUNDS, objective)],
        options=options,
        restart_objectives=found.start_errors,
        warnings=[],
    )
    return fit, found.weights


def _on_all_columns(X: Matrix, fit: Fit, used: Mask) -> Fit:
    """With G for the other columns too, and the figures that speak of all of X."""
    F, in_groups = fit.F, fit.options.structure == "groups"
    G = np.zeros((X.shape[1], F.shape[1]))
    G[used] = fit.G
    rest = weighted(X, ~used)
    if (rest > 0).sum():
        G[~used] = groups.group_means(rest, F) if in_groups else loss_of(fit.options).refit_G(rest, F)
    missing = np.count_nonzero(np.isnan(X if isinstance(X, np.ndarray) else X.data))
    error = measures.representation_error(X, F, G)
    return replace(fit, G=G, representation_error=error, missing_cells=int(missing))
