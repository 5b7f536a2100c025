"""Siren's redescriptions: a line for each, with a query over each of two tables."""

import re
from collections.abc import Iterator

from rulenmf.errors import InputError, quoted
from rulenmf.rules.formats.infix import NUMBER, Infix
from rulenmf.rules.formats.records import Header, count, find_header, records, share
from rulenmf.rules.formats.rule_file import RuleFile
from rulenmf.rules.language import conditions
from rulenmf.rules.language.tree import Node, all_of, negation
from rulenmf.rules.rule import ParsedRule
from rulenmf.tables.table import Table

NUMBERED = re.compile(r"\A[^\t\n]*?\bv\d[^\t\n]*+\t[^\t\n]*?\bv\d")

_NOT_VARIABLES = re.compile(r"(?:id|identifier|lat|latitude|long|longitude|enabled_row)s?", re.I)
_NUMBERED = re.compile(r"v([0-9]{1,9})")
_CELLS = {"exx": "gamma", "exo": "alpha", "eox": "beta", "eoo": "delta"}
_HEADERLESS = ["querylhs", "queryrhs", "acc", "pval", "exo", "eox", "exx", "eoo"]


class _Query(Infix):
    SIGNS = re.compile(
        r"(?P<_AND>[&∧]|and\b)|(?P<_OR>[|∨]|or\b)|(?P<_NOT>[!¬]|not\b)|(?P<_OPEN>[(\[])|(?P<_CLOSE>[)\]])"
    )
    VALUE_END = re.compile(r"[&∧|∨)\]]|\s(?:and|or)\s")
    NAME_END = re.compile(rf"[<≤>≥=≠∈∉]|!=|\sin\s|{VALUE_END.pattern}")

    def __init__(self, text: str, file: RuleFile, side: int, variables: list[str] | None) -> None:
        super().__init__(text, file)
        self.side, self.variables = side, variables

    def is_column(self, name: str) -> bool:
        return name in self.scope or _NUMBERED.fullmatch(name) is not None

    def condition(self) -> Node:
        """Read one condition. Siren's `<` and `>` include the bound."""
        low = self.take(rf"({NUMBER})\s*+[<≤]\s*+(?!{NUMBER}\s*+(?:$|[&∧|∨)\]]))")
        column = self._variable(self.column())
        bounds = [(">=", low[1])] if low else []
        if sign := self.take(r"\s*+([<≤>≥])\s*+"):
            bounds.append(("<=" if sign[1] in "<≤" else ">=", self.expect(NUMBER, "a number")[0]))
        if bounds:
            return all_of(conditions.compare(self.scope, column, op, bound) for op, bound in bounds)
        sign = self.take(r"\s*+(?:(!=|≠|∉)|=|∈|in\s)\s*+")
        if sign is None:
            return conditions.flag(self.scope, column)
        inside = (
            self.values(column)
            if self.take(r"\{")
            else conditions.compare(self.scope, column, "==", self.value(column))
        )
        return negation(inside) if sign[1] else inside

    def _variable(self, name: str) -> str:
        numbered = _NUMBERED.fullmatch(name)
        if self.variables is None:
            if name in self.scope:
                return name
            raise InputError(
                f"{quoted(name)} is a column number in one of two tables, so give both datasets, left first."
            )
        table = self.scope.tables[self.side]
        if numbered is None or (name in table and int(numbered[1]) >= len(self.variables)):
            return self.scope.name_of(self.side, name) if name in table else name
        if int(numbered[1]) >= len(self.variables):
            raise InputError(
                f"There is no {name}: {quoted(table.name)} has {len(self.variables)} variables, "
                "counted from v0. Give the left side's dataset first."
            )
        return self.scope.name_of(self.side, self.variables[int(numbered[1])])


def header(text: str) -> Header | None:
    """The header line of a `.queries` file, or None if the text has none."""
    return find_header(text, "querylhs(?:named)?", "queryrhs(?:named)?")


def read(file: RuleFile) -> None:
    """Add a rule for each redescription. Numbered variables need both tables in the scope, the left first."""
    tables = file.scope.tables
    variables = [_variables(table) for table in tables[:2]] if len(tables) > 1 else [None, None]
    for number, cells in _lines(file):
        with file.at_line(number):
            texts = [cells.get("querylhs"), cells.get("queryrhs")]
            queries = tuple(
                _Query(text, file, side, variables[side]).read()
                for side, text in enumerate(texts)
                if text and text != "[]"
            )
            if not queries or texts[1] is None:
                raise InputError("The line should have two queries, with a tab between them.")
            sizes = [count(cells.get(new, cells.get(old))) for new, old in _CELLS.items()]
            rule = ParsedRule(queries, name=cells.get("rid"), quality=share(cells.get("acc")), count=sizes[0])
            file.add(rule, number)
            if not any(key.startswith(("em", "mu")) for key in cells):  # rows with missing values count apart
                file.n_rows = sum(size or 0 for size in sizes) if None not in sizes else None


def _variables(table: Table) -> list[str]:
    return [name for name in table.columns if not _NOT_VARIABLES.fullmatch(name)]


def _lines(file: RuleFile) -> Iterator[tuple[int, dict[str, str]]]:
    """Each line's cells, under headers that are the same for every version of Siren."""
    if heading := header(file.text):
        for number, cells in records(file.text, heading):
            yield number, {re.sub(r"^card|^len|named$", "", key): cell for key, cell in cells.items()}
        return
    for number, line in file.lines():
        if not line.startswith("#"):
            parts = [part.strip() for part in line.split("\t")]
            statistics = " ".join(parts[2:]).split()
            yield number, dict(zip(_HEADERLESS, [*parts[:2], *statistics], strict=False))
