"""Tables: reading users' files, and joining sample sheets to them."""

from rulenmf.tables.formats.anndata_objects import from_anndata
from rulenmf.tables.formats.in_memory import as_table
from rulenmf.tables.in_place.opening import guarded, open_reference, open_table
from rulenmf.tables.joining.orientation import for_rules, oriented, oriented_like
from rulenmf.tables.joining.sheets import Join, SheetMatch, as_sheet, join, match_sheets
from rulenmf.tables.reading import read_like, read_path, read_sheet, read_table
from rulenmf.tables.screening.measurements import LEFT_OUT_REASONS
from rulenmf.tables.storage.reference import Reference
from rulenmf.tables.table import Table
from rulenmf.tables.unpacking.archives import Source
from rulenmf.tables.unpacking.encoding import decode_text

__all__ = [
    "LEFT_OUT_REASONS",
    "Join",
    "Reference",
    "SheetMatch",
    "Source",
    "Table",
    "as_sheet",
    "as_table",
    "decode_text",
    "for_rules",
    "from_anndata",
    "guarded",
    "join",
    "match_sheets",
    "open_reference",
    "open_table",
    "oriented",
    "oriented_like",
    "read_like",
    "read_path",
    "read_sheet",
    "read_table",
]
