"""A result as files."""

import re
from collections.abc import Iterator, Sequence
from io import BytesIO
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray
from pyarrow import csv

from rulenmf.options import RuleSpec
from rulenmf.results.model import FACTOR_MEASURES, Analysis, Result
from rulenmf.rules import Scope
from rulenmf.rules.language.printer import show_line
from rulenmf.tables import Table

# Where a spreadsheet would start a formula: in a cell, or after what its locale may take for a separator.
_FORMULA = re.compile(r"(?:^|(?<=[;\t]))(?=[\s\x00-\x1f]*[=+\-@＝＋－＠])|^(?=[\t\r\n])")
_NUMBER = re.compile(r"[+-]?[0-9]+(\.[0-9]+)?")
# Programs may read factors.csv by position, so new columns follow those of release 0.1.0.
_FIRST_COLUMNS = (
    "description", "label", "size", "described", "correspondence", "precision", "recall", "evidence", "rules",
    "top_attributes", "best_fit", "best_fit_correspondence",
)  # fmt: skip


def array_frame(
    name: str, array: NDArray[Any], row_ids: Sequence[str] | None, columns: Sequence[str]
) -> pd.DataFrame:
    """One of a result's arrays, labelled. Rows without ids get their positions; flags become 0 and 1."""
    if name == "G":
        index = pd.Index(columns, name="attribute")
    else:
        index = pd.RangeIndex(len(array), name="row") if row_ids is None else pd.Index(row_ids, name="id")
    values = array.astype(np.int8) if array.dtype == np.bool_ else array
    return pd.DataFrame(values, index, [f"factor_{at}" for at in range(array.shape[1])], copy=False)


def to_csv(frame: pd.DataFrame) -> bytes:
    """UTF-8, index first. Numbers read back exactly; text that would run as a formula starts with `'`."""
    columns = [frame.index, *(frame.iloc[:, at] for at in range(frame.shape[1]))]
    names = [_as_text("" if column.name is None else column.name) for column in columns]
    table = pa.Table.from_arrays([_cells(column) for column in columns], names)
    try:
        return _write(table, "none")
    except pa.ArrowInvalid:  # Some text holds a comma, a quote or a line break.
        return _write(table, "needed")


def _write(table: pa.Table, quoting: str) -> bytes:
    file = BytesIO()
    header = ",".join(map(_quoted_if_needed, table.column_names))
    file.write(f"{header}\n".encode())
    csv.write_csv(table, file, csv.WriteOptions(include_header=False, quoting_style=quoting))
    return file.getvalue()


def _quoted_if_needed(name: str) -> str:
    return '"' + name.replace('"', '""') + '"' if re.search(r'[",\r\n]', name) else name


def _cells(column: pd.Series | pd.Index) -> pa.Array:
    if pd.api.types.is_numeric_dtype(column.dtype):
        return pa.array(column, from_pandas=True)
    cells = zip(column, pd.isna(column), strict=True)
    return pa.array([None if missing else _as_text(cell) for cell, missing in cells], pa.string())


def _as_text(cell: object) -> str:
    text = str(cell).encode(errors="replace").decode()
    return text if _NUMBER.fullmatch(text) else _FORMULA.sub("'", text)


def factors_frame(result: Result) -> pd.DataFrame:
    """A row for each factor."""
    rows = [
        {name: getattr(factor, name, None) for name in (*_FIRST_COLUMNS, *FACTOR_MEASURES)}
        | {
            "rules": " | ".join(factor.rules),
            "top_attributes": " | ".join(attribute.name for attribute in factor.top_attributes),
            "best_fit": factor.best_fit and factor.best_fit.description,
            "best_fit_correspondence": factor.best_fit and factor.best_fit.correspondence,
        }
        for factor in result.factors
    ]
    return pd.DataFrame(rows).rename_axis("factor")


def rules_text(result: Result) -> str:
    """A rules file to edit and send again. Factors are left out, so that it serves for any k."""
    scope = Scope(Table([], np.empty((0, 0))))
    lines = []
    for rule in result.rules:
        if rule.expression is None:
            lines.append(f"# {rule.name!r} was given as a list of {rule.support} rows")
            continue
        form = {"queries": rule.queries} if rule.queries else {"expression": rule.expression}
        spec = RuleSpec.model_validate(
            {"name": rule.name, "label": rule.label, "quality": rule.quality} | form
        )
        lines.append(show_line(spec, scope))
    return "".join(f"{line}\n" for line in lines)


def result_files(analysis: Analysis) -> Iterator[tuple[str, bytes]]:
    """Each file of a whole result, made as it is asked for."""
    result = analysis.result
    yield "result.json", result.model_dump_json(indent=2).encode()
    yield "factors.csv", to_csv(factors_frame(result))
    for name, array in analysis.arrays.items():
        yield f"{name}.csv", to_csv(array_frame(name, array, analysis.row_ids, analysis.columns))
    if result.rules:
        rules = pd.DataFrame([rule.model_dump(exclude={"queries"}) for rule in result.rules])
        yield "rules.csv", to_csv(rules.astype({"factor": "Int64"}).set_index("name"))
        yield "rules.txt", rules_text(result).encode()
