"""Joining a sample sheet, or any second table, to the rows of a table."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pydantic import BaseModel, Field

from rulenmf.core.arrays import Indices
from rulenmf.errors import InputError, listed, quoted
from rulenmf.options.reading import ReadOptions, with_sheet_options
from rulenmf.tables.joining.id_matching import ENDINGS
from rulenmf.tables.joining.keys import JoinKey, KeyPair, Trust, best_pairs, keys_of
from rulenmf.tables.layout.covariates import as_covariates, with_iso_dates
from rulenmf.tables.layout.reshaping import labels
from rulenmf.tables.parsing.dates import may_be_date
from rulenmf.tables.parsing.names import repeated_ids_warning
from rulenmf.tables.table import Table, in_files

_EXAMPLES = 10
_PER_RUN = re.compile(
    r"(?i)lane|run|file|fastq|fq|bam|read|flow.?cell|librar|path|url|ftp|md5|bytes|bases|^r[12]$"
)


class SheetMatch(BaseModel):
    """How the rows of a sheet were matched to those of the table."""

    sheet: str = Field(description="The sheet's name")
    by: Literal["id", "position"] | None = Field(None, description="Null if the sheet cannot be joined")
    description: str = Field(description="How it matched, or why it did not, in plain words")
    column: str | None = Field(None, description="The sheet's column that holds the ids")
    table_column: str | None = Field(None, description="The table's column that holds the ids")
    differences: list[str] = Field([], description="What was ignored in comparing ids, such as letter case")
    unit_column: str | None = Field(
        None,
        description="The sheet's column of ids, if each starts the ids of several samples, as a patient's",
    )
    n_matched: int = Field(0, description="Rows of the table that have a row in the sheet")
    n_unmatched: int = Field(0, description="Rows of the table that have none")
    unmatched: list[str] = Field([], description="The first ids of those")
    n_unused: int = Field(0, description="Ids of the sheet that are not in the table")
    unused: list[str] = Field([], description="The first of those")
    warnings: list[str] = Field([], description="What a job that reads the sheet will warn of")
    error: str | None = Field(None, description="Why the sheet cannot be joined")


@dataclass(frozen=True)
class Join:
    """`rows` has each table row's position in the sheet (-1 for none), or is None if they simply line up.

    `merged` stands in for each column whose values differ between the sheet's rows for one id.
    """

    rows: Indices | None
    match: SheetMatch
    merged: Mapping[str, NDArray[Any]] = field(default_factory=dict)

    def __iter__(self) -> Iterator[Any]:
        """`rows, match = join(…)`"""
        return iter((self.rows, self.match))


def as_sheet(table: Table) -> Table:
    """A table in the role of a sample sheet: its columns fit for rules, and only the warnings that matter."""
    if table.read_as.get("is_sheet"):
        return table
    options = ReadOptions(**table.read_as.get("options", {}))
    noise = repeated_ids_warning(table.columns[0]) if table.columns else None
    sheet = replace(table, warnings=[one for one in table.cell_warnings if one != noise])
    if sheet.id_column and sheet.row_ids and sheet.id_column not in sheet and may_be_date(sheet.row_ids[0]):
        # Dates that happen to be distinct, and to come first, were taken for the ids.
        text = {sheet.id_column: np.array(sheet.row_ids, dtype=object), **sheet.text}
        sheet = replace(sheet, columns=[sheet.id_column, *sheet.columns], text=text)
    dated = (name for name, why in sheet.left_out.items() if why == "date" and name in sheet.numeric_columns)
    if numbered := [
        name for name in dated if np.nanmax(sheet.column(name)) > 3000
    ]:  # a year needs no reading
        sheet = sheet.noting(
            f"{listed(numbered)} seem to hold dates written as numbers, and rules compare them as such. To "
            "have dates in rules, write them as 2024-01-31."
        )
    sheet = as_covariates(with_iso_dates(sheet, options), options)
    place = table.place or in_files([table.name])
    advised = with_sheet_options if table.read_as.get("came_as_sheet") else str
    return replace(sheet, warnings=[place + advised(one) for one in sheet.warnings]).noting(is_sheet=True)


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
    merged, warnings = _merged_repeats(table, sheet, pairs[0])
    return Join(np.array(pairs[0].rows, np.intp), _by_id(table, sheet, pairs[0], warnings), merged)


def match_sheets(table: Table, sheets: Sequence[Table]) -> list[SheetMatch]:
    """How each sheet joins. One that cannot has its `error` set; nothing is raised."""

    def match(sheet: Table) -> SheetMatch:
        try:
            found = join(table, sheet).match
            return found.model_copy(update={"warnings": [*sheet.warnings, *found.warnings]})
        except InputError as error:
            return SheetMatch(sheet=sheet.name, description=str(error), error=str(error))

    return [match(as_sheet(sheet)) for sheet in sheets]


def _called(table: Table) -> str:
    """A table in a message: its file's name, if it came from one file."""
    return quoted(table.file_names[0] if len(table.file_names) == 1 and table.file_names[0] else table.name)


