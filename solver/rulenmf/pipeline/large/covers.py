"""The rows of a large table that rules cover."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rulenmf.core.arrays import Mask, Matrix
from rulenmf.pipeline.large.reading import Reader
from rulenmf.rules import Scope
from rulenmf.rules.language.tree import Node, all_of, columns_of, reads_shares, rows_where
from rulenmf.rules.scope import row_totals
from rulenmf.tables import Table


def cover_of(trees: Sequence[Node], scope: Scope, reader: Reader, part_of_total: float = 1) -> Mask:
    """Rows × rules. It takes one pass over the table, or none if the rules read only covariates.

    The table's columns hold `part_of_total` of a row's total, which matters to `share(x)`.
    """
    table, every = scope.main, all_of(trees)
    located = {name: scope.locate(name) for name in columns_of(every)}
    measured = table.numeric_columns.keys() - table.annotations
    positions = {
        name: table.numeric_columns[own] for name, (at, own) in located.items() if at == 0 and own in measured
    }
    cover = np.zeros((scope.n_rows, len(trees)), np.bool_, order="F")
    if not positions and not reads_shares(every):
        for at, tree in enumerate(trees):
            cover[:, at] = rows_where(tree, scope)
        return cover
    covariates = {name: scope.column(name) for name in located if name not in positions}
    in_X = set(scope.matrix_columns or ())
    counted = np.array([name in in_X for name in table.numeric_columns])
    task = partial(_cover_of_block, trees, positions, counted, part_of_total, list(covariates))
    for span, own in zip(reader.spans, reader.map("applying rules", task, *covariates.values()), strict=True):
        cover[span] = own
    return cover


def _cover_of_block(
    trees: Sequence[Node],
    positions: Mapping[str, int],
    counted: Mask,
    part_of_total: float,
    covariates: list[str],
    numbers: Matrix,
    *values: NDArray[Any],
) -> Mask:
    """In a table that has just the rules' columns, each under the name that they use."""
    read = numbers[:, list(positions.values())]
    columns = dict(zip(positions, (read if isinstance(read, np.ndarray) else read.toarray()).T, strict=True))
    scope = Scope(Table.of_columns(columns | dict(zip(covariates, values, strict=True)), numbers.shape[0]))
    scope.row_totals = row_totals(numbers, counted) / part_of_total
    return np.column_stack([rows_where(tree, scope) for tree in trees])
