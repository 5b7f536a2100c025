"""The steps that change X's values, in order. Each learns from a job's rows, and repeats that on new ones."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np
from pydantic import BaseModel, Field
from scipy import sparse

from rulenmf.core.arrays import Floats, Matrix
from rulenmf.errors import InputError, listed, quoted
from rulenmf.limits import Limits
from rulenmf.options import MatrixOptions
from rulenmf.preprocessing.recognition import (
    BASES,
    certain_logarithm,
    look_like_logarithms,
    some_rows,
)
from rulenmf.preprocessing.statistics import statistics
from rulenmf.tables.checks import first_cell, row_name
from rulenmf.tables.table import Table

LARGEST_LOGARITHM = 64


@dataclass(frozen=True, eq=False)
class Draft:
    """X on its way through the steps. `minima` has the lowest value of each column that came in negative."""

    X: Matrix
    columns: list[str]
    table: Table
    limits: Limits
    minima: dict[str, float]
    may_choose: bool = False  # whether the job leaves choices to the data, as the method auto does


class PreprocessingStep(BaseModel):
    """Base class of the steps. Its fields hold what it learned, and join `Preparation`."""

    @classmethod
    @abstractmethod
    def learn(cls, draft: Draft, options: MatrixOptions, warnings: list[str]) -> Self:
        """Decide what to do, from the job's rows. It may add to `warnings`, or raise an InputError."""

    @abstractmethod
    def apply(self, draft: Draft) -> Matrix:
        """The changed X, dense or sparse as it came. `draft.X` may be the user's, and is never written to."""

    @abstractmethod
    def undo(self, X: Floats, columns: list[str]) -> Floats:
        """Dense rows, back in the units that they had before this step."""

    @abstractmethod
    def describe(self) -> str | None:
        """A sentence for the report, or None if the step changes no value."""


class Logarithms(PreprocessingStep):
    """Undoes logarithms: amounts add up, as factors do, and their logarithms do not."""

    logarithm: str | None = Field(None, description="The logarithm that was undone: log2, ln or log10")
    pseudocount: float = Field(0, description="What had been added before it was taken")
    of_counts: bool = Field(False, description="Whether it had been taken of whole numbers")

    @classmethod
    def learn(cls, draft: Draft, options: MatrixOptions, warnings: list[str]) -> Self:
        if options.logarithms == "keep":
            return cls()
        rows, name = some_rows(draft.X), options.logarithms
        found = certain_logarithm(rows)
        if name != "auto":
            of_counts = found is not None and found.name == name and found.of_counts
            return cls(logarithm=name, pseudocount=0 if draft.minima else 1, of_counts=of_counts)
        if found is not None and draft.may_choose:
            warnings.append(
                f"The values are logarithms ({found.name}) and were undone, after which {found.sign}. To fit "
                "them as they are, set `logarithms` to keep."
            )
            return cls(logarithm=found.name, pseudocount=1, of_counts=found.of_counts)
        if found is not None:
            warnings.append(
                f"The values are logarithms ({found.name}): once undone, {found.sign}. They were fitted as "
                f"they are, but do not add up as factors do. Set `logarithms` to {found.name} to undo them."
            )
        elif look_like_logarithms(rows):
            warnings.append(
                "The values look like logarithms, which do not add up as factors do, so the shares may be "
                "wrong. If they are, set `logarithms` to log2, ln or log10 to undo them; if not, to keep."
            )
        return cls()

    def apply(self, draft: Draft) -> Matrix:
        if self.logarithm is None:
            return draft.X
        if cell := first_cell(draft.X, lambda values: values > LARGEST_LOGARITHM):
            message = f"{_describe_cell(draft, cell)}, which is too large for a logarithm ({self.logarithm})."
            advice = "Give all rows as logarithms, or fit with `logarithms` set to keep."
            raise InputError(f"{message} {advice}", field="matrix.logarithms")
        X = draft.X
        if isinstance(X, np.ndarray):
            return self._undone(X)
        if self.pseudocount:
            return sparse.csr_array((self._undone(X.data), X.indices, X.indptr), X.shape)
        draft.limits.check("max_cells", X.shape[0] * X.shape[1], "the number of entries without logarithms")
        return sparse.csr_array(self._undone(X.toarray()))

    def _undone(self, values: Floats) -> Floats:
        amounts = np.expm1(values * np.log(BASES[self.logarithm or ""])) + (1 - self.pseudocount)
        if not self.of_counts:
            return np.asarray(amounts)
        whole = amounts.round()
        return np.asarray(np.where(np.abs(amounts - whole) < 0.02 * amounts, whole, amounts))

    def undo(self, X: Floats, columns: list[str]) -> Floats:
        if self.logarithm is None:
            return X
        return np.asarray(np.log(np.maximum(X + self.pseudocount, 1e-300)) / np.log(BASES[self.logarithm]))

    def describe(self) -> str | None:
        return (
            self.logarithm
            and f"The values were {self.logarithm}(x{' + 1' * bool(self.pseudocount)}), and x was fitted."
        )


