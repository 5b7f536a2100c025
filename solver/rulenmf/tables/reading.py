"""Tables from files."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO, NamedTuple

import pandas as pd

from rulenmf.limits import DEFAULT_LIMITS, Limits
from rulenmf.options import ReadOptions
from rulenmf.tables.convert import as_table
from rulenmf.tables.table import Table

DEFAULT_OPTIONS = ReadOptions()


class Source(NamedTuple):
    name: str
    file: BinaryIO


def read_table(
    sources: Sequence[Source], options: ReadOptions = DEFAULT_OPTIONS, limits: Limits = DEFAULT_LIMITS
) -> Table:
    frame = pd.read_csv(sources[0].file, float_precision="round_trip", na_values=["?"])
    table = as_table(frame, id_column=options.id_column)
    return replace(table, name=Path(sources[0].name).stem or "table", read_as={"format": "csv"})


def read_path(
    path: str | Path, options: ReadOptions = DEFAULT_OPTIONS, limits: Limits = DEFAULT_LIMITS
) -> Table:
    with Path(path).open("rb") as file:
        return read_table([Source(Path(path).name, file)], options, limits)
