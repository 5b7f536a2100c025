"""Joining a sample sheet, or any second table, to the rows of a table."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from pydantic import BaseModel, Field

from rulenmf.core.arrays import Indices
from rulenmf.errors import InputError, listed, quoted
from rulenmf.tables.joining.keys import JoinKey, KeyPair, Trust, best_pairs, keys_of
from rulenmf.tables.table import Table

_EXAMPLES = 10


class SheetMatch(BaseModel):
    """How the rows of a sheet were matched to those of the table."""

    sheet: str = Field(description="The sheet's name")
    by: Literal["id", "position"] | None = Field(None, description="Null if the sheet cannot be joined")
    description: str = Field(description="How it matched, or why it did not, in plain words")
    column: str | None = Field(None, description="The sheet's column that holds the ids")
    table_column: str | None = Field(None, description="The table's column that holds the ids")
    differences: list[str] = Field([], description="What was ignored in comparing ids, such as letter case")
    n_matched: int = Field(0, description="Rows of the table that have a row in the sheet")
    n_unmatched: int = Field(0, description="Rows of the table that have none")
    unmatched: list[str] = Field([], description="The first ids of those")
    n_unused: int = Field(0, description="Ids of the sheet that are not in the table")
    unused: list[str] = Field([], description="The first of those")
    warnings: list[str] = Field([], description="What a job that reads the sheet will warn of")
    error: str | None = Field(None, description="Why the sheet cannot be joined")


class Join(NamedTuple):
    """`rows` has each table row's position in the sheet (-1 for none), or is None if they simply line up."""

    rows: Indices | None
    match: SheetMatch


def join(table: Table, sheet: Table) -> Join:
    """Match rows by id, in whichever column the ids are, and by position only if no column holds any.

    Raises an InputError if the ids do not match, or match in more than one way.
    """
    ours = keys_of(table, sheet)
    theirs = keys_of(sheet, table) if ours else []
    if not (pairs := best_pairs(ours, theirs)):
        _refuse_other_ids(table, sheet, theirs)
        return Join(None, _by_position(table, sheet))
    _refuse_ambiguous(table, sheet, pairs)
    _refuse_disagreeing_rows(table, sheet, pairs[0])
    return Join(np.array(pairs[0].rows, np.intp), _by_id(table, sheet, pairs[0]))


def match_sheets(table: Table, sheets: Sequence[Table]) -> list[SheetMatch]:
    """How each sheet joins. One that cannot has its `error` set; nothing is raised."""

    def match(sheet: Table) -> SheetMatch:
        try:
            return join(table, sheet).match
        except InputError as error:
            return SheetMatch(sheet=sheet.name, description=str(error), error=str(error))

    return [match(sheet) for sheet in sheets]


def _refusal(table: Table, sheet: Table, cause: str, code: str) -> InputError:
    return InputError(f"{quoted(sheet.name)} cannot be joined to {quoted(table.name)}: {cause}", code=code)


def _refuse_other_ids(table: Table, sheet: Table, theirs: Sequence[JoinKey]) -> None:
    """Where both have ids and none match, the rows are probably not the same samples."""
    ours = table.row_ids or next(
        (key.cells for key in keys_of(table, sheet) if key.trust == Trust.NAMESAKE), []
    )
    ids = sheet.row_ids or next((key.cells for key in theirs if key.trust == Trust.NAMESAKE), [])
    if not ids and ours and not all(one and one.isdigit() for one in ours):
        ids = next((key.cells for key in theirs if key.is_named and key.is_unique), [])
    if not (ours and ids):
        return
    remedy = "The sheet needs a column with the table's ids; `id_column` says where the table has them."
    if any(one in table for one in ids if one) or any(one in sheet for one in ours if one):
        remedy = "One has the other's ids as its column names: read it with `transpose`."
    cause = f"they share no row id. The first has {listed(ids, 3)}, the second {listed(ours, 3)}. {remedy}"
    raise _refusal(table, sheet, cause, "no_shared_ids")


def _refuse_ambiguous(table: Table, sheet: Table, pairs: Sequence[KeyPair]) -> None:
    best, *rivals = pairs
    if rivals:
        other = rivals[0]
        at = next(at for at, (a, b) in enumerate(zip(best.rows, other.rows, strict=True)) if -1 < a != b > -1)
        cause = (
            f"the match is ambiguous. {quoted(best.ours.cells[at])} is in row {best.rows[at] + 1} of column "
            f"{quoted(best.theirs.column)}, but {quoted(other.ours.cells[at])} is in row "
            f"{other.rows[at] + 1} of column {quoted(other.theirs.column)}. Move the column of sample ids "
            "to the front."
        )
        raise _refusal(table, sheet, cause, "ambiguous_ids")
    if clashes := best.match.clashes:
        examples = "; ".join(
            f"{listed(ours, 3)} could be {listed(theirs, 3)}" for ours, theirs in clashes[:3]
        )
        cause = f"the match of ids is ambiguous: {examples}. Spell each id the same way in both files."
        raise _refusal(table, sheet, cause, "ambiguous_ids")