class Negatives(PreprocessingStep):
    """Refuses negative values, or shifts their columns, or clips them."""

    shifts: dict[str, float] = Field({}, description="What was added to a column")
    clip: bool = Field(False, description="Whether values that are still negative become 0")

    @classmethod
    def learn(cls, draft: Draft, options: MatrixOptions, warnings: list[str]) -> Self:
        negative, shift = list(draft.minima), options.negatives == "shift"
        if negative and options.negatives == "refuse":
            read_as = draft.table.read_as
            layers = [layer for layer in read_as.get("layers", []) if layer != read_as["layer"]]
            raise _negative_error(
                draft,
                f"the matrix must not be negative. There are negative values in {listed(negative, 20)}. Set "
                "`negatives` to drop (leave those columns out), shift (move each to start at 0) or clip "
                "(make the values 0), or name the columns in `exclude`."
                + (f" Another `layer` may hold counts: {listed(layers)}." if layers else ""),
            )
        if negative:
            change = "Columns were shifted to start at 0" if shift else "Negative values were clipped to 0 in"
            warnings.append(f"{change}: {listed(negative)}.")
        shifts = {name: -lowest for name, lowest in draft.minima.items() if shift}
        return cls(shifts=shifts, clip=options.negatives in ("shift", "clip"))

    def apply(self, draft: Draft) -> Matrix:
        if not (self.shifts or first_cell(draft.X, lambda values: values < 0)):
            return draft.X
        if not self.clip:
            advice = "Correct the value, or fit again with `negatives` set to shift or clip."
            raise _negative_error(draft, f"the fit allowed no negative values. {advice}")
        shifts = _vector(self.shifts, draft.columns, 0.0)
        if isinstance(draft.X, np.ndarray):
            return (draft.X + shifts).clip(0)
        # Shifting fills a column's zeros, so only those columns become dense.
        m, moved = draft.X.shape[0], np.flatnonzero(shifts)
        draft.limits.check("max_cells", draft.X.nnz + m * len(moved), "the number of entries after shifting")
        added = (np.tile(shifts[moved], m), np.tile(moved, m), np.arange(m + 1) * len(moved))
        X = draft.X + sparse.csr_array(added, shape=draft.X.shape) if len(moved) else draft.X.copy()
        np.maximum(X.data, 0, out=X.data)
        return X

    def undo(self, X: Floats, columns: list[str]) -> Floats:
        return X - _vector(self.shifts, columns, 0.0)

    def describe(self) -> str | None:
        if self.shifts:
            return f"Columns were shifted to start at 0: {listed(list(self.shifts))}."
        return "Any negative values were replaced with 0." if self.clip else None


class Scale(PreprocessingStep):
    """Divides each column by its maximum or its root mean square."""

    scales: dict[str, float] = Field({}, description="What a column was divided by")

    @classmethod
    def learn(cls, draft: Draft, options: MatrixOptions, warnings: list[str]) -> Self:
        if options.scale == "none":
            return cls()
        found = statistics(draft.X)
        scales = (found.highest if options.scale == "max" else found.rms).tolist()
        return cls(scales={name: by for name, by in zip(draft.columns, scales, strict=True) if by > 0})

    def apply(self, draft: Draft) -> Matrix:
        if not self.scales:
            return draft.X
        X, scales = draft.X, _vector(self.scales, draft.columns, 1.0)
        if isinstance(X, np.ndarray):
            return X / scales
        return sparse.csr_array((X.data / scales[X.indices], X.indices, X.indptr), X.shape)

    def undo(self, X: Floats, columns: list[str]) -> Floats:
        return X * _vector(self.scales, columns, 1.0)

    def describe(self) -> str | None:
        return "The columns were brought to one scale." if self.scales else None


STEPS: tuple[type[PreprocessingStep], ...] = (Logarithms, Negatives, Scale)


def _vector(by_name: dict[str, float], columns: list[str], default: float) -> Floats:
    return np.array([by_name.get(name, default) for name in columns])


def _describe_cell(draft: Draft, cell: tuple[int, int]) -> str:
    # A sample names the row as it stands in the whole table.
    positions, ids = draft.table.read_as.get("sample_of") or (range(draft.table.n_rows), draft.table.row_ids)
    column, row = quoted(draft.columns[cell[1]]), row_name(int(positions[cell[0]]), ids)
    return f"Column {column} is {draft.X[cell]:g} in {row}"


def _negative_error(draft: Draft, but: str) -> InputError:
    cell = first_cell(draft.X, lambda values: values < 0) or (0, 0)
    return InputError(
        f"{_describe_cell(draft, cell)}, but {but}", field="matrix.negatives", code="negative_values"
    )
