"""The batches that `batch_column` names, checked."""

import numpy as np

from rulenmf.core.batches import NO_BATCH, Batches
from rulenmf.errors import InputError, listed, quoted
from rulenmf.rules import Scope
from rulenmf.rules.labels import classes_of

FEW_ROWS = 3


def batches_in(scope: Scope, column: str) -> Batches:
    """Those that have rows. The rows that have no value make one batch."""
    values, codes = classes_of(column, scope)
    names = [*values, NO_BATCH]
    present, codes = np.unique(np.where(codes < 0, len(values), codes), return_inverse=True)
    return Batches([names[at] for at in present], codes)


def check_batches(scope: Scope, column: str | None) -> list[str]:
    """Raises an InputError if the column cannot be naming batches. Returns warnings."""
    if column is None:
        return []
    batches = batches_in(scope, column)
    sizes = batches.sizes
    if batches.names == [NO_BATCH]:
        raise InputError.at("batch_column", f"column {quoted(column)} has no value in any row.")
    if 2 * (alone := np.count_nonzero(sizes == 1)) > scope.n_rows:
        fault = (
            f"in column {quoted(column)}, {alone:,} of the {scope.n_rows:,} rows have a value of their own."
        )
        advice = "A batch needs several rows. To allow for a number in the tests, name it in `adjust`."
        raise InputError.at("batch_column", f"{fault} {advice}", "not_batches")
    warnings = []
    if len(sizes) == 1:
        warnings.append(f"All rows have the same {quoted(column)}, so there is no batch effect to allow for.")
    if batches.names[-1] == NO_BATCH:
        warnings.append(f"Rows with no {quoted(column)} were taken as one batch: {sizes[-1]:,} of them.")
    if small := [name for name, size in zip(batches.names, sizes, strict=True) if size < FEW_ROWS]:
        warnings.append(
            f"These batches have under {FEW_ROWS} rows: {listed(small)}. Their effects can hardly be told "
            "from what is particular to those rows, so their shares are less certain."
        )
    return warnings
