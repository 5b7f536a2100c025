"""The parts of a result as labelled tables, from which every format is written."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rulenmf.results.known_words import name_of, names_or_numbers, significant_sets
from rulenmf.results.model import COLUMN_ARRAYS, FACTOR_MEASURES, Association, GeneSetHit, Result, Rule

# Programs may read factors.csv by position, so new columns follow those of release 0.1.0.
_FIRST_COLUMNS = (
    "description", "label", "size", "described", "correspondence", "precision", "recall", "evidence", "rules",
    "top_attributes", "best_fit", "best_fit_correspondence", "verdict", "described_by", "markers",
)  # fmt: skip
_MARKERS_IN_A_CELL = 10


def factor_name(index: int) -> str:
    """What a factor is called in every file."""
    return f"factor_{index}"


def array_headers(name: str, width: int, result: Result | None) -> list[str]:
    """Factors go by their numbers, but the amounts of a `result` by their names."""
    if name == "row_fit":
        return [name]
    if result is not None and name == "batch_effects":
        return [batch.name for batch in result.batches]
    if result is not None and name.startswith("amounts"):
        return names_or_numbers(result.factors)
    return list(map(factor_name, range(width)))


def array_frame(
    name: str,
    array: NDArray[Any],
    row_ids: Sequence[str] | None,
    columns: Sequence[str],
    first: int = 0,
    result: Result | None = None,
) -> pd.DataFrame:
    """One of a result's arrays, labelled. Rows without ids count from `first`; flags become 0 and 1."""
    if name in COLUMN_ARRAYS:
        index = pd.Index(columns, name="attribute")
    else:
        index = (
            pd.RangeIndex(first, first + len(array), name="row")
            if row_ids is None
            else pd.Index(row_ids, name="id")
        )
    values = array.view(np.int8) if array.dtype == np.bool_ else array
    return pd.DataFrame(values, index, array_headers(name, array.shape[1], result), copy=False)


def factors_frame(result: Result) -> pd.DataFrame:
    """A row for each factor, with every measure. Lists of names are joined by ` | `."""
    rows = [
        {name: getattr(factor, name, None) for name in (*_FIRST_COLUMNS, *FACTOR_MEASURES)}
        | {
            "rules": " | ".join(factor.rules),
            "top_attributes": " | ".join(attribute.name for attribute in factor.top_attributes),
            "best_fit": factor.best_fit and factor.best_fit.description,
            "best_fit_correspondence": factor.best_fit and factor.best_fit.correspondence,
            "markers": " | ".join(each.symbol or each.name for each in factor.markers[:_MARKERS_IN_A_CELL]),
            "alternatives": " | ".join(each.description for each in factor.alternatives),
        }
        | {
            name: getattr(factor.replication, name, np.nan)
            for name in ("holds_in", "n_units", "smallest_p_value")
        }
        | {
            "name": name_of(factor),
            "similarity": factor.match.similarity if factor.match else np.nan,
            "present_in": np.nan if factor.present_in is None else factor.present_in,
            "gene_sets": " | ".join(each.name for each in significant_sets(factor)),
        }
        for factor in result.factors
    ]
    frame = pd.DataFrame(rows).rename_axis("factor")
    return frame.astype(
        {name: float for name in (*FACTOR_MEASURES, "best_fit_correspondence") if frame[name].isna().all()}
    )


def gene_sets_frame(result: Result) -> pd.DataFrame:
    """A row for each of each factor's best sets."""
    rows = [
        {"factor": factor.index, **hit.model_dump(), "leading_genes": " | ".join(hit.leading_genes)}
        for factor in result.factors
        for hit in factor.gene_sets
    ]
    return pd.DataFrame(rows, columns=["factor", *GeneSetHit.model_fields]).set_index("factor")


def markers_frame(result: Result) -> pd.DataFrame:
    """A row for each marker of each factor, the clearest first. `symbol` is the name where there is none."""
    rows = [
        (factor.index, rank, marker.name, marker.symbol or marker.name, marker.score)
        for factor in result.factors
        for rank, marker in enumerate(factor.markers, start=1)
    ]
    types = {"factor": int, "rank": int, "name": object, "symbol": object, "score": float}
    return pd.DataFrame(rows, columns=list(types)).astype(types).set_index("factor")


def associations_frame(result: Result) -> pd.DataFrame:
    """A row for each factor and each number or category. Names in `explained_by` are joined by ` | `."""
    rows = [
        each.model_dump() | {"explained_by": " | ".join(each.explained_by)} for each in result.associations
    ]
    fields = Association.model_fields
    types = {name: one.annotation for name, one in fields.items() if one.annotation in (int, float, bool)}
    return pd.DataFrame(rows, columns=list(fields)).astype(types).set_index("factor")


def rules_frame(result: Result) -> pd.DataFrame:
    """A row for each rule, by name."""
    columns = [name for name in Rule.model_fields if name not in ("queries", "origin")]
    frame = pd.DataFrame([rule.model_dump() for rule in result.rules], columns=columns)
    return frame.astype({"quality": float, "support": int, "factor": "Int64"}).set_index("name")
