"""New rows onto the factors of a finished fit, a block at a time."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from rulenmf.core import measures
from rulenmf.core.arrays import Floats, Mask, Matrix
from rulenmf.errors import listed
from rulenmf.fitting import Guide
from rulenmf.limits import DEFAULT_LIMITS, Limits
from rulenmf.model import Observations
from rulenmf.model.attribution import AMOUNTS, Attribution
from rulenmf.pipeline.frozen import FrozenFit
from rulenmf.pipeline.new_rows import NewRows
from rulenmf.results.model import Result
from rulenmf.results.row_fit import RowFits, no_better_than_shuffled
from rulenmf.tables import Table
from rulenmf.tables.checks import row_name

_BYTES_PER_LOADING = 18  # in F, the shares and two masks


class Transformed(NamedTuple):
    """New rows on a fit's factors. `F`, `membership` and `shares` are rows × k."""

    F: Floats
    membership: Mask
    shares: Floats
    row_fit: Floats  # the cosine of each row and its fit
    unusual: Mask  # the rows that fit clearly worse than the fit's own did
    weight_lost: Floats  # by factor, with the absent columns
    row_ids: list[str] | None
    warnings: list[str]
    amounts: dict[str, Floats]  # with `fixed`: `amounts`, `amounts_low` and `amounts_high`


def transform(
    result: Result,
    arrays: Mapping[str, Floats],
    table: Table,
    others: Sequence[Table] = (),
    limits: Limits = DEFAULT_LIMITS,
) -> Transformed:
    """Prepare the rows as the job's were, and place them on its model, guided by the rules that apply."""
    rows = NewRows(FrozenFit.of(result, arrays), table, others, limits)
    return place(rows, *guide_for(rows))


def place(rows: NewRows, guide: Guide | None = None, warnings: Sequence[str] = ()) -> Transformed:
    """Without a `guide`, rows are placed by their values alone. `warnings` join the result's own."""
    fit, model, n_rows = rows.fit, rows.model, rows.table.n_rows
    needed = _BYTES_PER_LOADING * n_rows * fit.k
    rows.limits.check("max_memory_bytes", needed, "the transform's estimated memory in bytes")
    F, row_fit, unusual = np.empty((n_rows, fit.k)), np.empty(n_rows), np.empty(n_rows, np.bool_)
    attributed = []
    for span, X in rows.blocks("placing rows"):
        if isinstance(model, Attribution):
            attributed.append(model.attribute(X))
            F[span] = model.loadings(attributed[-1]["amounts"])
        else:
            own_guide = guide and guide.take(np.arange(span.start, span.stop))
            F[span] = model.place(Observations(X, guide=own_guide))
        fits = RowFits.of(X, F[span], model.G)
        row_fit[span], unusual[span] = fits.cosine, _unusual(rows, X, fits)
    return Transformed(
        F=F,
        membership=measures.membership(F),
        shares=measures.shares(F, fit.model.G),
        row_fit=row_fit,
        unusual=unusual,
        weight_lost=rows.weight_lost,
        row_ids=rows.table.row_ids,
        warnings=[*rows.warnings, *warnings, *_unusual_warning(rows, row_fit, unusual)],
        amounts={name: np.concatenate([each[name] for each in attributed]) for name in AMOUNTS if attributed},
    )


def guide_for(rows: NewRows) -> tuple[Guide | None, list[str]]:
    """A rule that cannot be applied leaves a row's target open, unless another puts the row in its factor."""
    if not rows.fit.solver.traits.guided:
        return None, []
    trees, failures = rows.read_rules()
    if not trees and not failures:
        why = "The fit was guided by a target of your own, which says nothing of new rows"
        return None, [f"{why}, so they were placed by their values alone."]
    target = rows.target_of(trees)
    if not failures:
        return Guide(target), rows.scope.warnings
    known = np.asarray(target[:, sorted({rule.factor or 0 for rule, _ in failures})].all(axis=1))
    warning = (
        f"{len(failures):,} of {len(trees) + len(failures):,} rules could not be applied "
        f"({listed([rule.name for rule, _ in failures], 3)}), so {np.count_nonzero(~known):,} of "
        f"{len(known):,} rows were placed by their values alone. {failures[0][1]}"
    )
    return Guide(target, known=known) if known.any() else None, [*rows.scope.warnings, warning]


def _unusual(rows: NewRows, X: Matrix, fits: RowFits) -> Mask:
    if rows.fit.training_fit is not None:
        return rows.fit.training_fit.unusual(fits)
    X = X[:, np.random.default_rng(0).permutation(X.shape[1])]
    X = np.ascontiguousarray(X) if isinstance(X, np.ndarray) else X.sorted_indices()
    shuffled = RowFits.of(X, rows.model.place(Observations(X), rough=True), rows.model.G)
    return no_better_than_shuffled(fits, shuffled, rows.fit.representation_error)


def _unusual_warning(rows: NewRows, row_fit: Floats, unusual: Mask) -> list[str]:
    if not unusual.any():
        return []
    found, training = np.flatnonzero(unusual), rows.fit.training_fit
    worst = found[np.argsort(row_fit[found], kind="stable")[:3]]
    examples = ", ".join(f"{row_name(int(at), rows.table.row_ids)} ({row_fit[at]:.2f})" for at in worst)
    standard = (
        "hardly better than their own values in shuffled order"
        if training is None
        else f"clearly worse than the original rows, 95% of which reached a cosine of {training.low:.2f}"
    )
    advice = " Check that the columns have the right names and units." * (2 * len(found) > len(unusual))
    return [
        f"{len(found):,} of {len(unusual):,} rows {'is' if len(found) == 1 else 'are'} unusual, and fitted "
        f"{standard}. The worst: {examples}. The factors do not describe such rows, so do not rely on their "
        f"shares.{advice}"
    ]
