"""Weka's JRip and PART: decision lists, each rule ending in `(rows/errors)`."""

import re

from rulenmf.errors import InputError, quoted
from rulenmf.rules.formats.infix import NUMBER, Infix
from rulenmf.rules.formats.rule_file import RuleFile
from rulenmf.rules.language import conditions
from rulenmf.rules.language.tree import TRUE, Missing, Node, Not, all_of, negation
from rulenmf.rules.language.words import as_number
from rulenmf.rules.rule import ParsedRule
from rulenmf.rules.scope import Scope

HEADING = re.compile(r"^[^\S\n]*+(?:JRIP rules:|PART decision list)[^\S\n]*+$", re.M | re.I)
JRIP_RULE = re.compile(r"=>[^=\n]++=[^\n]{1,200}? \(\d++\.\d++/\d++\.\d++\)[^\S\n]*+$", re.M)
PART_RULE = re.compile(r": [^\n]{1,200}? \(\d++\.\d++(?:/\d++\.\d++)?\)$")

_COUNTS = re.compile(r"\((\d{1,15}\.\d++)(?:/(\d{1,15}\.\d++))?\)$")
_FOOTER = re.compile(r"Number of Rules\s*+:\s*+(\d{1,9})", re.I)
_BIN = re.compile(rf"\((-inf|{NUMBER})-(?:inf\)|({NUMBER})\])")


class _Conditions(Infix):
    SIGNS = re.compile(r"(?P<_AND>(?:and|AND)\b)|(?P<_OPEN>\()|(?P<_CLOSE>\))")
    NAME_END = re.compile(r"(?<=\S)\s++(?:[<>!]=|[<>=])\s")

    def condition(self) -> Node:
        column = self.column()
        op = self.expect(r"\s*+([<>!]=|[<>=])\s*+", "a comparison")[1]
        value = self.value(column)
        if op in ("=", "!="):
            equal = _equal(self.scope, column, value)
            return equal if op == "=" else negation(equal)
        return conditions.compare(self.scope, column, op, value)


class _JRip(_Conditions):
    VALUE_END = re.compile(r"\)(?=\s++(?:and\s++\(|=>))")


class _Part(_Conditions):
    VALUE_END = re.compile(r"(?<=\S)\s++AND\s|:\s")


def read(file: RuleFile) -> None:
    """Add the rules of the file's first decision list, with its default rule last."""
    file.first_match = True
    headings = list(HEADING.finditer(file.text))
    if len(headings) > 1:
        file.warnings.append(f"The file has {len(headings)} rule lists; only the first was read.")
    first_line = file.text.count("\n", 0, headings[0].end()) + 2 if headings else 1
    pending: list[tuple[int, str]] = []
    for number, line in file.lines():
        if number < first_line or not line.strip("=-"):
            continue
        if footer := _FOOTER.match(line):
            if not pending and int(footer[1]) != len(file.rules):
                file.warnings.append(f"The file says it has {footer[1]} rules, but has {len(file.rules)}.")
            break
        pending.append((number, line))
        if not line.endswith(" AND"):
            with file.at_line(pending[0][0]):
                file.add(_rule(" ".join(part for _, part in pending), file), pending[0][0])
            pending = []
    if pending:
        raise InputError(f"The rule at line {pending[0][0]} is cut off: it has no class.")
    if file.rules and file.rules[-1].queries == (TRUE,):
        file.n_rows = sum(rule.count or 0 for rule in file.rules)


def _rule(line: str, file: RuleFile) -> ParsedRule:
    counts = _COUNTS.search(line)
    if counts is None:
        raise InputError(f"{quoted(line)} does not end in counts such as (45.0/2.0), as Weka's rules do.")
    text = line[: counts.start()]
    jrip = text.startswith("=>") or (text.startswith("(") and re.search(r"\)\s++=>", text) is not None)
    reader = (_JRip if jrip else _Part)(text, file)
    node = TRUE if text.startswith(("=>", ":")) else reader.read(whole=False)
    if not reader.take(r"=>" if jrip else ":"):
        raise InputError(f"The rule's class should come next, but {quoted(text[reader.at :])} was found.")
    label = _class_value(text[reader.at :].strip(), file.scope) if jrip else text[reader.at :].strip()
    rows, errors = float(counts[1]), float(counts[2] or 0)
    return ParsedRule((node,), label=label, quality=1 - errors / rows if rows else None, count=rows)


def _class_value(assignment: str, scope: Scope) -> str:
    """The value in `class=old`, where either side may hold an `=` too."""
    signs = [at for at, char in enumerate(assignment[:400]) if char == "="]
    at = next((at for at in signs if assignment[:at] in scope), signs[0] if signs else -1)
    return assignment[at + 1 :]


def _equal(scope: Scope, column: str, value: str) -> Node:
    """An equality test. A Discretize bin such as `'(2.5-4]'` becomes a range if the column is numeric."""
    plain = value.strip("'\\")
    if scope.is_text(column):
        if value != plain and not scope.holds(column, value):
            held = scope.categories(column).values
            value = next((one for one in held if one.strip("'\\") == plain), value)
    elif plain == "All":
        return Not(Missing(column))
    elif ends := _BIN.fullmatch(plain):
        bounds = zip((">", "<="), ends.groups(""), strict=True)
        finite = [(op, end) for op, end in bounds if as_number(end) is not None]
        return all_of(conditions.compare(scope, column, op, end) for op, end in finite)
    return conditions.compare(scope, column, "==", value)
