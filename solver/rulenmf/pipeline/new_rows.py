"""New rows, lined up with a fit: its columns among theirs, its rules on them, and their blocks."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from rulenmf.core.arrays import Floats, Indices, Mask, Matrix
from rulenmf.core.progress import OnProgress
from rulenmf.errors import InputError, LimitError, listed, numbered, quoted, suggestion
from rulenmf.limits import Limits
from rulenmf.options import RuleSpec
from rulenmf.pipeline.frozen import FrozenFit
from rulenmf.pipeline.large import sizes
from rulenmf.pipeline.large.covers import cover_of
from rulenmf.pipeline.large.reading import Reader, one_by_one
from rulenmf.pipeline.large.sampling import in_memory
from rulenmf.pipeline.new_batches import NewBatches
from rulenmf.references.matching import match_features
from rulenmf.results.model import Rule
from rulenmf.rules import Scope
from rulenmf.rules.language.tree import Node, all_of, columns_of
from rulenmf.rules.ruleset import read_spec
from rulenmf.tables import Table, oriented_like
from rulenmf.tables.layout.reshaping import select
from rulenmf.tables.parsing.names import default_names

MAX_MEAN_LOSS, MAX_LOSS = 0.5, 0.9  # of the factors' weight on average, and of any one factor's


class NewRows:
    """Raises an InputError if too many of the fit's columns are absent. A stored matrix stays in its file."""

    def __init__(
        self,
        fit: FrozenFit,
        table: Table,
        others: Sequence[Table],
        limits: Limits,
        on_progress: OnProgress | None = None,
    ) -> None:
        columns = fit.preparation.columns
        self.fit, self.limits, self.table = fit, limits, _with_columns_of(fit, table, limits)
        self.present: Mask = np.array([name in self.table.numeric_columns for name in columns])
        self.absent = [columns[at] for at in np.flatnonzero(~self.present)]
        self.weight_lost = _weight_lost(fit, self.present)
        if self.absent:
            self._check_absent()
        self.columns = [columns[at] for at in np.flatnonzero(self.present)]
        self.model = fit.model.on_columns(self.present) if self.absent else fit.model
        self.scope = Scope(self.table, [other.loaded(limits) for other in others])
        self.scope.matrix_columns = self.columns
        self._entries = min(
            sizes.USUAL_BLOCK_ENTRIES, limits.max_memory_bytes // (8 * sizes.BLOCK_ENTRY_BYTES)
        )
        self._on_progress = on_progress
        self._preparation = fit.preparation.model_copy(update={"columns": self.columns})
        self.batch_column = fit.design.batch_column if fit.design else None
        self.same_batches = True  # whether a batch that is named like one of the fit's is that batch

    def blocks(self, stage: str) -> Iterator[tuple[slice, Matrix]]:
        """Each block's rows, and its part of X, which has the present columns."""
        table = self.table
        numbers = select(table.numbers, [table.numeric_columns[name] for name in self.columns])
        reader = self._reader(Table(self.columns, numbers))
        for span, cells in zip(reader.spans, reader.map(stage, lambda cells: cells), strict=True):
            place = {"sample_of": (range(table.n_rows)[span], table.row_ids)}  # for messages
            X = self._preparation.apply(Table(self.columns, cells, read_as=place), self.limits)
            yield span, self._corrected(X, span)

    def sample(self, rows: Indices) -> tuple[Scope, Matrix]:
        """These rows in memory: what rules can read of them, and their part of X."""
        scope, X = self._read(rows)
        scope.row_totals = scope.row_totals / self._part_of_total
        return scope, self._corrected(X, rows)

    def read_rules(self) -> tuple[list[tuple[int, Node]], list[tuple[Rule, str]]]:
        """The rules that apply here, each after its factor; and the others, each with the reason."""
        trees, failures = [], []
        for rule in self.fit.rules:
            if rule.factor is None:
                continue
            try:
                trees.append((rule.factor, self._tree_of(rule)))
            except LimitError:
                raise
            except InputError as error:
                failures.append((rule, str(error)))
        return trees, failures

    def target_of(self, trees: Sequence[tuple[int, Node]]) -> Mask:
        """Rows × k: whether a row meets one of the factor's rules."""
        target = np.zeros((self.table.n_rows, self.fit.k), np.bool_)
        if trees:
            nodes, reader = [tree for _, tree in trees], self._reader(self.table)
            for (factor, _), rows in zip(
                trees, cover_of(nodes, self.scope, reader, self._part_of_total).T, strict=True
            ):
                target[:, factor] |= rows
        return target

    @property
    def warnings(self) -> list[str]:
        """Of reading the table, of its absent columns, and of its batches."""
        warnings = list(self.table.warnings)
        if self.absent:
            worst = np.argsort(-self.weight_lost, kind="stable")[:8]
            losses = ", ".join(f"{self.weight_lost[at]:.1%} of factor {at}" for at in worst)
            more = " (and less of the others)" * (self.fit.k > len(worst))
            warnings.append(f"{self._lacking} They count as missing. The weight lost: {losses}{more}.")
        return warnings + (self._batches.warnings if self._batches else [])

    @cached_property
    def _batches(self) -> NewBatches | None:
        """None if the fit allowed for no batches."""
        if self.fit.effects is None:
            return None
        batches = NewBatches(self.scope, self.batch_column, self.fit.effects, self.present)
        batches.estimate(lambda rows: self._read(rows)[1], self.model.G, all_new=not self.same_batches)
        return batches

    def _corrected(self, X: Matrix, rows: slice | Indices) -> Matrix:
        return X if self._batches is None else self._batches.corrected(X, rows)

    def _read(self, rows: Indices) -> tuple[Scope, Matrix]:
        scope = in_memory(self.scope, self._reader(self.table), rows)
        return scope, self._preparation.apply(scope.main, self.limits)

    def _reader(self, table: Table) -> Reader:
        return Reader(table, max(1, self._entries), one_by_one, self._on_progress)

    def _tree_of(self, rule: Rule) -> Node:
        if rule.expression is None:
            raise InputError("A rule given as a list of rows says nothing of new rows.")
        spec = RuleSpec(queries=rule.queries, expression=None if rule.queries else rule.expression)
        tree = all_of(read_spec(spec, self.scope, self.limits).queries)
        for name in columns_of(tree):
            self.scope.rows_in(self.scope.locate(name)[0])  # raises for a sheet that cannot be joined
        return tree

    @cached_property
    def _part_of_total(self) -> float:
        """How much of an average row's total the present columns hold, so that `share(x)` keeps its scale."""
        if not self.absent:
            return 1.0
        G = self.fit.model.G
        row = np.abs(
            self.fit.preparation.undo(G @ (self.fit.mean_shares / np.maximum(G.sum(axis=0), 1e-300)))
        )
        return float(row[self.present].sum() / row.sum()) or 1.0

    @property
    def _lacking(self) -> str:
        near = suggestion(self.absent[0], set(self.table.columns).difference(self.fit.preparation.columns))
        count = f"{len(self.absent):,} of the fit's {len(self.present):,} columns"
        return f"The new rows lack {count}: {listed(self.absent, 5)}.{near}"

    def _check_absent(self) -> None:
        table, absent, shares = self.table, self.absent, self.fit.mean_shares
        gone = np.flatnonzero((self.weight_lost > MAX_LOSS) & (shares > 0))
        mean_loss = float(self.weight_lost[shares > 0].mean())
        if text := [name for name in absent if name in table.text or name == table.id_column]:
            fault = f"The new rows hold text in {listed(text)}, where the fit had numbers."
        elif mean_loss <= MAX_MEAN_LOSS and not len(gone):
            return
        elif absent[0] in (table.row_ids or ()):
            fault = f"The fit's columns, such as {quoted(absent[0])}, are rows here. Change `transpose`."
        elif mean_loss > MAX_MEAN_LOSS:
            fault = (
                f"{self._lacking} They hold {mean_loss:.0%} of the factors' weight, and half is the limit."
            )
        else:
            fault = (
                f"{self._lacking} They hold over {MAX_LOSS:.0%} of the weight of {numbered('factor', gone)}."
            )
        raise InputError(fault, field="matrix", code="columns_differ")


