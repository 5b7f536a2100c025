"""The batches of new rows, for a fit that allowed for batches."""

from collections.abc import Callable

import numpy as np

from rulenmf.core.arrays import Floats, Indices, Mask, Matrix
from rulenmf.core.batches import Batches
from rulenmf.core.stored import row_entries
from rulenmf.errors import listed, quoted
from rulenmf.model.batch_effects import BatchEffects
from rulenmf.pipeline.batch_column import batches_in
from rulenmf.rules import Scope

_SAMPLE_ENTRIES, _MIN_ROWS = 5_000_000, 50  # in all, and for each batch
_SUSPECT = 3  # times the log fold change of the fit's most extreme batch, or of 1.25


class NewBatches:
    """Rows that do not say their batch are taken as one new batch. `present` are the fit's columns here."""

    def __init__(self, scope: Scope, column: str | None, effects: BatchEffects, present: Mask) -> None:
        self.warnings: list[str] = []
        if column is not None and column in scope:
            self.batches = batches_in(scope, column)
        else:
            self.batches = Batches(["the new rows"], np.zeros(scope.n_rows, np.intp))
            lacking = "" if column is None else f" have no column {quoted(column)}, so they"
            self.warnings.append(f"The new rows{lacking} were taken as one new batch.")
        self.effects = effects.on_columns(present)
        self._sample_rows = _SAMPLE_ENTRIES / max(row_entries(scope.main.numbers).mean(), 1)

    def estimate(self, read: Callable[[Indices], Matrix], G: Floats, *, all_new: bool) -> None:
        """The effects of the batches that the fit has not seen, from a sample of rows that `read` gives."""
        most = max(_MIN_ROWS, int(self._sample_rows / len(self.batches.names)))
        rows = np.sort(np.concatenate([own[:: len(own) // most + 1] for own in self.batches.rows()]))
        limit = _SUSPECT * max(_log_fold_changes(self.effects, G).max(), np.log(1.25))
        self.effects = self.effects.for_rows(read(rows), self.batches.take(rows), G, all_new=all_new)
        # An effect can absorb a fault that all rows share, which the rows' fit would then not show.
        if suspect := [
            self.batches.names[at] for at in np.flatnonzero(_log_fold_changes(self.effects, G) > limit)
        ]:
            self.warnings.append(
                f"These batches differ far more from the fit's than those do from each other: "
                f"{listed(suspect)}. That was allowed for as a batch effect, but check that the columns have "
                "the right names."
            )

    def corrected(self, X: Matrix, rows: slice | Indices) -> Matrix:
        """These rows, with their batches' effects divided out."""
        return self.effects.corrected(X, self.batches.take(rows))


def _log_fold_changes(effects: BatchEffects, G: Floats) -> Floats:
    """By batch, how far it moves a typical unit of the table's total, beyond changing its overall size."""
    logs, weights = np.log(np.maximum(effects.multipliers, 1e-6)), G.sum(axis=1) / G.sum()
    return np.asarray(np.abs(logs - (logs @ weights)[:, None]) @ weights)
