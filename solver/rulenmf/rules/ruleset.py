"""Rules applied to a table."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rulenmf.core.arrays import Indices, Mask
from rulenmf.errors import InputError, listed, quoted, suggestion
from rulenmf.limits import DEFAULT_LIMITS, Limits
from rulenmf.options import RuleFormat, RuleSpec
from rulenmf.rules.describe import minimal_cover, short_union
from rulenmf.rules.language.parser import parse_rule
from rulenmf.rules.language.printer import show, show_line
from rulenmf.rules.language.simplify import merged
from rulenmf.rules.language.tree import (
    TRUE,
    CompareShare,
    Node,
    all_of,
    any_of,
    columns_of,
    reads_shares,
    rows_where,
    shares_of,
    walk,
)
from rulenmf.rules.lint import lint_rules
from rulenmf.rules.origin import marked_lines
from rulenmf.rules.rule import ParsedRule, at_place
from rulenmf.rules.scope import Scope
from rulenmf.tables.unpacking.encoding import clean


@dataclass(eq=False)
class AppliedRules:
    """`specs` are the rules, named and in printed form; `cover` (P, m × r) marks the rows of each."""

    specs: list[RuleSpec]
    cover: Mask
    warnings: list[str]  # those of the scope among them
    trees: list[Node | None] = field(repr=False)  # None for a list of rows
    scope: Scope = field(repr=False)  # of a large table, only a sample of the rows
    format: RuleFormat | None = None  # of the file, if imported
    group_by_label: bool = True

    def __len__(self) -> int:
        return len(self.specs)

    @cached_property
    def supports(self) -> Indices:
        """The number of rows under each rule."""
        return np.asarray(np.count_nonzero(self.cover, axis=0))

    @property
    def grouping_labels(self) -> list[str | None]:
        """The labels that grouping must respect: all None unless `group_by_label`."""
        return [spec.label if self.group_by_label else None for spec in self.specs]

    @property
    def coverage(self) -> float:
        """The share of rows under at least one rule."""
        return float(self.cover.any(axis=1).mean()) if self.cover.size else 0.0

    @cached_property
    def columns(self) -> list[str]:
        """The names that the rules read."""
        return list(dict.fromkeys(columns_of(all_of(filter(None, self.trees)))))

    @property
    def reads_shares(self) -> bool:
        """Whether some rule has a term `share(x)`, whose rows depend on which columns make up X."""
        return any(map(reads_shares, filter(None, self.trees)))

    def variables(self, index: int) -> dict[str, NDArray[Any]]:
        """What one rule reads, on every row: a column under its name, and its share under `share(name)`."""
        found = {}
        for test, _ in walk(self.trees[index] or TRUE):
            if isinstance(test, CompareShare):
                found[f"share({test.column})"] = shares_of(test.column, self.scope)
            else:
                found |= {name: self.scope.column(name) for name in columns_of(test)}
        return found

    def text(self, index: int) -> str:
        """One rule for people: an expression that covers its rows, or the name and size of a row list."""
        spec = self.specs[index]
        if spec.rows is not None:
            return f"{spec.name} ({self.supports[index]:,} listed rows)"
        return spec.expression or " and ".join(f"({query})" for query in spec.queries or ())

    def describe(self, indices: Iterable[int]) -> str:
        """The OR of these rules, as short as it can be made on exactly the same rows."""
        chosen = list(indices)
        kept = [chosen[at] for at in minimal_cover([self.cover[:, index] for index in chosen])]
        lists = [self.text(index) for index in kept if self.trees[index] is None]
        if lists and len(lists) == len(kept):
            return " or ".join(lists)
        if self.scope.n_rows < len(self.cover):  # a sample cannot show what else is safe to leave out
            union = any_of(merged(list(filter(None, (self.trees[index] for index in kept)))))
            return " or ".join([show(union, self.scope), *lists])
        # A rule that adds no row may yet merge with another into something shorter, so try with and without.
        choices = dict.fromkeys(tuple(self.trees[index] for index in some) for some in (kept, chosen))
        unions = (short_union(list(filter(None, trees)), self.scope) for trees in choices)
        return " or ".join([min((show(union, self.scope) for union in unions), key=len), *lists])

    def to_text(self) -> str:
        """A rules file that `import_rules` reads back whole."""
        return marked_lines((show_line(spec, self.scope), spec.origin) for spec in self.specs)


def resolve_rules(
    rules: Sequence[RuleSpec | str], scope: Scope, limits: Limits = DEFAULT_LIMITS
) -> AppliedRules:
    """Check the rules against the scope's columns and find the rows of each."""
    return apply_rules(read_specs(rules, scope, limits), scope, limits)


def read_specs(specs: Sequence[RuleSpec | str], scope: Scope, limits: Limits) -> list[ParsedRule]:
    """Parse each rule. An InputError begins with the rule's number and name."""
    check_size(len(specs), scope, limits)
    rules = []
    for number, spec in enumerate(specs, 1):
        with at_place(place_of(number, None if isinstance(spec, str) else spec.name)):
            rules.append(read_spec(spec, scope, limits))
    return rules


def check_size(n_rules: int, scope: Scope, limits: Limits) -> None:
    """Raise LimitError if this many rules, or their rows, would pass a limit."""
    limits.check("max_rules", n_rules, "the number of rules")
    limits.check("max_memory_bytes", n_rules * scope.n_rows, "the memory, in bytes, for the rules' rows")


