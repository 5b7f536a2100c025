"""GenePattern's GCT 1.2, and the Connectivity Map's 1.3, which adds annotations of rows and columns."""

import re
from itertools import islice
from typing import BinaryIO

from rulenmf.errors import InputError
from rulenmf.limits import Limits
from rulenmf.options import ReadOptions
from rulenmf.tables.formats.declared import Declared, read_declared, tidying, top_rows
from rulenmf.tables.parsing.features import by_name
from rulenmf.tables.table import Table

START = rb'"?#1\.[23]"?[ \t]*[\r\n]+"?\d+"?[ \t]+"?\d'
_MISSING = ("-666", "-666.0", "na")


@tidying
def read(file: BinaryIO, options: ReadOptions, limits: Limits) -> Table:
    """The second line's counts say which rows and columns are annotations."""
    rows = top_rows(file)
    version, sizes, header = next(rows), next(rows), next(rows, None)
    counts = [int(count) for count in re.findall(r"\d{1,18}", " ".join(sizes.cells))]
    is_old = "1.2" in version.cells[0]
    if header is None or len(counts) not in ((2,) if is_old else (2, 4)):
        raise InputError(
            "A GCT file has its version on line 1, its numbers of rows and columns (in 1.3 also those of "
            "their annotations) on line 2, and a header on line 3.",
            code="damaged_file",
        )
    n_rows, n_samples, n_row_notes, n_sample_notes = (*counts, int(is_old), 0)[:4]
    names = [name.strip() for name in header.cells]
    while names and not names[-1]:
        names.pop()
    if is_old and len(names) == 1 + n_samples > 1 and names[1].lower() != "description":
        n_row_notes = 0  # many files that call themselves GCT have no descriptions
    first = 1 + n_row_notes
    limits.check("max_cells", n_rows * n_samples, "the number of cells")
    notes = list(islice(rows, min(n_sample_notes, 2**31)))
    annotations = {cells[0].strip(): _values(names[first:], cells[first:], line) for line, cells in notes}
    declared = Declared(header.line, (notes or [header])[-1].line, first, annotations)
    table = read_declared(file, declared, options, limits)
    is_turned = table.read_as["transpose"]
    found = (len(table.columns) - len(annotations) if is_turned else table.n_rows, len(names) - first)
    if found == (n_rows, n_samples):
        return table
    message = (
        f"Line {sizes.line} declares {n_rows:,} rows and {n_samples:,} samples, but the file has "
        f"{found[0]:,} and {found[1]:,}. It may be incomplete."
    )
    if not is_old:  # then the annotations cannot be told from the data either
        raise InputError(message, code="damaged_file")
    return table.noting(message)


def _values(samples: list[str], cells: list[str], line: int) -> dict[str, str]:
    if len(cells) < len(samples):
        raise InputError(f"Ragged rows: line {line} has fewer cells than the header.", code="ragged_rows")
    values = [cell.strip() for cell in cells[: len(samples)]]
    return by_name(samples, [None if value in _MISSING else value for value in values])
