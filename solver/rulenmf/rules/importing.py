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
from rulenmf.rules.formats.printout import Printout
from rulenmf.rules.language.simplify import exclusive, tightened
from rulenmf.rules.language.tree import TRUE, Node, NotTrue, all_of
from rulenmf.rules.rule import Rule, at_place
from rulenmf.rules.ruleset import RuleSet, apply_rules, row_list
from rulenmf.rules.scope import Scope
from rulenmf.tables.table import Table

_READERS: dict[RuleFormat, Callable[[Printout], None]] = {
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
_LONGEST_FIRST_MATCH = 30_000


def import_rules(
    data: bytes,
    tables: Sequence[Table],
    *,
    format: RuleFormat | None = None,
    ordered: bool = False,
    limits: Limits = DEFAULT_LIMITS,
) -> RuleSet:
    """The rules of a file, on the first table's rows. The format is told from the content unless given.

    With `ordered`, a row belongs only to the first rule that it meets.
    """
    if not tables:
        raise InputError("Rules need a table to read.")
    if format is not None and format not in _READERS:
        raise InputError(f"format: {quoted(format)} is not one of {listed(list(_READERS), 10)}.")
    printout = Printout(data, Scope(tables[0], tables[1:]), limits)
    if format is None:
        format = _read_any(printout)
    else:
        _READERS[format](printout)
    if not printout.rules:
        raise InputError(f"Read as {format}, the file holds no rules.")
    rules = apply_rules(printout.rules, printout.scope, limits)
    printout.warnings += count_warnings(printout, rules)
    if ordered:
        rules = apply_rules(_first_match(printout, rules), printout.scope, limits)
    elif printout.first_match and printout.rules[-1].queries == (TRUE,):
        if len(printout.rules) == 1:
            raise InputError("The list has only its default rule, which has no conditions.")
        rules = apply_rules(printout.rules[:-1], printout.scope, limits)
    rules.format, rules.warnings = format, [*printout.warnings, *rules.warnings]
    return rules


def _read_any(printout: Printout) -> RuleFormat:
    """Formats with no mark of their own are tried only if the file is not in our language."""
    format = _marked_format(printout)
    if format is None:
        try:
            own.read_lines(printout)
            return "rules"
        except InputError as error:
            format = _likely_format(printout)
            if format is None:
                if not printout.rules and "Syntax error" in str(error):
                    error.args = (f"{error}. If the file is another tool's, name its `format`.",)
                raise
            printout.rules.clear()
    with at_place(f"Read as {format}"):
        _READERS[format](printout)
    return format


def _marked_format(printout: Printout) -> RuleFormat | None:
    if sets.is_binary_table(printout.data):
        return "membership"
    head = re.sub(r"(?m)^[^\S\n]*+#.*+", "", printout.text[:_SNIFFED_CHARACTERS])
    marks: dict[RuleFormat, object] = {
        "json": re.match(r"""\s*+(?:\[\s*+["{\]]|\{)""", head) and not pysubgroup.JSON.match(head),
        "pysubgroup": pysubgroup.is_marked(head),
        "sklearn": tree_text.BRANCH.search(head),
        "weka": weka.HEADING.search(head) or weka.JRIP_RULE.search(head),
        "clus-rm": len(set(clus_rm.QUERY.findall(head))) > 1,
        "siren": siren.header(head),
    }
    return next((format for format, mark in marks.items() if mark), None)


def _likely_format(printout: Printout) -> RuleFormat | None:
    lines = [line[:10_000] for _, line in islice(printout.lines(), _SNIFFED_LINES) if line[0] != "#"]
    cells = [line.split("\t") for line in lines]
    tabbed = bool(cells) and 2 * sum(len(row) > 2 for row in cells) >= len(cells)
    listed_ids = {cell for row in cells[1:] or cells for cell in row[2:]} - {"0", "1"}
    hints: dict[RuleFormat, object] = {
        "gmt": tabbed and not listed_ids.isdisjoint(printout.scope.positions),
        "weka": any(map(weka.PART_RULE.search, lines)),
        "siren": lines and siren.NUMBERED.match(lines[0][:1000]),
        "membership": sets.looks_like_membership(lines),
        "pysubgroup": pysubgroup.HINT.search("\n".join(lines)),
    }
    return next((format for format, hint in hints.items() if hint), "gmt" if tabbed else None)


def _first_match(printout: Printout, alone: RuleSet) -> list[Rule]:
    """Each rule, less the rows of those before it.

    An expression has to repeat all the earlier ones, so deep in a long list the rows are listed instead.
    """
    ordered: list[Rule] = []
    earlier: list[Node] = []
    taken = np.zeros(alone.scope.n_rows, bool)
    room = min(printout.limits.max_rule_length, _LONGEST_FIRST_MATCH)
    for at, (rule, tree) in enumerate(zip(printout.rules, alone.trees, strict=True)):
        room -= len(alone.text(at)) + len(" and () is not true")
        if tree is None or len(earlier) < at or (earlier and room < 0):
            ordered.append(replace(rule, queries=(), rows=row_list(alone.cover[:, at] & ~taken, alone.scope)))
        else:
            unmet = [NotTrue(other) for other in earlier if not exclusive(tree, other)]
            ordered.append(replace(rule, queries=(all_of([rule.queries[0], *unmet]), *rule.queries[1:])))
            earlier.append(tightened(tree))
        taken |= alone.cover[:, at]
    if any(tree is not None for tree in alone.trees[len(earlier) :]):
        printout.warnings.append(
            f"From rule {len(earlier) + 1:,} on, first-match rules are kept as lists of rows, since those "
            "before them are too many to repeat or are lists themselves. They cannot apply to new rows."
        )
    return ordered
