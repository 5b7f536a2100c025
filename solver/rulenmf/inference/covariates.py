"""The columns beside X, each in its role: unit, batch, something to adjust for, or a possible explanation."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rulenmf.core.arrays import Floats, Indices
from rulenmf.core.progress import pulse
from rulenmf.errors import InputError, listed, quoted
from rulenmf.inference.alternatives import batch_advice
from rulenmf.inference.associations import Covariate, as_covariates, find_associations
from rulenmf.inference.design import StudyDesign
from rulenmf.inference.linear import Nuisance, Partition
from rulenmf.inference.significance import ranks
from rulenmf.inference.units import ID_NAME, LikelyUnit, codes_of, likely_units, unit_codes
from rulenmf.results.model import Association, Choice, DesignSummary
from rulenmf.rules.learning.variables import Predictor
from rulenmf.rules.scope import MAX_TEXT, Scope
from rulenmf.tables.embeddings import is_computed_axis

_MAX_CATEGORIES = 200
_MAX_NUMBERED_CATEGORIES = 20
_CLUSTER_NAME = re.compile(r"leiden|louvain|clusters?$", re.I)  # their numbers are in no order
_SAME_AS_DEPTH = 0.9  # rank correlation with the rows' totals


@dataclass(frozen=True, eq=False)
class Covariates:
    """The columns of `scope` beside `matrix_columns`. Each part is worked out once, when first read.

    No rule or association reads the `hidden` ones, though one of them may still be detected as the unit.
    """

    scope: Scope
    matrix_columns: Collection[str]
    unit_column: str | None = None
    detect_units: bool = True
    batch_column: str | None = None
    adjust: Sequence[str] = ()
    hidden: Collection[str] = ()

    @cached_property
    def names(self) -> list[str]:
        """Those that may explain a factor."""
        roles = filter(None, [self.unit_column, self.batch_column, *self.adjust])
        names = list_covariates(self.scope, self.matrix_columns, {*self.hidden, *roles})
        return [name for name in names if not is_computed_axis(name)]

    @cached_property
    def detected(self) -> LikelyUnit | None:
        """The column that is taken as the unit, though the user did not name it."""
        best = next(iter(self._likely_units), None)
        return best if self.unit_column is None and best is not None and best.is_plain else None

    @property
    def used_unit_column(self) -> str | None:
        """Given or detected."""
        return self.detected.column if self.detected else self.unit_column

    @cached_property
    def units(self) -> Indices | None:
        """Each row's person or other unit, numbered from 0. None if each row is its own."""
        return None if (column := self.used_unit_column) is None else unit_codes(self.scope, column)

    @cached_property
    def design(self) -> StudyDesign:
        """Without the rows' depth. Raises InputError for an `adjust` column that cannot be allowed for."""
        return self._design(self._adjusted)

    @cached_property
    def predictors(self) -> list[Predictor]:
        """How a rule may read each covariate: not at all if it is an id, or nearly one."""
        ids = {one.column for one in self._likely_units}
        return [one for name in self.names if name not in ids for one in self._predictors_of(name)]

    def for_rules(self, depth: Floats | None) -> list[Predictor]:
        """The predictors, less those that are confounded, or that only restate the rows' `depth`."""
        return [
            one
            for one in self.predictors
            if one.column not in self._confounded
            and (depth is None or one.kind != "number" or not _follows(self.scope.column(one.column), depth))
        ]

    def associations(self, shares: Floats) -> list[Association]:
        """A covariate in `adjust` is listed too, allowing for the others. The fit must not have seen any."""
        if shares.shape[1] == 1:
            return []
        own = [one for name in self._adjusted if name not in self.hidden for one in self._predictors_of(name)]
        if not (covariates := [*self._covariates, *as_covariates(own, self.scope)]):
            return []
        designs = {
            one.column: self._design([name for name in self._adjusted if name != one.column]) for one in own
        }
        dated = {one.name for one in covariates if one.levels is None and self.scope.is_text(one.name)}
        found = find_associations(shares, covariates, self.design, designs)
        return [one.model_copy(update={"per_year": one.covariate in dated}) for one in found]

    @property
    def summary(self) -> DesignSummary:
        """For the result."""
        return DesignSummary(
            unit_column=self.used_unit_column,
            n_units=self.scope.n_rows if self.units is None else int(self.units.max()) + 1,
            batch_column=self.batch_column,
            adjust=self._adjusted,
            n_covariates=len(self._covariates),
            confounded=list(self._confounded),
        )

    @property
    def choices(self) -> list[Choice]:
        """The unit column, if it was detected."""
        if (unit := self.detected) is None:
            return []
        reason = (
            f"It seems to name people or other units: it has {unit.n_values:,} values in {unit.n_rows:,} "
            "rows. So tests count each unit once. If the rows are independent, set `detect_units` to false."
        )
        return [Choice(option="unit_column", value=unit.column, reason=reason)]

    def warnings(self, shares: Floats | None = None) -> Iterator[str]:
        """What limits the tests. With the fitted `shares`, also whether a batch seems to explain them."""
        if self.used_unit_column is None and self._likely_units:
            unit = self._likely_units[0]
            yield (
                f"Column {quoted(unit.column)} may say which person or other unit a row came from: it has "
                f"{unit.n_values:,} values in {unit.n_rows:,} rows. Rows of one unit are not independent, so "
                "a rule may be called supported too easily. To allow for that, set `unit_column` to "
                f"{quoted(unit.column)}. If it is an ordinary covariate, set `detect_units` to false."
            )
        for cause in dict.fromkeys(self._confounded.values()):
            names = [name for name, why in self._confounded.items() if why == cause]
            yield (
                f"{listed(names)} {'is' if len(names) == 1 else 'are'} wholly confounded with {cause}. "
                "No data could tell the two apart, so no rule or association is given."
            )
        if self.adjust and (n_incomplete := np.count_nonzero(~self.design.complete)):
            yield (
                f"{n_incomplete:,} of the {self.scope.n_rows:,} rows lack a value that `adjust` needs. "
                "They are fitted, but left out of the tests and the associations."
            )
        if shares is not None and self.batch_column is None:
            yield from batch_advice(
                shares, self.scope, [name for name in self._all if name != self.used_unit_column]
            )

    @cached_property
    def _all(self) -> list[str]:
        return list_covariates(self.scope, self.matrix_columns, with_ids=True)

    @cached_property
    def _likely_units(self) -> list[LikelyUnit]:
        return likely_units(self.scope, self._all) if self.detect_units else []

    @cached_property
    def _adjusted(self) -> list[str]:
        return [name for name in dict.fromkeys(self.adjust) if name != self.batch_column]

    @cached_property
    def _covariates(self) -> list[Covariate]:
        return as_covariates(self.predictors, self.scope)

    @cached_property
    def _confounded(self) -> dict[str, str]:
        """The covariates that the batch and `adjust` determine, each with the cause."""
        if self.batch_column is None and not self.adjust:
            return {}
        found, complete, blocks = {}, self.design.complete, self.design.blocks
        for covariate in self._covariates:
            pulse()
            rows = complete & ~np.isnan(covariate.values)
            if not rows.any() or not np.ptp(covariate.values[rows]):
                continue
            values, design = covariate.columns()[rows], self.design if rows.all() else self.design.take(rows)
            if not design.row_nuisance.residuals(values).any():
                by_batch = (
                    self.batch_column
                    and not Nuisance(Partition(blocks[rows]), values[:, :0]).residuals(values).any()
                )
                found[covariate.name] = (
                    f"the batch ({quoted(self.batch_column)})" if by_batch else "what `adjust` names"
                )
        return found

    def _design(self, adjust: Sequence[str]) -> StudyDesign:
        batches = None if self.batch_column is None else codes_of(self.scope, self.batch_column)
        return StudyDesign.of(self.scope, self.units, batches, adjust)

    def _predictors_of(self, name: str) -> list[Predictor]:
        pulse()
        scope, category = self.scope, Predictor(name, "category")
        if scope.is_text(name):
            are_dates = scope.dates(name) is not None and len(scope.categories(name).values) > 2
            return [Predictor(name, "date")] * are_dates + [category] * self._is_category(name)
        numbers = scope.column(name)
        values = np.unique(numbers[np.isfinite(numbers)])
        whole = bool((values % 1 == 0).all())
        if not len(values) or (whole and _is_numbered_id(name, values, len(numbers))):
            return []
        # Sites and clusters are often numbered.
        few = len(values) <= (_MAX_NUMBERED_CATEGORIES if whole else 2)
        if whole and _CLUSTER_NAME.search(name) and self._is_category(name):
            return [category]
        return [Predictor(name, "number")] * (len(values) > 2) + [category] * (
            few and self._is_category(name)
        )

    def _is_category(self, name: str) -> bool:
        """Whether a value is shared by two units or more, on average."""
        codes = codes_of(self.scope, name)
        known, n_values = codes >= 0, int(codes.max()) + 1
        if not 0 < n_values <= _MAX_CATEGORIES:
            return False
        units = np.flatnonzero(known) if self.units is None else self.units[known]
        return n_values <= 2 or 2 * n_values <= len(np.unique(units * n_values + codes[known]))


