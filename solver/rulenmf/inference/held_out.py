"""Tests rules against factors that were fitted without the test's rows, and without the rules' columns."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rulenmf.core.arrays import Floats, Indices, Mask, Matrix
from rulenmf.inference.design import StudyDesign
from rulenmf.inference.linear import Partition
from rulenmf.inference.significance import RankTestResult, RowSplit, can_pass, rank_test, split_rows
from rulenmf.model import FactorModel
from rulenmf.model.sampling import canonical_order
from rulenmf.rules.grouping import map_cells
from rulenmf.rules.language.tree import Compare, CompareShare, Node, columns_of, rows_where, walk
from rulenmf.rules.scope import Scope
from rulenmf.tables.table import Table

_REFERENCE_SHARE = 1 / 3  # of a row's total
_SHARED_PROJECTION = 0.02  # Rules that together read no more than this part of the columns share one.
_MANY_ROWS = 10  # of a unit, on average
_MAX_CELLS = 20_000_000


@dataclass(frozen=True, eq=False)
class RuleData:
    """A job's rows: their values, all that rules can read of them, and their design."""

    X: Matrix
    columns: Sequence[str]
    scope: Scope
    design: StudyDesign

    @cached_property
    def positions(self) -> dict[str, int]:
        """Each column's place in X."""
        return {name: at for at, name in enumerate(self.columns)}

    def columns_read(self, tree: Node | None) -> set[int]:
        """The positions in X of the columns that a rule reads, there or under the same name elsewhere."""
        names = (self.scope.locate(name)[1] for name in (columns_of(tree) if tree else ()))
        return {self.positions[name] for name in names if name in self.positions}

    def usable_rows(self, filled: Mask) -> Indices:
        """The `filled` rows that can be tested, in an order that ignores how the file was sorted."""
        order = canonical_order(self.X)
        return order[(filled & self.design.complete)[order]]

    def reads_only_matrix(self, claim: "Claim") -> bool:
        """Whether the claim's rows follow from X alone."""
        if claim.tree is None or any(
            self.scope.locate(name)[1] not in self.positions for name in columns_of(claim.tree)
        ):
            return False
        return bool((claim.rows == rows_where(claim.tree, self.scope)).all())

    def for_held_out_test(self, rows: Indices, n_tests: int) -> "RuleData | None":
        """Itself, if these rows have enough units to hold some out, and None if no test could pass.

        With a few units of many rows, each row becomes a unit and is compared within its own former one. That
        can test only a rule on X, whose noise differs from row to row.
        """
        design = self.design
        n_units = len(np.unique(design.units[rows]))
        if can_pass(n_units, n_tests):
            return self
        if len(rows) < _MANY_ROWS * n_units or not can_pass(len(rows), n_tests):
            return None
        blocks = design.by_unit.codes + len(design.by_unit) * Partition(design.blocks).codes
        return replace(self, design=replace(design, units=np.arange(len(blocks)), blocks=blocks))

    def split(self, rows: Indices, rng: np.random.Generator, kinds: Indices | None = None) -> RowSplit:
        """These rows, divided by unit. Each of `kinds` is divided in the same proportion."""
        return split_rows(rows, self.design.units, rng, kinds)

    def rank_test(
        self, shares: Floats, inside: Mask, rows: Indices, rng: np.random.Generator
    ) -> RankTestResult:
        """The test on these rows, for which `shares` and `inside` have a value each."""
        return rank_test(shares, inside, self.design.take(rows), rng)

    def profile(self, rows: Indices, shares: Floats) -> tuple[Floats, Floats]:
        """On these rows: each column's correlation with each factor's shares (n × k), and its mean."""
        step = 1 + len(rows) * len(self.columns) // max(_MAX_CELLS, 500 * len(self.columns))
        step = step if isinstance(self.X, np.ndarray) else 1
        X, shares = self.X[rows[::step]], shares[::step] - shares[::step].mean(axis=0)
        n_known, shares_missed = np.full(X.shape[1], float(len(shares))), 0.0
        if np.isnan(X.sum()):
            gaps, X = map_cells(X, np.isnan), map_cells(X, np.nan_to_num)
            n_known, shares_missed = np.maximum(n_known - gaps.sum(axis=0), 1), gaps.T @ shares
        if self.design.depth is not None:
            X = sparse.diags_array(1 / np.maximum(X.sum(axis=1), 1e-300)) @ X
        amounts = X.sum(axis=0) / n_known
        X = X if self.design.depth is None else map_cells(X, np.sqrt)
        means = X.sum(axis=0) / n_known
        squares = (X * X).sum(axis=0)
        spread = np.sqrt(np.maximum(squares - n_known * means**2, 1e-12 * squares))
        scale = np.outer(spread, np.linalg.norm(shares, axis=0))
        return (X.T @ shares + means[:, None] * shares_missed) / np.maximum(scale, 1e-300), amounts