def apply_rules(
    rules: Sequence[ParsedRule],
    scope: Scope,
    limits: Limits,
    known: Mapping[int, Mask] = MappingProxyType({}),
) -> AppliedRules:
    """The rule set of rules from any source. `known` has the rows of some of them, by position."""
    check_size(len(rules), scope, limits)
    _check_factors(rules)
    names, warnings = _unique_names([clean(rule.name or "") for rule in rules])
    cover = np.zeros((scope.n_rows, len(rules)), bool, order="F")
    trees = [all_of(rule.queries) if rule.rows is None else None for rule in rules]
    specs = []
    for at, rule in enumerate(rules):
        with at_place(place_of(at + 1, rule.name, rule.line)):
            specs.append(_printed(replace(rule, name=names[at]), scope, limits))
            cover[:, at] = known[at] if at in known else _cover(rule, scope)
    warnings += lint_rules(names, trees, scope)
    if empty := [name for name, rows in zip(names, cover.T, strict=True) if not rows.any()]:
        subject = f"Rule {listed(empty)} covers" if len(empty) == 1 else f"Rules {listed(empty)} cover"
        warnings.append(f"{subject} no rows.")
    return AppliedRules(specs, cover, [*scope.warnings, *warnings], trees, scope)


def place_of(number: int, name: str | None, line: int | None = None) -> str:
    """`Rule 2 ('old'), line 5`, to begin a message. Both numbers count from 1."""
    rule = f"Rule {number}" + (f" ({quoted(name)})" if name else "")
    return rule if line is None else f"{rule}, line {line}"


def read_spec(spec: RuleSpec | str, scope: Scope, limits: Limits) -> ParsedRule:
    """Parse one rule. Its InputError does not say which rule it is."""
    if isinstance(spec, str):
        return parse_rule(spec, scope, limits)
    if spec.expression is not None:
        rule = parse_rule(spec.expression, scope, limits)
    else:
        limits.check("max_rule_length", sum(map(len, spec.queries or ())), "the length in characters")
        rule = ParsedRule(rows=spec.rows)
        for number, query in enumerate(spec.queries or (), 1):
            with at_place(f"Query {number}"):
                part = parse_rule(query, scope, limits)
                if part.rows is not None:
                    raise InputError("A query must be a condition on columns, not a list of rows.")
                rule.queries += part.queries
    given = spec.model_dump(include={"name", "label", "quality", "factor", "origin"}, exclude_none=True)
    return replace(rule, **given)


def _printed(rule: ParsedRule, scope: Scope, limits: Limits) -> RuleSpec:
    """The rule as it is stored. The limits apply to this form too, since it is parsed again."""
    depth = max((depth for query in rule.queries for _, depth in walk(query)), default=0)
    limits.check("max_rule_depth", depth, "the nesting")
    queries = [show(query, scope) for query in rule.queries]
    limits.check("max_rule_length", sum(map(len, queries)), "the length in characters, once written out,")
    return RuleSpec(
        expression=queries[0] if len(queries) == 1 else None,
        queries=queries if len(queries) > 1 else None,
        rows=None if rule.rows is None else list(rule.rows),
        name=rule.name,
        label=rule.label and clean(rule.label),
        quality=rule.quality,
        factor=rule.factor,
        origin=rule.origin,
    )


def row_list(mask: Mask, scope: Scope) -> list[int | str]:
    """Rows by id where the table has ids, so that the list outlives a change of order."""
    ids, positions = scope.main.row_ids, np.flatnonzero(mask).tolist()
    return list(positions) if ids is None else [ids[at] for at in positions]


def _cover(rule: ParsedRule, scope: Scope) -> Mask:
    if rule.rows is None:
        return rows_where(all_of(rule.queries), scope)
    mask = np.zeros(scope.n_rows, bool)
    mask[[_position(row, scope) for row in rule.rows]] = True
    return mask


def _position(row: int | str, scope: Scope) -> int:
    if isinstance(row, int):
        if not 0 <= row < scope.n_rows:
            raise InputError(
                f"There is no row at position {quoted(row)}: positions run from 0 to {scope.n_rows - 1}. "
                "If you mean a row's id, put it in quotes."
            )
        return row
    if scope.main.row_ids is None:
        raise InputError(f"It lists the id {quoted(row)}, but the table has no row ids. Set `id_column`.")
    if row not in scope.positions:
        raise InputError(f"There is no row with the id {quoted(row)}.{suggestion(row, scope.positions)}")
    return scope.positions[row]


def _check_factors(rules: Sequence[ParsedRule]) -> None:
    without = [at for at, rule in enumerate(rules) if rule.factor is None]
    if 0 < len(without) < len(rules):
        first = rules[without[0]]
        raise InputError(
            f"{place_of(without[0] + 1, first.name, first.line)} has no factor, but "
            f"{len(rules) - len(without)} of the {len(rules)} rules do. "
            "Give a factor on every rule or on none.",
            field="rules",
        )


def _unique_names(given: list[str]) -> tuple[list[str], list[str]]:
    """Unique names for the rules, and a warning if any was repeated."""
    taken = set(given)
    names: dict[str, None] = {}
    repeated = []
    for number, own in enumerate(given, 1):
        name = own or f"r{number}"
        if own in names:
            repeated.append(name)
        while name in names or (name in taken and name != own):
            name += f"_{number}"
        names[name] = None
    warning = f"Several rules are named {listed(list(dict.fromkeys(repeated)))}; the later ones got a number."
    return list(names), [warning] if repeated else []