def list_covariates(
    scope: Scope, columns: Collection[str], hidden: Collection[str] = (), *, with_ids: bool = False
) -> list[str]:
    """The columns that rules can read and X, whose `columns` are given, does not hold; less the `hidden`.

    A table that cannot be joined has none.
    """
    barred = {*hidden, *(scope.locate(name)[1] for name in hidden if name in scope)}
    # What reading left out, such as a parent rank or a total, is often a sum of X's own columns.
    matrix = {
        *columns,
        *(name for name, why in scope.main.left_out.items() if not (with_ids and why == "id")),
    }
    names = [name for name in scope.main.columns if name not in matrix and name not in barred]
    for at, table in enumerate(scope.tables[1:], 1):
        try:
            scope.rows_in(at)
        except InputError:
            continue
        own = (
            name
            for name in table.columns
            if name not in barred and (with_ids or table.left_out.get(name) != "id")
        )
        names += [scope.name_of(at, name) for name in own if not scope.is_copy(at, name)]
    return [name for name in (*scope.unit_columns * with_ids, *names) if len(name) <= MAX_TEXT]


def _is_numbered_id(name: str, values: Floats, n_rows: int) -> bool:
    counts_the_rows = len(values) == n_rows and values[-1] - values[0] < 1.2 * n_rows
    return counts_the_rows or (len(values) > _MAX_NUMBERED_CATEGORIES and bool(ID_NAME.search(name)))


def _follows(numbers: Floats, depth: Floats) -> bool:
    known = ~np.isnan(numbers)
    first, second = (ranks(values[known]) - 0.5 for values in (numbers, depth))
    return bool(abs(first @ second) > _SAME_AS_DEPTH * np.linalg.norm(first) * np.linalg.norm(second))
