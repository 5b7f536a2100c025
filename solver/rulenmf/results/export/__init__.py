"""A result as files for other tools. A new format is one module and one row of `EXPORTERS`."""

from collections.abc import Callable
from typing import NamedTuple

from rulenmf.results.export.frames import array_frame
from rulenmf.results.export.h5ad import annotate, to_h5ad
from rulenmf.results.export.pieces import Pieces, json_pieces, npy_pieces
from rulenmf.results.export.text import csv_pieces, result_files, rules_text, to_csv, to_gmt, to_zip
from rulenmf.results.export.workbook import check_size, to_xlsx
from rulenmf.results.model import Analysis, Result

__all__ = [
    "EXPORTERS",
    "Exporter",
    "Pieces",
    "annotate",
    "array_frame",
    "csv_pieces",
    "json_pieces",
    "npy_pieces",
    "result_files",
    "rules_text",
    "to_csv",
]


class Exporter(NamedTuple):
    """One format. For a result that it cannot hold, `write` raises `InputError` before any piece is read."""

    file_name: str
    media_type: str
    description: str  # for people, as the text of a link
    write: Callable[[Analysis], Pieces]
    has_rows: bool = True  # whether `write` reads the arrays and ids of the rows
    check: Callable[[Result], None] = lambda _: None  # refuses early, so that those need not be loaded


_XLSX = "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet"

EXPORTERS = {
    "zip": Exporter("result.zip", "application/zip", "CSV and JSON (zip)", to_zip),
    "xlsx": Exporter("result.xlsx", _XLSX, "Excel workbook", to_xlsx, check=check_size),
    "h5ad": Exporter("result.h5ad", "application/x-hdf5", "AnnData (h5ad)", to_h5ad),
    "gmt": Exporter("markers.gmt", "text/plain", "Markers (GMT)", to_gmt, has_rows=False),
}
