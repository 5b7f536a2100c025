"""Weka's ARFF, dense and sparse, read by liac-arff."""

import re
from typing import Any, BinaryIO

import arff
import numpy as np
import pandas as pd
from scipy import sparse

from rulenmf.errors import InputError, quoted
from rulenmf.limits import Limits
from rulenmf.options import ReadOptions
from rulenmf.tables.checks import check_shape, damaged_as
from rulenmf.tables.encoding import decode_text
from rulenmf.tables.frames import table_from_frame
from rulenmf.tables.naming import column_names
from rulenmf.tables.reshaping import with_ids
from rulenmf.tables.table import Table

_ATTRIBUTE = re.compile(r"""(?i)@attribute\s+('(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|[^\s{]+)\s*(.*)""")


def read(file: BinaryIO, options: ReadOptions, limits: Limits) -> Table:
    """Nominal, string and date attributes become text. A file of sparse rows stays sparse."""
    lines = [line.strip() for line in re.split(r"\r\n?|\n", decode_text(file.read()))]
    start = next((at for at, line in enumerate(lines, 1) if line.lower().startswith("@data")), None)
    if start is None:
        raise InputError("The ARFF file has no @data line.")
    names: list[str] = []
    lines[:start] = [_plain_declaration(line, names) for line in lines[:start]]
    data = [line for line in lines[start:] if line and not line.startswith("%")]
    is_sparse = bool(data) and all(line.startswith("{") for line in data)
    entries = sum(line.count(",") + 1 for line in data) if is_sparse else None
    check_shape(limits, len(data), max(0, len(names) - 1), entries)  # one may be the ids
    names = column_names(names, len(names))
    with damaged_as("ARFF"):
        try:
            content = arff.load(iter(lines), return_type=arff.LOD if is_sparse else arff.DENSE)
        except arff.ArffException as error:
            cause = (
                "Its cells do not match the attributes" if isinstance(error, arff.BadDataFormat) else error
            )
            raise InputError(
                f"ARFF line {error.line}, {quoted(lines[error.line - 1])}: {quoted(cause, 200)}."
            ) from None
    rows, kinds = content["data"], [kind for _, kind in content["attributes"]]
    if is_sparse:
        check_shape(limits, len(rows), sum(kind != "NUMERIC" for kind in kinds))
        return with_ids(_sparse_table(rows, names, kinds), options, names)
    cells = np.array(rows, dtype=object).reshape(len(rows), len(names))
    columns = {
        name: cells[:, at].astype(np.float64) if kind == "NUMERIC" else pd.Categorical(cells[:, at])
        for at, (name, kind) in enumerate(zip(names, kinds, strict=True))
    }
    return table_from_frame(pd.DataFrame(columns), options, limits)


def _plain_declaration(line: str, names: list[str]) -> str:
    """liac-arff truncates `integer` cells, lacks `date`, and trips over tabs and escapes in names."""
    if line.lower().startswith("@relation"):
        return "@relation table"
    attribute = _ATTRIBUTE.fullmatch(line)
    if not attribute:
        return line
    name, kind = attribute.groups()
    names.append(re.sub(r"\\(.)", r"\1", name[1:-1]) if name[0] in "'\"" else name)
    if re.match("(?i)integer|real|numeric", kind):
        kind = "numeric"
    elif re.match("(?i)date|string", kind):
        kind = "string"
    return f"@attribute a{len(names)} {kind}"


def _sparse_table(rows: list[dict[int, Any]], names: list[str], kinds: list[Any]) -> Table:
    """A cell that is left out is 0, or the first value of a nominal attribute."""
    numeric = {at: to for to, at in enumerate(at for at, kind in enumerate(kinds) if kind == "NUMERIC")}
    text = {}
    for at, kind in enumerate(kinds):
        if at not in numeric:
            first = kind[0] if isinstance(kind, list) and kind else None
            text[names[at]] = np.array([row.get(at, first) or None for row in rows], dtype=object)
    stored = [
        (i, numeric[at], cell) for i, row in enumerate(rows) for at, cell in row.items() if at in numeric
    ]
    i, j, values = np.array(stored, dtype=np.float64).reshape(-1, 3).T
    numbers = sparse.csr_array((values, (i.astype(int), j.astype(int))), shape=(len(rows), len(numeric)))
    return Table(names, numbers, text)
