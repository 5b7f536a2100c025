"""From a table to the non-negative matrix X: choose the columns, run the steps, and check what results."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from pydantic import Field, create_model

from rulenmf.core.arrays import Floats, Matrix
from rulenmf.errors import InputError, listed, quoted
from rulenmf.limits import DEFAULT_LIMITS, Limits
from rulenmf.options import MatrixOptions
from rulenmf.preprocessing.columns import choose_columns, left_out_as
from rulenmf.preprocessing.recognition import some_rows, zeros_look_missing
from rulenmf.preprocessing.statistics import Statistics, statistics
from rulenmf.preprocessing.steps import STEPS, Draft, Logarithms, PreprocessingStep
from rulenmf.tables.checks import first_cell, row_name
from rulenmf.tables.layout.reshaping import select
from rulenmf.tables.screening.warnings import column_warnings
from rulenmf.tables.table import Table

DOMINANT_SHARE = 0.9
_LEARNED: dict[str, Any] = {
    name: (field.annotation, field) for step in STEPS for name, field in step.model_fields.items()
}


class Preparation(create_model("Learned", **_LEARNED)):  # type: ignore[misc]
    """How X was made, so that new rows can be treated alike. It also has the fields of every step."""

    columns: list[str] = Field(description="The columns of X, in order")
    left_out: dict[str, str] = Field({}, description="The table's other columns, and why each is not in X")
    symbols: dict[str, str] = Field({}, description="What people call a column, if the file gave that too")
    reading: dict[str, Any] = Field({}, description="The options that read new files as this table was read")

    def apply(self, table: Table, limits: Limits = DEFAULT_LIMITS) -> Matrix:
        """X for new rows. They must have its columns. Raises an InputError for what the fit would refuse."""
        numbers = select(table.numbers, [table.numeric_columns[name] for name in self.columns])
        draft = Draft(numbers, self.columns, table, limits, {})
        for step in self._steps():
            draft = _after(step, draft)
        return draft.X

    def undo(self, X: Floats) -> Floats:
        """Rows of X, or of its approximation, back in the table's units. Clipping cannot be undone."""
        for step in reversed(self._steps()):
            X = step.undo(X, self.columns)
        return X

    def changes(self) -> list[str]:
        """What the steps did to the values, in order, as sentences."""
        return [sentence for step in self._steps() if (sentence := step.describe())]

    def _steps(self) -> list[PreprocessingStep]:
        return [step.model_construct(**vars(self)) for step in STEPS]


class Prepared(NamedTuple):
    """X (rows × `preparation.columns`, NaN for a missing cell), and how it was made."""

    X: Matrix
    preparation: Preparation
    warnings: list[str]


def prepare(
    table: Table,
    options: MatrixOptions,
    keep_out: Collection[str] = (),
    limits: Limits = DEFAULT_LIMITS,
    *,
    may_choose: bool = False,
    fixed: bool = False,
) -> Prepared:
    """X from the table's numeric columns, less `options.exclude` and `keep_out`. X may share their memory."""
    draft, left_out = choose_columns(table, options, keep_out, limits)
    warnings = [
        f"Columns with {held} were left out: {listed(names)}."
        for reason, held in (("empty", "no values"), ("negative", "negative values"))
        if (names := left_out_as(reason, left_out))
    ]
    if zeros_look_missing(some_rows(draft.X)):
        warnings.append(
            "The zeros lie far below all other values, so they may mean that nothing was measured. They were "
            "fitted as true zeros. If they are missing values, list 0 in `missing`."
        )
    draft, learned = replace(draft, may_choose=may_choose), dict[str, Any]()
    for kind in STEPS:
        step = kind.learn(draft, options, warnings)
        if own := step.model_dump(exclude_defaults=True):
            draft, learned = _after(step, draft), learned | own
    warnings += [
        *review(statistics(draft.X), draft.columns, table, options, fixed),
        *column_warnings(table, draft.columns),
    ]
    symbols = {name: table.symbols[name] for name in draft.columns if name in table.symbols}
    about = {"columns": draft.columns, "left_out": left_out, "symbols": symbols, "reading": table.reading}
    return Prepared(draft.X, Preparation(**about, **learned), warnings)


def _after(step: PreprocessingStep, draft: Draft) -> Draft:
    with np.errstate(over="ignore"):
        X = step.apply(draft)
    if X is not draft.X and (cell := first_cell(X, np.isinf)):
        raise InputError(f"Column {quoted(draft.columns[cell[1]])} overflows when shifted or scaled.")
    undone = isinstance(step, Logarithms) and step.logarithm is not None
    return replace(draft, X=X, minima={} if undone else draft.minima)


def review(
    found: Statistics, columns: list[str], table: Table, options: MatrixOptions, fixed: bool = False
) -> Iterator[str]:
    """Refuse an X that cannot be fitted, and warn of what will weaken a free or a `fixed` fit."""
    if not found.highest.any():
        raise InputError("The matrix is all zero, so there is nothing to factorize.", code="all_zero")
    if not 1e-90 < (highest := found.highest.max()) < 1e90:  # the fit squares the cells
        raise InputError(
            f"The largest value is {highest:.3g}, in column {quoted(columns[found.highest.argmax()])}, but "
            "must lie between 1e-90 and 1e90. Set `scale` to max, or list a placeholder value in `missing`."
        )
    if not fixed and (zero := list(compress(columns, found.highest == 0))):
        yield f"Columns that are all zero add nothing to the factors: {listed(zero)}."
    if len(found.zero_rows):
        count, first = len(found.zero_rows), row_name(int(found.zero_rows[0]), table.row_ids)
        yield f"Rows that are all zero or missing tell the fit nothing: {count:,} in all, first {first}."
    if found.n_missing:
        share = found.n_missing / (table.n_rows * len(columns))
        yield f"Missing cells: {found.n_missing:,} ({share:.1%}). The fit and its error skip them."
    largest = int(found.shares.argmax())
    if not fixed and options.scale == "none" and len(columns) > 2 and found.shares[largest] >= DOMINANT_SHARE:
        yield (
            f"Column {quoted(columns[largest])} is {found.shares[largest]:.0%} of the matrix's sum of "
            "squares, so it dominates the fit. Set `scale` to max or rms to weigh the columns alike."
        )
