"""The options of reading a file."""

from typing import Literal

from pydantic import Field

from rulenmf.options.base import Options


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
        description="Columns or rows to keep in the matrix, though they do not look like measurements",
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
    text_columns: list[str] = Field(
        [], title="Columns to read as text", description="Columns to read as text, whatever they hold"
    )
    numeric_columns: list[str] = Field(
        [],
        title="Columns to read as numbers",
        description="Columns to read as numbers, though spelled like 007",
    )
