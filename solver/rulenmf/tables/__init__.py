"""Tables: reading users' files."""

from rulenmf.tables.archives import Source
from rulenmf.tables.convert import as_table
from rulenmf.tables.encoding import decode_text
from rulenmf.tables.reading import read_path, read_table
from rulenmf.tables.table import Table

__all__ = [
    "Source",
    "Table",
    "as_table",
    "decode_text",
    "read_path",
    "read_table",
]
