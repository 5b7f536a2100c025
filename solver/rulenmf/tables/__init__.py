"""Tables: reading users' files, and making the matrix X from them."""

from rulenmf.tables.archives import Source
from rulenmf.tables.convert import as_table
from rulenmf.tables.encoding import decode_text
from rulenmf.tables.preparation import Preparation, Prepared, prepare
from rulenmf.tables.reading import read_path, read_table
from rulenmf.tables.table import Matrix, Table

__all__ = [
    "Matrix",
    "Preparation",
    "Prepared",
    "Source",
    "Table",
    "as_table",
    "decode_text",
    "prepare",
    "read_path",
    "read_table",
]
