"""Matrix Market, read by SciPy."""

import re
from itertools import chain
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rulenmf.errors import InputError, quoted
from rulenmf.limits import Limits
from rulenmf.options import ReadOptions
from rulenmf.tables.checks import check_shape, damaged_as
from rulenmf.tables.formats.arrays import bare_table
from rulenmf.tables.formats.lines import chunks, count_lines
from rulenmf.tables.parsing.cells import matches
from rulenmf.tables.table import Table

_BANNER = rb"\s*%%?matrixmarket\s+matrix\s+(coordinate|array)\s+(\w+)\s+(general|symmetric|skew-symmetric)\s"
_SIZES = rb"(?:\s|%[^\n]*+)*(\d{1,18})[ \t]+(\d{1,18})(?:[ \t]+(\d{1,18}))?[ \t]*(?:\n|\Z)"
_VALUE = r"(-?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|-?(?i:nan|inf|infinity))"
_INDICES = r"\d+[ \t]+\d+"


def read(file: BinaryIO, options: ReadOptions, limits: Limits) -> Table:
    """SciPy reads 1,5 as 1 and can crash on odd bytes, so it is given a copy with checked lines."""
    from scipy.io import mmread

    file.seek(0)
    parts = (_with_newlines(part) for part in chunks(file, 2**22, quotes=False))
    head = next(parts)
    banner, entry, entries, end = _header(head, limits)
    line, found = count_lines(head[:end]) + 1, 0
    with TemporaryDirectory() as folder:
        path = Path(folder, "matrix.mtx")
        with path.open("wb") as copy:
            copy.write(banner)
            for part in chain([head[end:]], parts):
                found += _checked_entries(part, entry, line)
                line += count_lines(part)
                copy.write(part)
        if found != entries:
            raise InputError(f"The file declares {entries:,} entries, but holds {found:,}. Is it complete?")
        with damaged_as("Matrix Market"):
            return bare_table(mmread(path, spmatrix=False), limits)


def _with_newlines(part: bytes) -> bytes:
    if b"\r" in part:
        part = part.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return part if part.endswith(b"\n") else part + b"\n"


def _header(head: bytes, limits: Limits) -> tuple[bytes, str, int, int]:
    """A plain header, the pattern of an entry, the number of entries, and where they start."""
    header = re.match(_BANNER + _SIZES, head, re.IGNORECASE)
    if not header or (header[1].lower() == b"array") != (header[6] is None):
        raise InputError(
            "A Matrix Market file starts with a line like '%%MatrixMarket matrix coordinate real general', "
            "then one with its numbers of rows, columns and (if coordinate) entries."
        )
    layout, field, symmetry = (word.decode().lower() for word in header.groups()[:3])
    m, n, entries = int(header[4]), int(header[5]), None if header[6] is None else int(header[6])
    check_shape(limits, m, n, entries)
    if field == "complex":
        raise InputError("The matrix holds complex values, not real numbers.")
    if not m * n or (symmetry != "general" and m != n):
        raise InputError(f"A {symmetry} matrix cannot be {m} × {n}.")
    if entries is None:
        if symmetry == "skew-symmetric":
            raise InputError("A skew-symmetric matrix is half negative, so it cannot be factorized.")
        field, sizes, entry = "real", f"{m} {n}", _VALUE
        entries = m * n if symmetry == "general" else m * (m + 1) // 2
    elif field == "pattern":
        sizes, entry = f"{m} {n} {entries}", _INDICES
    else:
        field, sizes, entry = "real", f"{m} {n} {entries}", rf"{_INDICES}[ \t]+{_VALUE}"
    banner = f"%%MatrixMarket matrix {layout} {field} {symmetry}\n{sizes}\n"
    return banner.encode(), entry, entries, header.end()


def _checked_entries(part: bytes, entry: str, first_line: int) -> int:
    """How many entries the lines hold. Refuses a line that is neither one nor blank."""
    lines = pc.ascii_trim(
        pc.split_pattern(pa.array([part.decode()], pa.large_string()), "\n").flatten(), " \t"
    )
    filled = np.asarray(pc.not_equal(lines, ""))
    for at in np.flatnonzero(filled & ~matches(lines, f"^{entry}$")):
        raise InputError(
            f"Line {first_line + at}, {quoted(lines[at].as_py())}, is not a Matrix Market entry."
        )
    return int(filled.sum())
