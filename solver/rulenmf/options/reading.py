"""The options of reading a file."""

import re
from typing import Any, Literal

from pydantic import Field

from rulenmf.errors import InputError
from rulenmf.options.base import Options

SHEET_OPTIONS = "rule_table_options"
_PLAIN_VALUE = re.compile(r"(?!9{2,}$)[\d.]+")


class ReadOptions(Options):
    """How to read a table's file."""

    transpose: bool | None = Field(
        None,
        title="Samples are in the columns (transpose)",
        description="Whether the samples are the file's columns, as when each row is a gene; if unset, a "
        "sample sheet or the format decides",
    )
    sheet: str | None = Field(None, description="The workbook's sheet, by name or by number from 1")
    layer: str | None = Field(
        None, description="Which matrix to read from a file that holds several, such as raw in an h5ad"
    )
    feature_type: str | None = Field(
        None,
        title="Feature type",
        description="The type of 10x features to use, such as Antibody Capture; several with commas between, "
        "or all. Gene Expression if unset",
    )
    rank: str | None = Field(
        None,
        title="Taxonomic rank",
        description="The rank to use from a table that lists taxa at several, such as genus, or all. Species "
        "if unset",
    )
    keep: list[str] = Field(
        [],
        title="Put back",
        description="Columns or rows to keep in the matrix, though they do not look like measurements; in a "
        "sample sheet, columns whose 999 or -9 are real values",
    )
    covariate_columns: list[str] = Field(
        [],
        title="Columns that describe the samples",
        description="Numeric columns, such as age, that rules may read but that stay out of the matrix",
    )
    layout: Literal["auto", "plain", "long", "per_sample"] = Field(
        "auto",
        description="How the values are arranged: one plain grid, a long table with a row for each sample "
        "and feature, or a file for each sample",
    )
    sample_column: str | None = Field(
        None, title="Column of samples", description="In a long table, the column that names the samples"
    )
    feature_column: str | None = Field(
        None, title="Column of features", description="In a long table, the column that names the features"
    )
    value_column: str | None = Field(
        None,
        title="Column of values",
        description="The quantity to use, such as TPM or LFQ intensity: in a long table, in files of one "
        "sample each, or where each sample has several columns",
    )
    absent_pairs: Literal["auto", "zero", "missing"] = Field(
        "auto",
        title="Values that are not listed",
        description="What a sample has for a feature that a long table, or its own file, does not list",
    )
    id_column: str | None = Field(
        None, title="Id column", description="The column that names the file's rows"
    )
    header: Literal["auto", "yes", "no"] = Field(
        "auto", title="Header row", description="Whether the first row names columns"
    )
    skip_rows: int | None = Field(
        None, ge=0, title="Lines to skip", description="Lines above the table; detected if unset"
    )
    delimiter: Literal["auto", "comma", "semicolon", "tab", "pipe", "space"] = Field(
        "auto", description="What separates the cells of a text file"
    )
    decimal: Literal["auto", "point", "comma"] = Field(
        "auto", title="Decimal mark", description="The decimal mark; the other one may group thousands"
    )
    encoding: str | None = Field(None, description="The text's encoding, such as cp1250; detected if unset")
    missing: list[str] = Field(
        [], title="Also means missing", description="More spellings of a missing cell, such as -999 or n.d."
    )
    below_limit: list[str] = Field(
        [],
        title="Also means too low to detect",
        description="More spellings of a value below the limit of detection, such as ND; they are read as 0",
    )
    date_order: Literal["auto", "dmy", "mdy", "ymd"] = Field(
        "auto", title="Order of dates", description="The order of day, month and year in dates like 01/02/03"
    )
    text_columns: list[str] = Field(
        [], title="Columns to read as text", description="Columns to read as text, whatever they hold"
    )
    numeric_columns: list[str] = Field(
        [],
        title="Columns to read as numbers",
        description="Columns to read as numbers, though spelled like 007",
    )


class SheetOptions(Options):
    """How to read the sample sheets that come with a job."""

    rule_table_options: ReadOptions | list[ReadOptions] | None = Field(
        None,
        title="Options for reading the sample sheets",
        description="Options for reading the files in `rule_tables`: one object for all, or a list with one "
        "for each",
    )

    def for_each(self, n_sheets: int, main: ReadOptions) -> list[ReadOptions]:
        """Each sheet's options. One that sets no `missing` takes the main table's words and codes."""
        given = self.rule_table_options
        if given is not None and not n_sheets:
            raise InputError.at(SHEET_OPTIONS, "no sample sheet came as a file, in `rule_tables`.")
        each = given if isinstance(given, list) else [given or ReadOptions()] * n_sheets
        if len(each) != n_sheets:
            fault = f"the list has {len(each):,} entries, but `rule_tables` has {n_sheets:,} files."
            raise InputError.at(SHEET_OPTIONS, fault)
        # 0 or 1 may mean missing in a matrix, and yet be a real value of a covariate.
        shared: dict[str, Any] = {"missing": [one for one in main.missing if not _PLAIN_VALUE.fullmatch(one)]}
        return [one if "missing" in one.model_fields_set else one.model_copy(update=shared) for one in each]


def with_sheet_options(message: str) -> str:
    """A message about a sheet, whose advice to set `missing` becomes `rule_table_options.missing`."""
    return re.sub(f"`({'|'.join(ReadOptions.model_fields)})`", rf"`{SHEET_OPTIONS}.\1`", message)