class Claim(NamedTuple):
    """That `factor` is high in `rows`, a mask over all rows. `tree` is the rule, if there is one."""

    factor: int
    rows: Mask
    tree: Node | None


class HeldOutTest:
    """The test of claims against a `model` that has seen only the training rows of `split`."""

    def __init__(self, data: RuleData, split: RowSplit, model: FactorModel, rng: np.random.Generator) -> None:
        self.data, self.split, self.model, self.rng = data, split, model, rng

    @cached_property
    def training_shares(self) -> Floats:
        """The model's shares on the rows that it was fitted to."""
        return self.model.shares(self.data.X[self.split.train])

    @cached_property
    def profile(self) -> tuple[Floats, Floats]:
        """`RuleData.profile` on the training rows."""
        return self.data.profile(self.split.train, self.training_shares)

    def test(self, claims: Sequence[Claim]) -> list[RankTestResult | None]:
        """Each claim's outcome, or None if its rule leaves too few columns to estimate shares from."""
        outcomes: list[RankTestResult | None] = [None] * len(claims)
        for batch, read in self._batches(claims):
            reference = (
                self._reference(read) if read and self.data.design.depth is not None else np.zeros(0, np.intp)
            )
            without = np.union1d(np.array(list(read), np.intp), reference)
            if len(without) <= len(self.data.columns) - 2:
                shares = self.model.shares(self.data.X[self.split.test], without=without)
                for at in batch:
                    outcomes[at] = self._outcome(claims[at], shares[:, claims[at].factor], reference)
        return outcomes

    def _batches(self, claims: Sequence[Claim]) -> Iterator[tuple[list[int], set[int]]]:
        """Claims that can be tested against one estimate of the shares, and the columns that they read."""
        batch: list[int] = []
        read: set[int] = set()
        for at, claim in enumerate(claims):
            own = self.data.columns_read(claim.tree)
            if batch and own != read and len(own | read) > _SHARED_PROJECTION * len(self.data.columns):
                yield batch, read
                batch, read = [], set()
            batch, read = [*batch, at], read | own
        if batch:
            yield batch, read

    def _reference(self, read: set[int]) -> Indices:
        """The columns that tell least about the factors, to serve as a measure of a row's depth."""
        correlations, amounts = self.profile
        order = np.argsort(np.abs(correlations).max(axis=1), kind="stable")
        order = order[(amounts[order] > 0) & ~np.isin(order, list(read))]
        order = order[: max(1, len(order) // 2)]
        return np.asarray(order[np.cumsum(amounts[order]) - amounts[order] < _REFERENCE_SHARE])

    def _outcome(self, claim: Claim, shares: Floats, reference: Indices) -> RankTestResult:
        """A row's total ties every column to every other, so a rule must also pass without that tie."""
        test = self.split.test
        outcome = self.data.rank_test(shares, claim.rows[test], test, self.rng)
        if claim.tree is None or not len(reference) or not self.data.columns_read(claim.tree):
            return outcome
        listed = (claim.rows & ~rows_where(claim.tree, self.data.scope))[test]
        inside = listed | rows_where(claim.tree, self._rescaled(claim.tree, reference))
        untied = self.data.rank_test(shares, inside, test, self.rng)
        return outcome._replace(p_value=max(outcome.p_value, untied.p_value))

    def _rescaled(self, tree: Node, reference: Indices) -> Scope:
        """The rule's columns on the test rows, as they would be if the reference had one share in all."""
        scope, test = self.data.scope, self.split.test
        totals = scope.row_totals[test]
        part = map_cells(self.data.X[test][:, reference], np.nan_to_num).sum(axis=1) / np.maximum(
            totals, 1e-300
        )
        typical = part.mean() or 1.0
        factor = typical / np.maximum(part, typical / 100)
        # Only thresholds can bear rescaling: `x == 1` would never hold.
        ordered = Compare | CompareShare
        fixed = {one.column for one, _ in walk(tree) if not (isinstance(one, ordered) and one.op[0] in "<>")}
        columns = {name: scope.column(name)[test] for name in columns_of(tree)}
        for name in columns.keys() - fixed:
            if not scope.is_text(name) and scope.locate(name)[1] in self.data.positions:
                columns[name] = columns[name] * factor
        rescaled = Scope(Table.of_columns(columns, len(test)))
        rescaled.row_totals = totals
        return rescaled
