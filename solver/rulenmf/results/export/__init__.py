"""A result as files for other tools. A new format is one module and one row of `EXPORTERS`."""

from collections.abc import Callable
from typing import NamedTuple

from rulenmf.results.export.frames import array_frame
from rulenmf.results.export.h5ad import annotate, to_h5ad
from rulenmf.results.export.text import result_files, rules_text, to_csv, to_gmt, to_zip
from rulenmf.results.export.workbook import to_xlsx
from rulenmf.results.model import Analysis

__all__ = ["EXPORTERS", "Exporter", "annotate", "array_frame", "result_files", "rules_text", "to_csv"]


class Exporter(NamedTuple):
    """One format. `write` raises `InputError` for a result that the format cannot hold."""

    file_name: str
    media_type: str
    description: str  # for people, as the text of a link
    write: Callable[[Analysis], bytes]


_XLSX = "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet"

EXPORTERS = {
    "zip": Exporter("result.zip", "application/zip", "CSV and JSON (zip)", to_zip),
    "xlsx": Exporter("result.xlsx", _XLSX, "Excel workbook", to_xlsx),
    "h5ad": Exporter("result.h5ad", "application/x-hdf5", "AnnData (h5ad)", to_h5ad),
    "gmt": Exporter("markers.gmt", "text/plain", "Markers (GMT)", to_gmt),
}
