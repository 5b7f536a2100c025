"""A result as text files: CSV, JSON, rules and GMT."""

import re
from collections.abc import Iterator
from io import BytesIO, RawIOBase
from typing import Any
from zipfile import ZIP_DEFLATED, ZipFile

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from rulenmf.core.measures import row_blocks
from rulenmf.errors import InputError
from rulenmf.options import RuleSpec
from rulenmf.results.export.frames import (
    array_frame,
    associations_frame,
    factor_name,
    factors_frame,
    gene_sets_frame,
    markers_frame,
    rules_frame,
)
from rulenmf.results.export.pieces import PIECE_CELLS, Pieces
from rulenmf.results.methods import methods
from rulenmf.results.model import Analysis, Result
from rulenmf.rules import Scope
from rulenmf.rules.language.printer import show_line
from rulenmf.rules.origin import marked_lines
from rulenmf.tables import Table

# Where a spreadsheet would start a formula: in a cell, or after what its locale may take for a separator.
_FORMULA = re.compile(r"(?:^|(?<=[;\t]))(?=[\s\x00-\x1f]*[=+\-@＝＋－＠])|^(?=[\t\r\n])")
_NUMBER = re.compile(r"[+-]?[0-9]+(\.[0-9]+)?")
_HARMLESS = re.compile(r"[0-9A-Za-z][ -:<-~]*")  # as most ids are
_CELL_BREAK = re.compile(r"[\t-\r\x1c-\x1e\x85\u2028\u2029]")  # tabs, and all that readers end a line at
_ZIP64_CELLS = 50_000_000  # from which a CSV file could pass 2 GiB


def to_csv(frame: pd.DataFrame) -> bytes:
    """UTF-8, index first. Numbers read back exactly; text that would run as a formula starts with `'`."""
    return b"".join(csv_pieces(frame))


def csv_pieces(frame: pd.DataFrame) -> Iterator[bytes]:
    """`to_csv`, some rows at a time."""
    names = [spreadsheet_text("" if name is None else name) for name in (frame.index.name, *frame.columns)]
    yield (",".join(map(_quoted_if_needed, names)) + "\n").encode()
    for rows in row_blocks(frame.shape, 4 * PIECE_CELLS):
        part = frame.iloc[rows]
        columns = [part.index, *(part.iloc[:, at] for at in range(part.shape[1]))]
        table = pa.Table.from_arrays([_cells(column) for column in columns], names)
        try:
            yield _write(table, "none")
        except pa.ArrowInvalid:  # Some text holds a comma, a quote or a line break.
            yield _write(table, "needed")


def _write(table: pa.Table, quoting: str) -> bytes:
    csv.write_csv(table, file := BytesIO(), csv.WriteOptions(include_header=False, quoting_style=quoting))
    return file.getvalue()


def _quoted_if_needed(name: str) -> str:
    return '"' + name.replace('"', '""') + '"' if re.search(r'[",\r\n]', name) else name


def _cells(column: pd.Series | pd.Index) -> pa.Array:
    if pd.api.types.is_numeric_dtype(column.dtype):
        return pa.array(column, from_pandas=True)
    cells = zip(column.tolist(), pd.isna(column).tolist(), strict=True)
    return pa.array([None if missing else spreadsheet_text(cell) for cell, missing in cells], pa.string())


def spreadsheet_text(cell: object) -> str:
    """With `'` before whatever a spreadsheet would run as a formula."""
    if isinstance(cell, str) and _HARMLESS.fullmatch(cell):
        return cell
    text = str(cell).encode(errors="replace").decode()
    return text if _NUMBER.fullmatch(text) else _FORMULA.sub("'", text)


def rules_text(result: Result) -> str:
    """A rules file to edit and send again. Factors are left out, so that it serves for any k."""
    scope = Scope(Table([], np.empty((0, 0))))
    lines = []
    for rule in result.rules:
        if rule.expression is None:
            lines.append((f"# {rule.name!r} was given as a list of {rule.support} rows", rule.origin))
            continue
        form = {"queries": rule.queries} if rule.queries else {"expression": rule.expression}
        spec = RuleSpec.model_validate(
            {"name": rule.name, "label": rule.label, "quality": rule.quality} | form
        )
        lines.append((show_line(spec, scope), rule.origin))
    return marked_lines(lines)


def result_files(analysis: Analysis) -> Iterator[tuple[str, Pieces]]:
    """Each file of a whole result, made as it is asked for."""
    result = analysis.result
    yield "result.json", [result.model_dump_json(indent=2).encode()]
    yield "methods.txt", [methods(result).as_text().encode(errors="replace")]
    yield "factors.csv", csv_pieces(factors_frame(result))
    if len(markers := markers_frame(result)):
        yield "markers.csv", csv_pieces(markers)
    if result.associations:
        yield "associations.csv", csv_pieces(associations_frame(result))
    if len(gene_sets := gene_sets_frame(result)):
        yield "gene_sets.csv", csv_pieces(gene_sets)
    for name, array in analysis.arrays.items():
        frame = array_frame(name, array, analysis.row_ids, analysis.columns, result=result)
        yield f"{name}.csv", csv_pieces(frame)
    if result.rules:
        yield "rules.csv", csv_pieces(rules_frame(result))
        yield "rules.txt", [rules_text(result).encode()]


class _Outlet(RawIOBase):
    """Holds what was written until it is taken."""

    def __init__(self) -> None:
        self._written: list[bytes] = []

    def write(self, piece: Any) -> int:
        self._written.append(bytes(piece))
        return len(piece)

    def take(self) -> bytes:
        written, self._written = self._written, []
        return b"".join(written)


def to_zip(analysis: Analysis) -> Iterator[bytes]:
    """All of `result_files`."""
    cells = max(array.size for array in analysis.arrays.values())
    is_large = cells + sum(map(len, analysis.row_ids or ())) // 8 > _ZIP64_CELLS
    with ZipFile(outlet := _Outlet(), "w", ZIP_DEFLATED, compresslevel=1) as archive:
        for name, pieces in result_files(analysis):
            with archive.open(name, "w", force_zip64=is_large) as member:
                for piece in pieces:
                    member.write(piece)
                    yield outlet.take()
    yield outlet.take()


def to_gmt(analysis: Analysis) -> Pieces:
    """Gene sets for enrichment tools. A line holds a factor, its rule, and its markers' symbols in order.

    A factor without markers has no line, since some tools refuse an empty set.
    """
    if analysis.result.provenance.versions["rulenmf"] == "0.1.0":
        message = "Release 0.1.0 made this result, and it found no markers. Run the job again to get them."
        raise InputError(message, field="format", code="no_markers")
    lines = []
    for factor in analysis.result.factors:
        if symbols := dict.fromkeys(marker.symbol or marker.name for marker in factor.markers):
            cells = (factor_name(factor.index), factor.description or "na", *symbols)
            lines.append("\t".join(_CELL_BREAK.sub(" ", cell) for cell in cells) + "\n")
    return ["".join(lines).encode(errors="replace")]
