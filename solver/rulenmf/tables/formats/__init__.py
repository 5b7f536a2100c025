"""The registry of file formats. Content decides which one a file has, since names mislead."""

import re
from collections.abc import Callable, Sequence
from typing import BinaryIO, NamedTuple
from zipfile import ZipFile

from rulenmf.errors import InputError
from rulenmf.tables.checks import damaged_as
from rulenmf.tables.formats import arff, arrays, biom_json, delimited, excel, gct, geo, market, parquet
from rulenmf.tables.formats.isolation import FormatReader, isolated
from rulenmf.tables.parsing.features import MUTATION_LIST
from rulenmf.tables.unpacking.archives import is_zarr


class Format(NamedTuple):
    """One file format: how to recognize it, and how to read it."""

    name: str
    read: FormatReader
    options: Sequence[str] = ()  # those that `read` honours, beside ones that any table can take
    start: bytes = b""  # a pattern for the first bytes
    members: Callable[[list[str]], bool] | None = None  # for a zip file, a test of the names in it
    is_text: bool = False  # `read` is given UTF-8
    is_bare: bool = False  # has no names of its own, so name files may come with it

    @property
    def reads_cells(self) -> bool:
        """Whether the reader parses text cells. Such a reader finds the ids and transposes by itself."""
        return "header" in self.options


_GRID = ("header", "skip_rows", "decimal", "numeric_columns")
_COMMENTS = rb"(?:\s|%[^\r\n]*+)*"

_WORKBOOK = ("sheet", *_GRID)
_TEXT = ("encoding", "delimiter", *_GRID)

# The first that fits a file reads it.
FORMATS = (
    Format("parquet", parquet.read, ["numeric_columns"], start=rb"PAR1[\x00-\x08\x15-\x19]"),
    Format("npy", arrays.read_npy, ["numeric_columns"], start=rb"\x93NUMPY", is_bare=True),
    Format("hdf5", isolated("hdf5:load", "HDF5"), ["layer"], start=rb"\x89HDF\r\n"),
    Format(
        "rds", isolated("rds:load", "rds"), ["numeric_columns"], start=rb"X\n\0\0|A\r?\n[23]\r?\n\d{6}\r?\n"
    ),
    Format("xls", isolated("excel:load_xls", "xls"), _WORKBOOK, start=rb"\xd0\xcf\x11\xe0"),
    Format("xlsx", excel.read_xlsx, _WORKBOOK, members=lambda names: "xl/workbook.xml" in names),
    Format("ods", isolated("excel:load_ods", "ods"), _WORKBOOK, members=lambda names: "content.xml" in names),
    Format("zarr", isolated("zarr_store:load", "Zarr"), ["layer"], members=is_zarr),
    Format("npz", arrays.read_npz, ["layer"], members=arrays.is_npz, is_bare=True),
    Format("mtx", market.read, ["encoding"], start=rb"(?i)\s*%%?MatrixMarket", is_text=True, is_bare=True),
    Format("arff", arff.read, ["encoding"], start=rb"(?i)" + _COMMENTS + rb"@relation\s", is_text=True),
    Format("biom", biom_json.read, ["encoding"], start=biom_json.START, is_text=True),
    Format("gct", gct.read, _TEXT, start=gct.START, is_text=True),
    Format("geo", geo.read, _TEXT, start=geo.START, is_text=True),
    Format("csv", delimited.read, _TEXT, is_text=True),
)

_UNREAD = {
    rb"%PDF-": "a PDF document",
    rb"\x80[\x02-\x05]": "a Python pickle, which is never loaded",
    rb"RD[ABX][23]\n": "an R workspace (.RData), from which saveRDS() can save one table",
    rb"ARROW1\0": "an Arrow (Feather) file",
    rb"MATLAB \d\.\d MAT": "a MATLAB file",
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a": "compressed by other means than gzip, bzip2, xz or zip",
    rb"(?i)\s*<(\?xml|!doctype|html|table)": "HTML or XML",
    rb'\s*(\{\s*"[^"]*"\s*:|\[\s*[\[{])': "JSON",
}


def binary_format(file: BinaryIO) -> Format | None:
    """The format of a file that is not text, or None. Refuses the kinds that are known but not read."""
    head = _head(file)
    if head.startswith(b"PK\x03\x04"):
        with damaged_as("zip"), ZipFile(file) as archive:
            names = archive.namelist()
        if {"xl/workbook.bin", "word/document.xml"}.intersection(names):
            raise _unread("an office document other than xlsx, xls or ods")
        return next((one for one in FORMATS if one.members and one.members(names)), None)
    _refuse_unread(head)
    return next((one for one in FORMATS if one.start and not one.is_text and re.match(one.start, head)), None)


def text_format(file: BinaryIO) -> Format:
    """The format of a file that has been decoded."""
    head = _head(file)
    _refuse_unread(head)
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", head)) > len(head) / 50 or head.count(0) > len(head) / 2:
        raise _unread("binary, in no known format")
    return next(one for one in FORMATS if one.is_text and re.match(one.start, head))


def _head(file: BinaryIO) -> bytes:
    file.seek(0)
    head = file.read(2**16)
    file.seek(0)
    return head


def _refuse_unread(head: bytes) -> None:
    if any(one.start and re.match(one.start, head) for one in FORMATS):
        return
    if re.match(rb"##fileformat=VCF|BCF\x02", head):
        raise InputError(f"The file is {MUTATION_LIST}", code="mutation_list")
    for start, kind in _UNREAD.items():
        if re.match(start, head):
            raise _unread(kind)


def _unread(kind: str) -> InputError:
    known = ", ".join(one.name for one in FORMATS)
    return InputError(f"The file is {kind}. Save it in one of these formats: {known}.", code="unknown_format")
