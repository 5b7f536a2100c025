"""What the user already knows, put into a request's form: a reference, gene sets, symbols, and starts."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rulenmf_client._forms import Form, is_path
from rulenmf_client._jobs import Job
from rulenmf_client._stored import Dataset

_ID = re.compile(r"[0-9a-fA-F]{8}(-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}")
_TABLES = ("reference", "gene_sets", "symbols")
_ARRAYS = ("F_init", "G_init", "target", "cost")


def add_known(form: Form, options: dict[str, Any]) -> None:
    """Takes the tables out of `options`, and gives each labelled array there a form that keeps its labels."""
    for field in _TABLES:
        if (given := options.pop(field, None)) is not None:
            _add_table(form, field, given)
    for field in _ARRAYS:
        if hasattr(options.get(field), "iloc"):
            options[field] = _with_labels(options[field])


def _add_table(form: Form, field: str, given: Any) -> None:
    if isinstance(given, Dataset | Job):
        form.add_values({field: {"job" if isinstance(given, Job) else "dataset": given.id}})
    elif isinstance(given, Mapping) or _is_id(given):
        form.add_values({field: given})
    elif is_path(given):
        form.table_fields.add(field)
        form.add_paths(field, [Path(given)])
    else:
        import pandas as pd

        from rulenmf_client import _arrays

        form.table_fields.add(field)
        if hasattr(given, "obs_names"):
            given = given.to_df()
        _arrays.add_frame(form, field, pd.DataFrame(_arrays.as_frame_or_matrix(given)), field)


def _is_id(given: Any) -> bool:
    return isinstance(given, str) and bool(_ID.fullmatch(given)) and not Path(given).exists()


def _with_labels(array: Any) -> dict[str, Any]:
    """A DataFrame or a Series. An axis that only counts from 0 has no labels."""
    named = {
        name: list(map(str, axis))
        for name, axis in zip(("row_ids", "columns"), array.axes, strict=False)
        if list(axis) != list(range(len(axis)))
    }
    return {"values": array.to_numpy(), **named} if named else array
