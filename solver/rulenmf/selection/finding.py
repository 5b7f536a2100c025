"""From X to its factors, under `method: "auto"`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rulenmf.core.arrays import Indices
from rulenmf.core.progress import OnProgress
from rulenmf.fitting.terms import NO_TERMS, Terms
from rulenmf.inference.stability import stability
from rulenmf.model import Fitted, Observations, Spec
from rulenmf.options import SolverOptions
from rulenmf.results.model import Choice, KScore
from rulenmf.selection.choosing import Chooser

STABLE, CLEARLY_MORE_STABLE = 0.8, 0.1


class Discovery(NamedTuple):
    """Factors in order of their mean share, with the choices that led to them."""

    fitted: Fitted
    has_depth: bool  # whether a row's total is an amount that rules should not depend on
    choices: list[Choice]
    k_curve: list[KScore]


def choose_k(
    data: Observations,
    options: SolverOptions,
    candidates: Sequence[int] | None = None,
    on_progress: OnProgress | None = None,
) -> tuple[int, list[KScore], Choice]:
    """The k that `auto` would choose, or the nearest of `candidates`; its curve; and the reason."""
    chooser = Chooser(data.X, options, data.units, on_progress)
    chooser.structure(None)
    return *chooser.k(candidates), chooser.choices[-1]


def discover(
    data: Observations,
    k: int | None,
    options: SolverOptions,
    on_progress: OnProgress | None = None,
    *,
    terms: Terms = NO_TERMS,
    guessed_units: Indices | None = None,
) -> Discovery:
    """Choose k if it is None, and each option that is left to `auto`; then fit.

    `guessed_units` stand in for the units in the choices alone. `on_progress` may raise, to cancel the work.
    """
    chooser = Chooser(data.X, options, guessed_units if data.units is None else data.units, on_progress)
    chooser.structure(k)
    k, curve = chooser.k() if k is None else (k, [])
    spec = chooser.spec(k, terms)

    def fit(spec: Spec) -> tuple[Fitted, float]:
        fitted = spec.fit(data, on_progress=on_progress)
        by_factor = stability(fitted.model, data, on_progress)
        return fitted._replace(stability=by_factor), float(by_factor.mean())

    fitted, stable = fit(spec)
    # Weights lift faint columns. With few rows, that can bury the factors in those columns' noise.
    few_rows = data.X.shape[0] < len(chooser.columns)
    if options.weighting == "auto" and spec.excess and few_rows and stable < STABLE:
        unweighted, better = fit(replace(spec, weights=fitted.model.used.astype(np.float64), excess=0.0))
        if better > stable + CLEARLY_MORE_STABLE:
            fitted = unweighted
            chooser.drop_weights()

    ran = fitted.fit.options
    resolved = chooser.options.model_copy(update={"max_iter": ran.max_iter, "tol": ran.tol})
    fitted = fitted._replace(fit=replace(fitted.fit, options=resolved)).sorted_by_share()
    return Discovery(
        fitted, chooser.kind.has_depth and resolved.structure == "mixture", chooser.choices, curve
    )
