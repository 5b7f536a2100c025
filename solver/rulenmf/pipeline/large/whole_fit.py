"""From the fit of a sample to the fit of all rows."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rulenmf.core.arrays import Floats, Indices, Mask, Matrix
from rulenmf.fitting import Fit
from rulenmf.fitting.blocks.executors import Executor
from rulenmf.fitting.blocks.passes import Block, Passes, descend_in_blocks
from rulenmf.fitting.fitter import thinned, unfinished_warning
from rulenmf.fitting.interface import BlockSums
from rulenmf.model import Fitted, Mixture, Spec, blocks
from rulenmf.pipeline.large.reading import Reader
from rulenmf.preprocessing.statistics import Statistics, column_extremes
from rulenmf.results.markers import ColumnSums, column_sums


class Measured(NamedTuple):
    """A fit with its figures on all of X."""

    fit: Fit
    noise: Floats
    statistics: Statistics


class WholeFitter:
    """`reader` gives blocks of X itself."""

    def __init__(self, reader: Reader, executor: Executor) -> None:
        self._reader, self._executor = reader, executor

    def extended(self, fitted: Fitted, sample: Matrix, target: Mask | None) -> Fitted:
        """`target` covers all rows. Only a mixture gains from passes: other models just place the rows."""
        model, fit, stability = fitted
        spec, ratio = model.spec, self._reader.table.n_rows / len(fit.F)
        target = target if spec.solver.traits.guided else None
        passes = Passes(model.G, [ratio * fit.objective], converged=True)
        if isinstance(model, Mixture):
            passes = self._descend(spec, blocks.start_of_passes(fitted, sample), target)
            model = blocks.after_passes(model, passes.G)
        F, sums = self._placed(partial(blocks.placed, model), target)
        objective = sums.objective if spec.weights is None else passes.objectives[-1]
        model = blocks.with_other_columns(model, sums)
        if fit.options.traits.plain:  # as after a fit in memory
            peak = F.max() or 1.0
            F /= peak
            model = replace(model, G=model.G * peak)
        return Fitted(model, _continued(fit, F, model.G, passes, objective), stability)

    def _descend(self, spec: Spec, start: Floats, target: Mask | None) -> Passes:
        over_blocks = self._executor.hold(self._reader.tasks(partial(blocks.block_of, spec), target))

        def one_pass(task: Callable[[Block], BlockSums], objectives: list[float]) -> Iterable[BlockSums]:
            last = objectives[-1] if objectives else None
            return over_blocks(task, self._reader.reporter("fitting all rows", len(objectives) + 1, last))

        return descend_in_blocks(one_pass, start, spec.solver, spec.terms.on_columns(spec.weights))

    def _placed(
        self, task: Callable[..., tuple[Floats, BlockSums]], *by_row: Mask | None
    ) -> tuple[Floats, BlockSums]:
        results = zip(self._reader.spans, self._reader.map("placing rows", task, *by_row), strict=True)
        span, (first, total) = next(results)
        F = np.empty((self._reader.table.n_rows, first.shape[1]))
        F[span] = first
        for span, (own, sums) in results:
            F[span], total = own, total.plus(sums)
        return F, total

    def measured(self, fit: Fit) -> Measured:
        """One more pass, since the errors need the final G."""
        sums, highest, filled = ColumnSums(*np.zeros((3, len(fit.G)))), np.zeros(len(fit.G)), []
        for own, peaks, has_values in self._reader.map("measuring", partial(_measured, fit.G), fit.F):
            sums, highest = ColumnSums(*map(np.add, sums, own)), np.fmax(highest, peaks)
            filled.append(has_values)
        squares, missing = sums.squares.sum(), int(len(fit.F) * len(fit.G) - sums.counts.sum())
        empty_rows: Indices = np.flatnonzero(~np.concatenate(filled))
        rms = np.sqrt(sums.squares / sums.counts.clip(1))
        error = 100 * float(np.sqrt(sums.errors.sum() / squares))
        return Measured(
            replace(fit, representation_error=error, missing_cells=missing),
            sums.noise,
            Statistics(highest, rms, sums.squares / squares, empty_rows, missing),
        )


def _measured(G: Floats, X: Matrix, F: Floats) -> tuple[ColumnSums, Floats, Mask]:
    return column_sums(X, F, G), column_extremes(X, np.fmax), (X > 0).sum(axis=1) > 0


def _continued(sample: Fit, F: Floats, G: Floats, passes: Passes, objective: float) -> Fit:
    """An iteration is a pass. The starts were compared on the sample, so their objectives are scaled up."""
    objectives = [max(each, objective) for each in passes.objectives[:-1]] + [objective]
    ratio = objective / max(min(sample.restart_objectives), 1e-300)
    return replace(
        sample,
        F=F,
        G=G,
        objective=objective,
        iterations=len(objectives),
        converged=passes.converged,
        history=thinned(np.array(objectives), objective, 0.0),
        restart_objectives=[ratio * each for each in sample.restart_objectives],
        warnings=sample.warnings
        if passes.converged
        else [*sample.warnings, unfinished_warning(sample.options)],
    )
