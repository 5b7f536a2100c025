"""Rows and columns of numbers that are probably no measurements. Names cannot prove it, so these only warn.

Such rows and columns stand at a table's edges, so a large table's middle is not searched.
"""

import re
from collections.abc import Sequence

import numpy as np

from rulenmf.errors import listed
from rulenmf.tables.naming import may_hold_ids
from rulenmf.tables.table import Table

_EDGE = 30
_SUMMARY = re.compile(
    r"(?i)((grand )?totals?|sum|mean|average|median|sd|sem|std|st\.? ?dev|summe|gesamt|mittelwert):?"
)
# The reads that HTSeq and STAR gave to no gene.
_UNASSIGNED = re.compile(
    r"__(no_feature|ambiguous|too_low_aQual|not_aligned|alignment_not_unique)"
    r"|N_(unmapped|multimapping|noFeature|ambiguous)"
)
_CHROMOSOME = re.compile(r"(?i)#?(chr|chrom|chromosome|seqnames?)")
_EXTENT = re.compile(r"(?i)(chrom|gene|effective)?[._ ]?(start|end|stop|length|width)")


def coordinates(names: Sequence[str]) -> list[str]:
    """The names that place a gene, as featureCounts writes them. Alone, `Start` could be a sample."""
    edges = _edges(names)
    chromosomes = list(filter(_CHROMOSOME.fullmatch, edges))
    extents = list(filter(_EXTENT.fullmatch, edges))
    return chromosomes + extents if chromosomes and extents else []


def row_warnings(table: Table, transposed: bool) -> list[str]:
    names = _edges(table.row_ids or [])
    odd = [name for name in names if _SUMMARY.fullmatch(name) or _UNASSIGNED.fullmatch(name)]
    for cells in list(table.text.values())[:1]:
        last = [cell for cell in cells[-_EDGE:] if cell and _SUMMARY.fullmatch(cell)]
        odd += [cell for cell in last if np.count_nonzero(cells == cell) == 1]  # else it is a category
    warnings = []
    if odd:
        warnings.append(f"Read as data: {listed(odd)}. Delete any of these that sums up the others.")
    if transposed and (notes := [name for name in names if may_hold_ids(name) or _EXTENT.fullmatch(name)]):
        warnings.append(
            f"These columns of the file became rows, but may describe the attributes: {listed(notes)}. If "
            "so, delete them, or set `id_column` to the one that names the attributes."
        )
    return warnings


def column_warnings(table: Table, columns: Sequence[str]) -> list[str]:
    """`columns` are those of X."""
    odd = [
        name
        for name in _edges(columns)
        if _UNASSIGNED.fullmatch(name) or (may_hold_ids(name) and _holds_codes(table, name))
    ]
    if not odd:
        return []
    return [f"In the matrix, but named like ids or bookkeeping: {listed(odd)}. `exclude` keeps a column out."]


def _holds_codes(table: Table, name: str) -> bool:
    """Whole numbers, and more than a yes and a no."""
    if not isinstance(table.numbers, np.ndarray):
        return False  # counts of words or genes
    values = table.column(name)
    values = values[~np.isnan(values)]
    return bool((values == np.floor(values)).all() and (values > 1).any())


def _edges(names: Sequence[str]) -> list[str]:
    return [*names[:_EDGE], *names[max(_EDGE, len(names) - _EDGE) :]]
