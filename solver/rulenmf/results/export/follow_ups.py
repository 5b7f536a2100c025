"""New rows, validations and comparisons as labelled tables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rulenmf.results.comparison import Comparison
from rulenmf.results.export.frames import array_frame
from rulenmf.results.validation import Validation


def rows_frame(arrays: Mapping[str, NDArray[Any]], row_ids: Sequence[str] | None) -> pd.DataFrame:
    """A row for each new row: its `shares`, its `row_fit`, and whether it is `unusual`."""
    frame = array_frame("shares", arrays["shares"], row_ids, [])
    return frame.assign(row_fit=arrays["row_fit"], unusual=arrays["unusual"].astype(np.int8))


def validation_frame(validation: Validation) -> pd.DataFrame:
    """A row for each factor."""
    rows = [
        factor.model_dump(exclude={"index", "associations", "replication"})
        | {
            "markers": " | ".join(factor.markers),
            "associations_tried": sum(each.repeats is not None for each in factor.associations),
            "associations_repeated": sum(bool(each.repeats) for each in factor.associations),
        }
        for factor in validation.factors
    ]
    return pd.DataFrame(rows).rename_axis("factor")


def comparison_frame(comparison: Comparison) -> pd.DataFrame:
    """A row for each pair of an earlier and a later factor, and for each factor that has no partner."""
    rows = [
        {"status": change.status, "similarity": change.similarity, "rule_change": change.rule_change}
        | {
            f"{side}_{column}": getattr(factor, field, None)
            for side, factor in (("earlier", earlier), ("later", later))
            for column, field in (("factor", "index"), ("name", "name"), ("rule", "description"))
        }
        for change in comparison.changes
        for earlier in change.earlier or [None]  # type: ignore[list-item]
        for later in change.later or [None]  # type: ignore[list-item]
    ]
    return pd.DataFrame(rows).astype({"earlier_factor": "Int64", "later_factor": "Int64"}).set_index("status")
