"""CLUS-RM's redescriptions: a `WnR:` line for each query, then the Jaccard index and the support."""

import re

from rulenmf.errors import InputError
from rulenmf.rules.formats.infix import NUMBER, Infix
from rulenmf.rules.formats.records import count, share
from rulenmf.rules.formats.rule_file import RuleFile
from rulenmf.rules.language import conditions
from rulenmf.rules.language.tree import Node, all_of, negation
from rulenmf.rules.rule import ParsedRule

QUERY = re.compile(r"^[^\S\n]*+W(\d{1,3})R:", re.M)


class _Query(Infix):
    SIGNS = re.compile(r"(?P<_AND>AND\b)|(?P<_OR>OR\b)|(?P<_NOT>NOT\b)|(?P<_OPEN>\()|(?P<_CLOSE>\))")
    VALUE_END = re.compile(r"(?<=\S)\s++(?:AND\s|OR\s|\))|\)")
    NAME_END = re.compile(rf"(?<=\S)\s++(?:[<>=]|!=|in\s*+\{{)|{VALUE_END.pattern}")

    def condition(self) -> Node:
        column = self.column()
        bounds = []
        while bound := self.take(rf"\s*+([<>]=?)\s*+({NUMBER})"):  # x >= a <= b
            bounds.append(conditions.compare(self.scope, column, bound[1], bound[2]))
        if bounds:
            return all_of(bounds)
        if self.take(r"\s*+(?:in|=)\s*+\{"):
            return self.values(column)
        if sign := self.take(r"\s*+(!?)=\s*+"):
            equal = conditions.compare(self.scope, column, "==", self.value(column))
            return negation(equal) if sign[1] else equal
        if self.take(r"\s*+[<>]=?"):
            raise self.syntax_error("a number")
        return conditions.flag(self.scope, column)


def read(file: RuleFile) -> None:
    """Add a rule for each redescription of a `.rr` file, with a query for each of its views."""
    rule, last_view = None, 0
    for number, line in file.lines():
        key, _, value = (part.strip() for part in line.partition(":"))
        if query := QUERY.match(line):
            if rule is None or int(query[1]) <= last_view:
                file.add(rule := ParsedRule(), number)
            last_view = int(query[1])
            with file.at_line(number, ahead=0):
                rule.queries += (_Query(value, file).read(),) if value else ()
        elif key == "Rules":
            rule = None
        elif rule is not None and key == "JS":
            rule.quality = share(value)
        elif rule is not None and key == "Support intersection":
            rule.count = count(value)
    if empty := [rule for rule in file.rules if not rule.queries]:
        raise InputError(f"The redescription at line {empty[0].line} has no conditions.")
