"""Rules as sets of rows: GMT files and 0/1 membership tables."""

import io
import re
from collections.abc import Sequence

import numpy as np

from rulenmf.errors import InputError, listed, quoted
from rulenmf.options import ReadOptions
from rulenmf.rules.formats.rule_file import RuleFile
from rulenmf.rules.language.conditions import non_boolean
from rulenmf.rules.language.tree import Flag, rows_where
from rulenmf.rules.rule import ParsedRule
from rulenmf.rules.ruleset import check_size, row_list
from rulenmf.rules.scope import Scope
from rulenmf.tables import Source, Table, read_table

_BINARY_TABLES = (b"PK\x03\x04", b"PAR1", b"\x93NUMPY", b"\x1f\x8b", b"\xd0\xcf\x11\xe0")
_FLAG_CELL = re.compile(r"[01](?:[.,]0++)?(?:e[-+]0++)?|true|false|yes|no|t|f", re.I)


def read_gmt(file: RuleFile) -> None:
    """A line for each set: its name, a description, and its row ids, with tabs between."""
    positions = file.scope.positions
    if not positions:
        raise InputError("A GMT file lists row ids, but the table has none. Set its `id_column`.")
    unknown: dict[str, None] = {}
    for number, line in enumerate(file.text.split("\n"), 1):
        if not line.strip() or line.startswith("#"):
            continue
        with file.at_line(number):
            name, *rest = (cell.strip().strip('"') for cell in line.split("\t"))
            if not rest:
                raise InputError(
                    f"{quoted(line)} should be a name, a description and row ids, with tabs between."
                )
            ids = dict.fromkeys(filter(None, rest[1:]))
            unknown |= {row_id: None for row_id in ids if row_id not in positions}
            file.add(ParsedRule(rows=[row_id for row_id in ids if row_id in positions], name=name), number)
    if unknown and not any(rule.rows for rule in file.rules):
        turned = any(name in file.scope for name in unknown)
        advice = " They are its columns, so read the table with `transpose`." if turned else ""
        raise InputError(
            f"None of the file's ids, such as {listed(list(unknown), 3)}, is a row of the table.{advice}"
        )
    if unknown:
        file.warnings.append(
            f"{len(unknown):,} of the file's ids are not rows of the table, and were left out: "
            f"{listed(list(unknown))}."
        )


def read_membership(file: RuleFile) -> None:
    """A column for each rule, joined to the main table like any other table."""
    main, members = file.scope.main, _membership_table(file)
    check_size(len(members.columns), file.scope, file.limits)
    own, joined = Scope(members), Scope(main, [members])
    rows = joined.rows_in(1)
    for name in members.columns:
        if (odd := non_boolean(own, name)) is not None:
            raise InputError(
                f"Column {quoted(name)} holds {quoted(odd)}, but a membership table holds only 0 and 1."
            )
        inside = rows_where(Flag(name), own)
        inside = inside if rows is None else np.append(inside, False)[rows]
        file.add(ParsedRule(rows=row_list(inside, file.scope), name=name), None)
    file.warnings += [*members.warnings, *joined.warnings]


def is_binary_table(data: bytes) -> bool:
    """Whether the bytes begin like a workbook, Parquet, NumPy or gzip file."""
    return data.startswith(_BINARY_TABLES)


def looks_like_membership(lines: Sequence[str]) -> bool:
    """Most lines have a cell that is just 0 or 1, and no sign of a rule."""

    def has_flag(line: str) -> bool:
        delimiter = next((sign for sign in "\t;,|" if sign in line), " ")
        cells = (cell.strip(" \"'") for cell in line.split(delimiter))
        return not re.search(r"[<>=≤≥{\[]", line) and any(map(_FLAG_CELL.fullmatch, cells))

    return 2 * sum(map(has_flag, lines)) >= len(lines) > 1


def _membership_table(file: RuleFile) -> Table:
    def table(options: ReadOptions) -> Table:
        return read_table([Source("membership", io.BytesIO(file.data))], options, file.limits)

    members = table(ReadOptions())
    ids = file.scope.positions
    across = 2 * sum(name in ids for name in members.columns) > len(members.columns)
    if across and not any(row_id in ids for row_id in members.row_ids or ()):  # a line for each rule
        return table(ReadOptions(transpose=True))
    if members.row_ids is None and members.n_rows > 2:  # ids that are numbers, or that stand last
        for name in members.columns[:1] + members.columns[-1:]:
            distinct = len(set(members.column(name).tolist()))
            if distinct == members.n_rows and non_boolean(Scope(members), name):
                return table(ReadOptions(id_column=name))
    return members
