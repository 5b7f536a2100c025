"""scikit-learn's `export_text`, of one tree or of several in a row: a rule for each leaf."""

import re

from rulenmf.errors import InputError, listed, quoted
from rulenmf.rules.formats.rule_file import RuleFile
from rulenmf.rules.language import conditions
from rulenmf.rules.language.simplify import tightened
from rulenmf.rules.language.tree import Compare, Missing, Node, Not, NotTrue, all_of, negation
from rulenmf.rules.language.words import as_number
from rulenmf.rules.rule import ParsedRule
from rulenmf.rules.scope import Scope

BRANCH = re.compile(r"^[^\S\n]*+((?:\|[^\S\n]++)*\|)-++\s", re.M)

_SPLIT = re.compile(r"(?<=\S)\s++(<=|>)\s++(\S++)$")
_LEAF = re.compile(
    r"(?:weights: \[(?P<weights>[^\]]*+)\]\s++)?class: (?P<label>.*)|value: \[.*|(?P<cut>truncated branch.*)"
)
_UNNAMED = re.compile(r"feature_([0-9]{1,9})")


def read(file: RuleFile) -> None:
    """Add a rule for each leaf: the conditions on the way to it, with its class as the label."""
    file.rounds = True
    path: list[Node] = []
    numbered: dict[str, str] = {}
    open_at, n_trees, n_cut = None, 0, 0  # open_at: the line of a split that has no branch yet
    for number, line in file.lines():
        if not line.startswith("|"):  # a title between trees
            continue
        with file.at_line(number):
            depth, text = _branch(line, len(path), below_split=open_at is not None)
            del path[depth:]
            split, leaf = _SPLIT.search(text), _LEAF.fullmatch(text)
            if split and (not leaf or text[: split.start()] in file.scope):
                path.append(_split(text[: split.start()], split[1], split[2], file.scope, numbered))
                n_trees += depth == 0 and split[1] == "<="
                open_at = number
            elif leaf:
                file.add(_leaf(leaf, tightened(all_of(path))), number)
                open_at, n_cut = None, n_cut + bool(leaf["cut"])
            else:
                raise InputError(f"{quoted(text)} is not a split or a leaf of a scikit-learn tree.")
    if open_at is not None:
        raise InputError(f"The tree is cut off after line {open_at}.")
    if n_cut:
        file.warnings.append(
            f"{n_cut:,} branches are truncated; each became one rule with no label. To get their leaves, "
            "export with a larger max_depth."
        )
    elif all(rule.count is not None for rule in file.rules):
        file.n_rows = sum(rule.count or 0 for rule in file.rules) / max(n_trees, 1)
    if numbered:
        pairs = [f"{feature} = {column}" for feature, column in numbered.items()]
        file.warnings.append(
            f"Features without names were matched to the numeric columns in order: {listed(pairs, 3)}."
        )


def _branch(line: str, deepest: int, *, below_split: bool) -> tuple[int, str]:
    """A line's depth and its text."""
    branch = BRANCH.match(line)
    depth = branch[1].count("|") - 1 if branch else -1
    if branch is None or depth > deepest or (below_split and depth < deepest):
        raise InputError(f"{quoted(line)} does not fit the tree above it; a line may be lost.")
    return depth, line[branch.end() :].strip()


def _split(name: str, op: str, threshold: str, scope: Scope, numbered: dict[str, str]) -> Node:
    if name not in scope and (unnamed := _UNNAMED.fullmatch(name)):
        columns = list(scope.main.numeric_columns)
        if int(unnamed[1]) >= len(columns):
            raise InputError(
                f"There is no {name}: the table has {len(columns):,} numeric columns, counted from 0."
            )
        numbered[name] = name = columns[int(unnamed[1])]
    if name not in scope and 0 <= (as_number(threshold) or 0) < 1 and (dummy := _dummy(name, scope)):
        opposite = NotTrue(dummy) if None in scope.column(dummy.column) else negation(dummy)
        return dummy if op == ">" else opposite
    if threshold == "inf":  # a split of the missing values from the rest
        scope.locate(name)
        return Missing(name) if op == ">" else Not(Missing(name))
    return conditions.compare(scope, name, op, threshold)


def _dummy(name: str, scope: Scope) -> Compare | None:
    """Read a one-hot column's name, such as `sex_M`, as the test `sex == "M"`."""
    for at in (at for at, char in enumerate(name[:400]) if char in "_="):
        column, value = name[:at], name[at + 1 :]
        if column in scope and scope.is_text(column) and scope.holds(column, value):
            return Compare(column, "==", value)
    return None


def _leaf(leaf: re.Match[str], node: Node) -> ParsedRule:
    rule = ParsedRule((node,), label=leaf["label"])
    if leaf["weights"] is not None:
        weights = [as_number(weight.strip()) for weight in leaf["weights"].split(",")]
        known = [weight for weight in weights if weight is not None and 0 <= weight < 2**53]
        if len(known) < len(weights):
            raise InputError(f"The weights {quoted(leaf['weights'])} are not all counts.")
        rule.count = sum(known)
        rule.quality = max(known) / rule.count if rule.count else None
    return rule
