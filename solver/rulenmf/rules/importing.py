"""Rule files of any known format, as rule sets."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from rulenmf.errors import InputError, listed, quoted
from rulenmf.limits import DEFAULT_LIMITS, Limits
from rulenmf.options import RuleFormat
from rulenmf.rules.counts import count_warnings
from rulenmf.rules.formats import clus_rm, own, pysubgroup, sets, siren, tree_text, weka
from rulenmf.rules.formats.rule_file import RuleFile
from rulenmf.rules.language.simplify import exclusive, tightened
from rulenmf.rules.language.tree import TRUE, Node, NotTrue, all_of
from rulenmf.rules.rule import ParsedRule, at_place
from rulenmf.rules.ruleset import AppliedRules, apply_rules, row_list
from rulenmf.rules.scope import Scope
from rulenmf.tables.table import Table

_READERS: dict[RuleFormat, Callable[[RuleFile], None]] = {
    "rules": own.read_lines,
    "json": own.read_json,
    "weka": weka.read,
    "clus-rm": clus_rm.read,
    "siren": siren.read,
    "pysubgroup": pysubgroup.read,
    "sklearn": tree_text.read,
    "gmt": sets.read_gmt,
    "membership": sets.read_membership,
}
_SNIFFED_CHARACTERS = 200_000
_SNIFFED_LINES = 200
_MAX_FIRST_MATCH_LENGTH = 30_000


def import_rules(
    data: bytes,
    tables: Sequence[Table],
    *,
    format: RuleFormat | None = None,
    ordered: bool = False,
    limits: Limits = DEFAULT_LIMITS,
) -> AppliedRules:
    """The rules of a file, on the first table's rows. The format is told from the content unless given.

    With `ordered`, a row belongs only to the first rule that it meets.
    """
    if not tables:
        raise InputError("Give at least one table, whose columns the rules can read.")
    if format is not None and format not in _READERS:
        raise InputError(
            f"format: {quoted(format)} is not one of {listed(list(_READERS), 10)}.", field="format"
        )
    file = RuleFile(data, Scope(tables[0], tables[1:]), limits)
    if format is None:
        format = _read_any(file)
    else:
        _READERS[format](file)
    if not file.rules:
        raise InputError(f"The file holds no rules in the format {format!r}.", field="rules", code="no_rules")
    rules = apply_rules(file.rules, file.scope, limits)
    file.warnings += count_warnings(file, rules)
    if ordered:
        rules = apply_rules(_first_match(file, rules), file.scope, limits)
    elif file.first_match and file.rules[-1].queries == (TRUE,):
        if len(file.rules) == 1:
            raise InputError("The file has only a default rule, which has no conditions.", code="no_rules")
        rules = apply_rules(file.rules[:-1], file.scope, limits)
    rules.format, rules.warnings = format, [*file.warnings, *rules.warnings]
    return rules


def _read_any(file: RuleFile) -> RuleFormat:
    """Detect the format and read the file. A format with no signature is tried only after ours fails."""
    format = _marked_format(file)
    if format is None:
        try:
            own.read_lines(file)
            return "rules"
        except InputError as error:
            format = _likely_format(file)
            if format is None:
                if not file.rules and error.code == "rule_syntax":
                    error.args = (f"{error}. If another program wrote this file, give its `format`.",)
                raise
            file.rules.clear()
    with at_place(f"Reading the file as {format}"):
        _READERS[format](file)
    return format


def _marked_format(file: RuleFile) -> RuleFormat | None:
    if sets.is_binary_table(file.data):
        return "membership"
    head = re.sub(r"(?m)^[^\S\n]*+#.*+", "", file.text[:_SNIFFED_CHARACTERS])
    marks: dict[RuleFormat, object] = {
        "json": re.match(r"""\s*+(?:\[\s*+["{\]]|\{)""", head) and not pysubgroup.JSON.match(head),
        "pysubgroup": pysubgroup.is_marked(head),
        "sklearn": tree_text.BRANCH.search(head),
        "weka": weka.HEADING.search(head) or weka.JRIP_RULE.search(head),
        "clus-rm": len(set(clus_rm.QUERY.findall(head))) > 1,
        "siren": siren.header(head),
    }
    return next((format for format, mark in marks.items() if mark), None)


def _likely_format(file: RuleFile) -> RuleFormat | None:
    lines = [line[:10_000] for _, line in islice(file.lines(), _SNIFFED_LINES) if line[0] != "#"]
    cells = [line.split("\t") for line in lines]
    tabbed = bool(cells) and 2 * sum(len(row) > 2 for row in cells) >= len(cells)
    listed_ids = {cell for row in cells[1:] or cells for cell in row[2:]} - {"0", "1"}
    hints: dict[RuleFormat, object] = {
        "gmt": tabbed and not listed_ids.isdisjoint(file.scope.positions),
        "weka": any(map(weka.PART_RULE.search, lines)),
        "siren": lines and siren.NUMBERED.match(lines[0][:1000]),
        "membership": sets.looks_like_membership(lines),
        "pysubgroup": pysubgroup.HINT.search("\n".join(lines)),
    }
    return next((format for format, hint in hints.items() if hint), "gmt" if tabbed else None)


def _first_match(file: RuleFile, alone: AppliedRules) -> list[ParsedRule]:
    """Each rule, less the rows of those before it.

    An expression has to repeat all the earlier ones, so deep in a long list the rows are listed instead.
    """
    ordered: list[ParsedRule] = []
    earlier: list[Node] = []
    taken = np.zeros(alone.scope.n_rows, bool)
    room = min(file.limits.max_rule_length, _MAX_FIRST_MATCH_LENGTH)
    for at, (rule, tree) in enumerate(zip(file.rules, alone.trees, strict=True)):
        room -= len(alone.text(at)) + len(" and () is not true")
        if tree is None or len(earlier) < at or (earlier and room < 0):
            ordered.append(replace(rule, queries=(), rows=row_list(alone.cover[:, at] & ~taken, alone.scope)))
        else:
            unmet = [NotTrue(other) for other in earlier if not exclusive(tree, other)]
            ordered.append(replace(rule, queries=(all_of([rule.queries[0], *unmet]), *rule.queries[1:])))
            earlier.append(tightened(tree))
        taken |= alone.cover[:, at]
    if any(tree is not None for tree in alone.trees[len(earlier) :]):
        file.warnings.append(
            f"Rule {len(earlier) + 1:,} and those after it were stored as lists of rows, so they cannot be "
            "applied to new rows. With `ordered`, each must repeat the earlier rules, which was not possible."
        )
    return ordered
