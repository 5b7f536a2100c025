"""The options of reading a file."""

from typing import Literal

from pydantic import Field

from rulenmf.options.base import Options


class ReadOptions(Options):
    """How to read a table's file."""

    transpose: bool = Field(False, description="The file holds one attribute a row, as with genes in rows")
    sheet: str | None = Field(None, description="The workbook's sheet, by name or by number from 1")
    layer: str | None = Field(None, description="The h5ad matrix (X, raw or a layer), or the npz array")
    id_column: str | None = Field(None, description="The column that names the rows")
    header: Literal["auto", "yes", "no"] = Field("auto", description="Whether the first row names columns")
    skip_rows: int | None = Field(None, ge=0, description="Lines above the table; detected if unset")
    delimiter: Literal["auto", "comma", "semicolon", "tab", "pipe", "space"] = Field(
        "auto", description="What separates the cells of a text file"
    )
    decimal: Literal["auto", "point", "comma"] = Field(
        "auto", description="The decimal mark; the other one may group thousands"
    )
    encoding: str | None = Field(None, description="The text's encoding, such as cp1250; detected if unset")
    missing: list[str] = Field([], description="More spellings of a missing cell, such as -999 or n.d.")
    text_columns: list[str] = Field([], description="Columns to read as text, whatever they hold")
    numeric_columns: list[str] = Field([], description="Columns to read as numbers, though spelled like 007")