def _with_columns_of(fit: FrozenFit, table: Table, limits: Limits) -> Table:
    """The table under the fit's names: turned, by position or by other spellings, where that is needed."""
    columns = fit.preparation.columns
    if not table.text and table.columns == default_names(len(columns)) != columns:
        return replace(table, columns=list(columns))
    if 2 * sum(name in table for name in columns) <= len(columns):
        in_rows = not set(columns[:100]).isdisjoint(table.row_ids or ())
        table = oriented_like(table.loaded(limits) if in_rows else table, columns)
    if not (absent := [name for name in columns if name not in table]):
        return table
    taken = {*columns, *fit.preparation.left_out, *table.annotations}
    spare = [name for name in table.numeric_columns if name not in taken]
    found = match_features(absent, spare, fit.preparation.symbols, table.symbols).tolist()
    if not (renamed := {spare[at]: name for name, at in zip(absent, found, strict=True) if at >= 0}):
        return table
    example = " for ".join(map(quoted, next(iter(renamed.items()))))
    warning = f"Columns were matched by another spelling: {len(renamed):,}, such as {example}."
    return replace(table, columns=[renamed.get(name, name) for name in table.columns]).noting(warning)


def _weight_lost(fit: FrozenFit, present: Mask) -> Floats:
    """By factor, the part of its weighted profile that lies in absent columns."""
    G, weights = fit.model.G, fit.model.spec.weights
    if weights is not None and weights.ndim == 2:  # a group counts where it differs from the others
        G = np.abs(weights * (G - G.mean(axis=1, keepdims=True)))
    elif weights is not None:
        G = G * weights[:, None]
    if not present.any():
        return np.ones(fit.k)
    return np.asarray(G[~present].sum(axis=0) / np.maximum(G.sum(axis=0), 1e-300))
