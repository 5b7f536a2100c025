"""From X to its factors, under `method: "auto"`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from rulenmf.core.progress import OnProgress
from rulenmf.fitting.terms import NO_TERMS, Terms
from rulenmf.inference.stability import stability
from rulenmf.model import Fitted, Observations
from rulenmf.options import SolverOptions
from rulenmf.results.model import Choice, KScore
from rulenmf.selection.choosing import Chooser
from rulenmf.selection.kinds import Kind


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
    *,
    kind: Kind | None = None,
) -> tuple[int, list[KScore], Choice]:
    """The k that `auto` would choose, or the nearest of `candidates`; its curve; and the reason."""
    chooser = Chooser(data.X, options, data.units, on_progress, kind)
    chooser.structure(None)
    return *chooser.k(candidates), chooser.choices[-1]


def discover(
    data: Observations,
    k: int | None,
    options: SolverOptions,
    on_progress: OnProgress | None = None,
    *,
    terms: Terms = NO_TERMS,
    kind: Kind | None = None,
) -> Discovery:
    """Choose k if it is None, and each option that is left to `auto`; then fit.

    `kind` is that of the numbers, if X no longer shows it. `on_progress` may raise, to cancel the work.
    """
    chooser = Chooser(data.X, options, data.units, on_progress, kind)
    chooser.structure(k)
    k, curve = chooser.k() if k is None else (k, [])
    fitted = chooser.spec(k, terms).fit(data, on_progress=on_progress)
    fitted = fitted._replace(stability=stability(fitted.model, data, on_progress))
    ran = fitted.fit.options
    resolved = chooser.options.model_copy(update={"max_iter": ran.max_iter, "tol": ran.tol})
    fitted = fitted._replace(fit=replace(fitted.fit, options=resolved)).sorted_by_share()
    return Discovery(
        fitted, chooser.kind.has_depth and resolved.structure == "mixture", chooser.choices, curve
    )
