"""From a table to the non-negative matrix X."""

from collections.abc import Collection
from typing import NamedTuple

from pydantic import BaseModel

from rulenmf.errors import InputError
from rulenmf.options import MatrixOptions
from rulenmf.tables.table import Matrix, Table


class Preparation(BaseModel):
    columns: list[str]
    left_out: dict[str, str] = {}

    def apply(self, table: Table) -> Matrix:
        return table.numbers[:, [table.numeric_columns[name] for name in self.columns]]


class Prepared(NamedTuple):
    X: Matrix
    preparation: Preparation
    warnings: list[str]


def prepare(table: Table, options: MatrixOptions, keep_out: Collection[str] = ()) -> Prepared:
    out = {*options.exclude, *keep_out}
    preparation = Preparation(columns=[name for name in table.numeric_columns if name not in out])
    if not preparation.columns:
        raise InputError("The table has no numeric column.")
    X = preparation.apply(table)
    if (X < 0).sum():
        raise InputError("The matrix has negative values.")
    return Prepared(X, preparation, [])
