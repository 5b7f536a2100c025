"""What is to be mined, checked. This module stays light, since the API calls it at submit."""

from collections.abc import Callable, Collection, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rulenmf.core.arrays import Floats, Indices
from rulenmf.errors import InputError, listed, quoted, suggestion
from rulenmf.options import MineOptions
from rulenmf.rules.labels import classes_of
from rulenmf.rules.language.words import number_text
from rulenmf.rules.lint import by_case
from rulenmf.rules.rule import at_place
from rulenmf.rules.scope import Scope

_MAX_CLASSES = 1_000
_MAX_NUMBERED_CLASSES = 20
_SAMPLE_ROWS = 5_000
_SAMPLE_CELLS = 25_000_000
_ROWS_OF_EACH_CLASS = 20

Column = tuple[int, str]  # a table's place in the scope, and a column's own name there


class Classes(NamedTuple):
    """The target's labels, each row's position among them, and any warning about them."""

    labels: list[str]
    of_row: Indices  # -1 where the target is missing
    note: str | None = None


@dataclass
class MiningRequest:
    """All that a miner needs. `k` is the number of factors in all; `check` may raise to cancel."""

    options: MineOptions
    scope: Scope
    columns: list[Column]  # those that rules may read
    k: int
    k_per_label: dict[str, int] | None
    classes: Classes
    sample: Indices  # the rows that the search looks at
    seed: int
    check: Callable[[], None]
    warnings: list[str] = field(default_factory=list)

    @property
    def min_support(self) -> int:
        """The option, by default 1% of the rows, or fewer if k factors need smaller rules."""
        n_rows = self.scope.n_rows
        return self.options.min_support or max(1, min(n_rows // (3 * self.k), max(3, n_rows // 100)))

    @property
    def min_size(self) -> int:
        """`min_support` in rows of the sample."""
        return max(1, -(-self.min_support * len(self.sample) // self.scope.n_rows))


def check_mining(options: MineOptions, scope: Scope, k: int | dict[str, int] | None = None) -> None:
    """Refuse what can be seen to be wrong without mining."""
    needs_target = options.kind in ("supervised", "subgroups")
    with _option("target"):
        if needs_target and options.target is None:
            raise InputError(f"the kind {options.kind} needs a target, the column to predict.")
        if options.target is not None and not needs_target:
            raise InputError(f"the kind {options.kind} takes none. To predict it, use the kind supervised.")
        labels = [] if options.target is None else _classes(options.target, scope).labels
    if isinstance(k, dict):
        with at_place("k", "k"):
            _check_labels(k, labels, options)
    with _option("min_support"):
        if options.min_support is not None and options.min_support >= scope.n_rows:
            raise InputError(f"it must be below the number of rows, {scope.n_rows:,}.")
    if options.kind == "redescriptions":
        _check_sides(options, scope)
    elif options.left or options.right:
        raise InputError(f"mine.left and mine.right are for the kind redescriptions, not {options.kind}.")


def build_request(
    options: MineOptions,
    scope: Scope,
    columns: Sequence[str],
    hidden: Collection[str],
    k: int | dict[str, int],
    seed: int,
    check: Callable[[], None],
) -> MiningRequest:
    """Settle the columns, classes and sampled rows for options that `check_mining` has passed."""
    barred = {*hidden, options.target}
    barred |= {scope.locate(name)[1] for name in barred if name is not None and name in scope}
    readable = [(0, name) for name in columns if name not in barred and name not in scope.main.left_out]
    for at, table in enumerate(scope.tables[1:], 1):
        # A copy of a main column is either there already, or was left out on purpose.
        own = (name for name in table.columns if name not in barred and not scope.is_copy(at, name))
        readable += [(at, name) for name in own]
    one_class = Classes([], np.zeros(scope.n_rows, np.intp))
    classes = one_class if options.target is None else _classes(options.target, scope)
    per_label = k if isinstance(k, dict) else None
    total = sum(k.values()) if isinstance(k, dict) else k
    sample = _sample(scope, classes, total, np.random.default_rng(seed))
    warnings = [classes.note] if classes.note else []
    return MiningRequest(options, scope, readable, total, per_label, classes, sample, seed, check, warnings)


def _option(name: str) -> AbstractContextManager[None]:
    return at_place(f"mine.{name}", f"rules.mine.{name}")


def _check_labels(k: dict[str, int], labels: list[str], options: MineOptions) -> None:
    if not labels:
        raise InputError(f"{options.kind} rules have no labels, so k must be one number.")
    if unknown := [label for label in k if label not in labels]:
        hint = suggestion(unknown[0], labels)
        raise InputError(f"the target has no label {quoted(unknown[0])}. It has {listed(labels)}.{hint}")
    if left_out := [label for label in labels if label not in k]:
        raise InputError(f"give a number for each label of the target. There is none for {listed(left_out)}.")


def _check_sides(options: MineOptions, scope: Scope) -> None:
    with _option("left"):
        left = {scope.locate(name) for name in options.left or ()}
    with _option("right"):
        shared = [name for name in options.right or () if scope.locate(name) in left]
        if shared:
            raise InputError(f"mine.left also has {listed(shared)}, but the two sides must differ.")
    with _option("max_conditions"):
        if options.max_conditions < 2:
            raise InputError("a redescription needs at least 2 conditions, one for each side.")


def _classes(target: str, scope: Scope) -> Classes:
    numeric = not scope.is_text(target)
    if numeric and len(np.unique(scope.column(target))) > _MAX_NUMBERED_CLASSES:
        return _thirds(target, scope.column(target))
    labels, of_row = classes_of(target, scope)
    if len(labels) < 2:
        raise InputError(f"Column {quoted(target)} never varies, so there is nothing to predict.")
    if len(labels) > _MAX_CLASSES or (len(labels) > 2 and len(labels) == np.count_nonzero(of_row >= 0)):
        raise InputError(f"Column {quoted(target)} has {len(labels):,} values, too many to be classes.")
    alike = [label for several in by_case(labels).values() if len(several) > 1 for label in several]
    note = f"The target {quoted(target)} has classes that differ only in case: {listed(alike)}."
    return Classes(labels, of_row, note if alike else None)


def _thirds(target: str, values: Floats) -> Classes:
    """Cut a numeric target into tertiles."""
    known = values[~np.isnan(values)]
    cuts = np.unique(np.quantile(known, [1 / 3, 2 / 3], method="lower"))
    cuts = cuts[cuts < known.max()]
    if not len(cuts):
        cuts = np.unique(known)[-2:-1]
    labels = ["low", "middle", "high"] if len(cuts) == 2 else ["low", "high"]
    ranges = ", ".join(f"{labels[at]} (up to {number_text(cut)})" for at, cut in enumerate(cuts))
    note = f"The target {quoted(target)} has many values, so it was cut into the classes {ranges} and high."
    return Classes(labels, np.where(np.isnan(values), -1, np.searchsorted(cuts, values)), note)


def _sample(scope: Scope, classes: Classes, k: int, rng: np.random.Generator) -> Indices:
    """Rows with a target: all of them if they are few, and always some of each class."""
    dense_width = sum(len(table.columns) for table in scope.tables if isinstance(table.numbers, np.ndarray))
    size = max(min(_SAMPLE_ROWS, _SAMPLE_CELLS // max(dense_width, 1)), 500, 10 * k)
    rows = rng.permutation(np.flatnonzero(classes.of_row >= 0))
    of_row = classes.of_row[rows]
    firsts = [rows[of_row == code][:_ROWS_OF_EACH_CLASS] for code in range(len(classes.labels))]
    return np.unique(np.concatenate([rows[:size], *firsts]))