def _refuse_disagreeing_rows(table: Table, sheet: Table, pair: KeyPair) -> None:
    if pair.theirs.is_unique:
        return
    used, cells = set(pair.match.pairs.values()), pair.theirs.cells
    first: dict[str | None, int] = {}
    repeats = [at for at, cell in enumerate(cells) if cell in used and first.setdefault(cell, at) != at]
    originals = [first[cells[at]] for at in repeats]
    for name in sheet.columns if repeats else ():
        before, after = sheet.column(name)[originals], sheet.column(name)[repeats]
        for at in np.flatnonzero((before != after) & ((before == before) | (after == after))):
            cause = (
                f"the id {quoted(cells[repeats[at]])} repeats, in rows {originals[at] + 1} and "
                f"{repeats[at] + 1}, with different values in column {quoted(name)}: {quoted(before[at])} "
                f"and {quoted(after[at])}. Keep one row for each sample, or delete the columns that differ."
            )
            raise _refusal(table, sheet, cause, "repeated_ids")


def _by_position(table: Table, sheet: Table) -> SheetMatch:
    here, there = quoted(table.name), quoted(sheet.name)
    if sheet.n_rows != table.n_rows:
        cause = (
            f"their lengths differ ({sheet.n_rows:,} and {table.n_rows:,} rows), and no column holds ids "
            "that both have. Give both a first column of sample ids."
        )
        raise _refusal(table, sheet, cause, "no_shared_ids")
    description = (
        f"{here} and {there} have no ids in common, so their rows were matched by position. If their order "
        "may differ, give both a first column of sample ids."
    )
    warnings = [description] if table.row_ids is not None or sheet.row_ids is not None else []
    return SheetMatch(
        sheet=sheet.name, by="position", description=description, n_matched=table.n_rows, warnings=warnings
    )


def _by_id(table: Table, sheet: Table, pair: KeyPair) -> SheetMatch:
    here, there = quoted(table.name), quoted(sheet.name)
    pairs, used = pair.match.pairs, set(pair.match.pairs.values())
    unmatched = [cell or "" for cell in pair.ours.cells if cell not in pairs]
    unused = [one for one in pair.theirs.ids.ids if one not in used]
    description = _description(table, sheet, pair, table.n_rows - len(unmatched))
    is_guess = pair.match.differences or pair.ours.trust == Trust.TEXT or pair.theirs.trust == Trust.NUMBERS
    warnings = [description] if is_guess else []
    if unmatched:
        warnings.append(
            f"{len(unmatched):,} of the row ids of {here} are not in {there}, so its columns are missing "
            f"for them: {listed(unmatched)}."
        )
    if unused:
        warnings.append(f"{len(unused):,} of the row ids of {there} are not in {here}: {listed(unused)}.")
    return SheetMatch(
        sheet=sheet.name,
        by="id",
        description=description,
        column=pair.theirs.column,
        table_column=pair.ours.column,
        differences=list(pair.match.differences),
        n_matched=table.n_rows - len(unmatched),
        n_unmatched=len(unmatched),
        unmatched=unmatched[:_EXAMPLES],
        n_unused=len(unused),
        unused=unused[:_EXAMPLES],
        warnings=warnings,
    )


def _description(table: Table, sheet: Table, pair: KeyPair, n_matched: int) -> str:
    def place(key: JoinKey, owner: Table) -> str:
        is_unnamed = key.column is None or (key.column == "x0" and key.cells is owner.row_ids)
        return "row names" if is_unnamed else f"column {quoted(key.column)}"

    text = (
        f"{n_matched:,} of the {table.n_rows:,} rows of {quoted(table.name)} were matched, by its "
        f"{place(pair.ours, table)}, to the {place(pair.theirs, sheet)} of {quoted(sheet.name)}."
    )
    respelled = [(ours, theirs) for ours, theirs in pair.match.pairs.items() if ours != theirs]
    if not respelled:
        return text
    examples = ", ".join(f"{quoted(ours)} is {quoted(theirs)}" for ours, theirs in respelled[:2])
    return (
        f"{text} {len(respelled):,} ids match apart from {' and '.join(pair.match.differences)}: {examples}."
    )