def _refusal(table: Table, sheet: Table, cause: str, code: str) -> InputError:
    return InputError(f"{_called(sheet)} cannot be joined to {_called(table)}: {cause}", code=code)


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


def _merged_repeats(table: Table, sheet: Table, pair: KeyPair) -> tuple[dict[str, NDArray[Any]], list[str]]:
    """For a sheet with several rows for an id, as for each lane: the columns that change, and a warning.

    A column whose rows disagree is left empty. One that is filled in only some of an id's rows is completed.
    """
    used = set(pair.match.pairs.values())
    groups = pd.factorize(np.array([cell if cell in used else None for cell in pair.theirs.cells], object))[0]
    is_repeated = np.bincount(groups[groups >= 0]) > 1
    merged, conflicts = {}, {}
    for name in sheet.columns if is_repeated.any() else ():
        values = sheet.column(name)
        rows = np.flatnonzero((groups >= 0) & ~pd.isna(values))
        first = np.full(len(is_repeated) + 1, -1)  # each id's first row with a value
        first[groups[rows[::-1]]] = rows[::-1]
        if len(differing := rows[values[rows] != values[first[groups[rows]]]]):
            conflicts[name] = first[groups[differing[0]]], differing[0]
            first[:] = -1
        merged[name] = np.append(values, np.array([None], values.dtype))[first[groups]]
    if not conflicts:
        return merged, []
    # The example is from the column that is least likely to belong to a lane.
    name = min(conflicts, key=lambda name: bool(_PER_RUN.search(name)))
    (before, after), values = conflicts[name], labels(sheet, name)
    example = (
        f"the id {quoted(pair.theirs.cells[after])} repeats, in rows {before + 1} and {after + 1}, with "
        f"different values in column {quoted(name)}: {quoted(values[before])} and {quoted(values[after])}."
    )
    if not any(map(_PER_RUN.search, conflicts)) and (is_repeated.mean() < 0.9 or len(is_repeated) < 4):
        advice = "Keep one row for each sample, or delete the columns that differ."
        raise _refusal(table, sheet, f"{example} {advice}", "repeated_ids")
    return merged, [
        f"{_called(sheet)} has several rows for a sample, so only the columns that agree between them were "
        f"kept. These were left out: {listed(list(conflicts), 20)}. For example, {example}"
    ]


def _by_position(table: Table, sheet: Table) -> SheetMatch:
    here, there = _called(table), _called(sheet)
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


def _by_id(table: Table, sheet: Table, pair: KeyPair, of_repeats: list[str]) -> SheetMatch:
    here, there = _called(table), _called(sheet)
    pairs, used = pair.match.pairs, set(pair.match.pairs.values())
    unmatched = [cell or "" for cell in pair.ours.cells if cell not in pairs]
    unused = [one for one in pair.theirs.ids.ids if one not in used]
    description = _description(table, sheet, pair, table.n_rows - len(unmatched))
    is_guess = pair.match.differences or pair.ours.trust == Trust.TEXT or pair.theirs.trust == Trust.NUMBERS
    warnings = [description] * bool(is_guess) + of_repeats
    are_units = ENDINGS in pair.match.differences and len(used) < len(pairs)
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
        unit_column=pair.theirs.column if are_units else None,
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
        f"{n_matched:,} of the {table.n_rows:,} rows of {_called(table)} were matched, by its "
        f"{place(pair.ours, table)}, to the {place(pair.theirs, sheet)} of {_called(sheet)}."
    )
    respelled = [(ours, theirs) for ours, theirs in pair.match.pairs.items() if ours != theirs]
    if not respelled:
        return text
    examples = ", ".join(f"{quoted(ours)} is {quoted(theirs)}" for ours, theirs in respelled[:2])
    return (
        f"{text} {len(respelled):,} ids match apart from {' and '.join(pair.match.differences)}: {examples}."
    )
