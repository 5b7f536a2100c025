"""A result as one Excel workbook."""

from collections.abc import Iterator
from io import BytesIO
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

from rulenmf.errors import InputError
from rulenmf.results.export.frames import (
    array_frame,
    associations_frame,
    factors_frame,
    gene_sets_frame,
    markers_frame,
    rules_frame,
)
from rulenmf.results.export.pieces import Pieces
from rulenmf.results.methods import methods
from rulenmf.results.model import COLUMN_ARRAYS, FACTOR_MEASURES, Analysis, Result
from rulenmf.results.record import facts

MAX_ROWS = 2**20 - 1  # Excel's limit, less the header
MAX_CELLS = 20_000_000  # about two minutes of writing, and more than Excel opens with ease
_MAX_WIDTH = 60


def check_size(result: Result) -> None:
    """Raises InputError for a result that is too large. Its arrays need not be loaded for this."""
    n_columns, has_target = len(result.preparation.columns), result.metrics.coverage is not None
    has_amounts = result.reference is not None and result.reference.fixed
    cells = result.k * (2 * n_columns + (3 + has_target + 3 * has_amounts) * result.n_rows)
    if max(result.n_rows, n_columns) > MAX_ROWS or cells > MAX_CELLS:
        raise InputError(
            f"The result is too large for a workbook, which takes {MAX_ROWS:,} rows a sheet and "
            f"{MAX_CELLS:,} cells in all. Export it as h5ad or zip instead.",
            field="format",
            code="too_large_for_format",
        )


def to_xlsx(analysis: Analysis) -> Pieces:
    """A sheet for each table and array, and one of notes. Text is never a formula or a date."""
    from xlsxwriter import Workbook

    check_size(analysis.result)
    file = BytesIO()
    with TemporaryDirectory() as folder, Workbook(file, {"constant_memory": True, "tmpdir": folder}) as book:
        bold = book.add_format({"bold": True})
        for name, frame in _sheets(analysis):
            _fill(book.add_worksheet(name), frame.reset_index(), bold)
    return [file.getvalue()]


def _sheets(analysis: Analysis) -> Iterator[tuple[str, pd.DataFrame]]:
    result = analysis.result
    yield "Factors", factors_frame(result)
    tables = {
        "Associations": associations_frame,
        "Markers": markers_frame,
        "Rules": rules_frame,
        "Gene sets": gene_sets_frame,
    }
    for name, make in tables.items():
        if len(frame := make(result)):
            yield name, frame
    for name, array in analysis.arrays.items():
        frame = array_frame(name, array, analysis.row_ids, analysis.columns, result=result)
        if name in COLUMN_ARRAYS and (symbols := result.preparation.symbols):
            frame = frame.assign(symbol=[symbols.get(each, each) for each in analysis.columns])
        yield name.capitalize().replace("_", " "), frame
    yield "Notes", pd.DataFrame(_notes(result), columns=["topic", "name", "value"]).set_index("topic")


def _notes(result: Result) -> Iterator[tuple[str, str, Any]]:
    yield from (("warning", "", warning) for warning in result.warnings)
    yield from (("choice", f"{each.option} = {each.value}", each.reason) for each in result.choices)
    yield from (("meaning", name, measure.meaning) for name, measure in FACTOR_MEASURES.items())
    yield from (("record", *fact) for fact in (facts(result.record) if result.record else ()))
    yield "methods", "", methods(result).as_text()
    for topic, values in (
        ("fit", result.metrics.model_dump(exclude={"restarts"})),
        ("option", result.solver.model_dump(mode="json")),
        ("version", result.provenance.versions),
    ):
        yield from ((topic, name, value) for name, value in values.items() if value is not None)


def _fill(sheet: Any, frame: pd.DataFrame, bold: Any) -> None:
    sheet.freeze_panes(1, 1)
    for at, (name, column) in enumerate(frame.items()):
        texts = [name, *(cell for cell in column.head(100) if isinstance(cell, str))]
        sheet.set_column(at, at, min(_MAX_WIDTH, max(10, *map(len, texts)) + 2))
        sheet.write_string(0, at, name, bold)
    for row, cells in enumerate(frame.itertuples(index=False, name=None), start=1):
        for at, cell in enumerate(cells):
            if isinstance(cell, str | list):
                # XlsxWriter would take text between <r> and </r> for markup of its own.
                text = str(cell).encode(errors="replace").decode()
                sheet.write_string(row, at, text + " " * text.endswith("</r>"))
            elif not pd.isna(cell):
                sheet.write(row, at, cell)
