"""Weka's ARFF, dense and sparse, read by liac-arff."""

import re
from collections.abc import Collection
from typing import Any, BinaryIO

import arff
import numpy as np
import pandas as pd
from scipy import sparse

from rulenmf.errors import InputError, quoted
from rulenmf.limits import Limits
from rulenmf.options import ReadOptions
from rulenmf.tables.checks import check_shape, damaged_as
from rulenmf.tables.layout.frames import table_from_frame
from rulenmf.tables.layout.reshaping import with_ids
from rulenmf.tables.parsing.names import column_names
from rulenmf.tables.table import Table
from rulenmf.tables.unpacking.encoding import decode_text

_ATTRIBUTE = re.compile(r"""(?i)@attribute\s+('(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|[^\s{]+)\s*(.*)""")

_QUOTED = r"""'(?:[^'\\]|\\.)*'?|"(?:[^"\\]|\\.)*"?"""  # unclosed, it runs to the end: linear time
_WEIGHTS_UNUSED = "The rows have weights, such as {5}. They are not used: every row counts the same."


def read(file: BinaryIO, options: ReadOptions, limits: Limits) -> Table:
    """Nominal, string and date attributes become text. A file of sparse rows stays sparse."""
    lines = [line.strip() for line in re.split(r"\r\n?|\n", decode_text(file.read()))]
    start = next((at for at, line in enumerate(lines, 1) if line.lower().startswith("@data")), None)
    if start is None:
        raise InputError("The ARFF file has no @data line.")
    names: list[str] = []
    lines[:start] = [_plain_declaration(_uncommented(line), names) for line in lines[:start]]
    # Against the format, files write 50% without quotes. Only where a value could be so is it no comment.
    has_strings = any(line.endswith(" string") for line in lines[:start])
    stems = {stem for line in lines[:start] for stem in re.findall(r"([^\s,{'\"%]*)%", line)}
    plain = [_plain_row(_uncommented(line, None if has_strings else stems)) for line in lines[start:]]
    lines[start:] = [row for row, _ in plain]
    weights = [_WEIGHTS_UNUSED] if any(is_weighted for _, is_weighted in plain) else []
    data = list(filter(None, lines[start:]))
    is_sparse = bool(data) and all(line.startswith("{") for line in data)
    entries = sum(line.count(",") + 1 for line in data) if is_sparse else None
    check_shape(limits, len(data), max(0, len(names) - 1), entries)  # one may be the ids
    names = column_names(names, len(names))
    with damaged_as("ARFF"):
        try:
            content = arff.load(iter(lines), return_type=arff.LOD if is_sparse else arff.DENSE)
        except arff.ArffException as error:
            # Its messages are formats, which a % in the file would break.
            is_ragged = isinstance(error, arff.BadDataFormat)
            cause = (
                "Its cells do not match the attributes"
                if is_ragged
                else error.message.replace("%d", str(error.line))
            )
            raise InputError(
                f"ARFF line {error.line}, {quoted(lines[error.line - 1])}: {quoted(cause, 200)}."
            ) from None
    rows, kinds = content["data"], [kind for _, kind in content["attributes"]]
    if is_sparse:
        check_shape(limits, len(rows), sum(kind != "NUMERIC" for kind in kinds))
        return with_ids(_sparse_table(rows, names, kinds), options, names).noting(*weights)
    cells = np.array(rows, dtype=object).reshape(len(rows), len(names))
    columns = {
        name: cells[:, at].astype(np.float64) if kind == "NUMERIC" else pd.Categorical(cells[:, at])
        for at, (name, kind) in enumerate(zip(names, kinds, strict=True))
    }
    return table_from_frame(pd.DataFrame(columns), options, limits).noting(*weights)


def _uncommented(line: str, stems: Collection[str] | None = None) -> str:
    """A % within a word starts a comment only if `stems` are given, and the word so far is none of them."""
    for found in re.finditer(rf"{_QUOTED}|%", line) if "%" in line else ():
        if found[0] == "%":
            before = line[max(0, found.start() - 200) : found.start()]
            is_value = stems is None or re.split(r"[\s,{]", before)[-1] in stems
            if not is_value or before[-1:] in " \t}'\"":
                return line[: found.start()].rstrip()
    return line


def _plain_row(line: str) -> tuple[str, bool]:
    """The row as liac-arff takes it, with commas between its cells, and whether it ended in a weight."""
    start = line.rfind("{")
    is_weighted = start > 0 and bool(re.fullmatch(r"\{\s*[\d.eE+-]+\s*\}", line[start:]))
    if is_weighted:
        line = line[:start].rstrip().removesuffix(",").rstrip()
    return (_with_commas(line) if not line.startswith("{") else _sparse_with_commas(line)), is_weighted


def _with_commas(cells: str) -> str:
    """Weka takes any white space between cells as it takes a comma."""
    if not re.search(r"\s", cells):
        return cells
    return re.sub(rf"({_QUOTED})|[\s,]+", lambda found: found[1] or "," * max(1, found[0].count(",")), cells)


def _sparse_with_commas(line: str) -> str:
    words = re.findall(rf"{_QUOTED}|[^\s,{{}}]+", line)
    if "\t" not in line or len(words) % 2 or not line.endswith("}"):
        return line
    return "{" + ",".join(f"{at} {value}" for at, value in zip(words[::2], words[1::2], strict=True)) + "}"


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
    elif kind.startswith("{") and kind.endswith("}"):
        kind = "{" + _with_commas(kind[1:-1].strip()) + "}"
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
