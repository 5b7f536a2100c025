"""Tables and rules, in the forms that Python allows, put into a request's form.

pandas is loaded only for data in memory, so that sending files starts quickly.
"""

import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from rulenmf_client._forms import Form, is_path, to_json
from rulenmf_client._stored import Dataset, RuleSet
from rulenmf_client.errors import InputError


class RowLabels(NamedTuple):
    """What is known here of a table's rows."""

    n_rows: int | None = None
    labels: Any = None  # a DataFrame's index, or `row_ids` as one
    columns: Any = None  # which become the rows if the service transposes the table


def add_table(
    form: Form,
    field: str,
    data: Any,
    columns: Any,
    row_ids: Any,
    layer: str | None = None,
    in_place: bool = False,
) -> RowLabels:
    """`data` is in any form that `Client.submit` takes. Of an AnnData, only this `layer` is sent."""
    paths = _paths(data)
    is_anndata = isinstance(data, getattr(sys.modules.get("anndata"), "AnnData", ()))
    if (paths or is_anndata or isinstance(data, Dataset)) and not (columns is None and row_ids is None):
        raise InputError("`columns` and `row_ids` apply only to an array, a sparse matrix or a DataFrame.")
    if in_place:
        form.add_values({field: {"path": service_path(paths[0] if len(paths) == 1 else None)}})
        return RowLabels()
    if not isinstance(data, Dataset):
        form.table_fields.add(field)
    if is_anndata:
        from rulenmf_client._anndata import add_anndata

        add_anndata(form, field, data, layer)
        return RowLabels(data.n_obs, data.obs_names, data.var_names)
    if isinstance(data, Dataset):
        form.add_values({field: {"dataset": data.id}})
        return RowLabels(data.info["n_rows"])
    if paths:
        form.add_paths(field, paths)
        return RowLabels()
    import pandas as pd

    from rulenmf_client import _arrays

    data = _arrays.with_names(_arrays.as_frame_or_matrix(data), columns, row_ids)
    _arrays.add_table(form, field, data, columns, row_ids)
    if isinstance(data, pd.DataFrame):
        return RowLabels(len(data), data.index, data.columns)
    return RowLabels(data.shape[0], None if row_ids is None else pd.Index(row_ids), columns)


def service_path(path: Any) -> str:
    """A relative path that exists here is made absolute. The service looks for any other in its folders."""
    if not is_path(path):
        raise InputError("Only one file's path can be read in place. Upload anything else.", field="path")
    return str(Path(path).absolute()) if os.path.lexists(path) else os.fspath(path)


def add_rule_tables(form: Form, tables: Any) -> None:
    """One table, a list of them, or a dict whose keys are their names."""
    if isinstance(tables, Mapping):
        named = list(tables.items())
    else:
        several = tables if isinstance(tables, list | tuple) else [tables]
        named = [(None, table) for table in several if table is not None]
    form.add_values({"rule_datasets": [each.id for _, each in named if isinstance(each, Dataset)] or None})
    if not all(isinstance(each, Dataset) for _, each in named):
        form.table_fields.add("rule_tables")
    for number, (name, table) in enumerate(named, start=2):
        if is_path(table):
            form.add_paths("rule_tables", [Path(table)], name and f"{name}{Path(table).suffix}")
        elif not isinstance(table, Dataset):
            import pandas as pd

            from rulenmf_client import _arrays

            frame = pd.DataFrame(_arrays.as_frame_or_matrix(table))
            _arrays.add_frame(form, "rule_tables", frame, name or f"table{number}")


def add_rules(form: Form, field: str, rules: Any, rows: RowLabels) -> None:
    """`rows` are those of the table, to which a matrix of rules is aligned."""
    if is_path(rules):
        try:
            return form.add_paths(field, [Path(rules)])
        except InputError as error:
            hint = " To give rules as text, put them in a list." if isinstance(rules, str) else ""
            raise InputError(f"{error}{hint}", field="rules", code=error.code) from None
    if isinstance(rules, RuleSet):
        rules = {"ruleset": rules.id}
    elif _is_matrix(rules):
        from rulenmf_client._rule_matrix import rule_matrix

        rules = rule_matrix(rules, rows.n_rows, rows.labels)
        if not isinstance(rules, list):
            form.add_values({"format": "membership"})
            return form.add_bytes(field, rules.to_csv(index=False).encode(), "rules.csv")
    text = to_json(field, rules)
    if text.startswith("["):
        form.add_values({"format": "json"})
    return form.add_bytes(field, text.encode(), "rules.json")


def _paths(data: Any) -> list[Path]:
    given = data if isinstance(data, list | tuple) else [data]
    return [Path(each) for each in given] if all(map(is_path, given)) else []


def _is_matrix(rules: Any) -> bool:
    if isinstance(rules, list | tuple):
        return bool(rules) and (isinstance(rules[0], list | tuple) or getattr(rules[0], "ndim", 0) == 1)
    return getattr(rules, "ndim", None) == 2
