"""GEO's series matrix: `!` lines about the series and its samples, then a table of probes × samples."""

import re
from collections.abc import Sequence
from typing import BinaryIO

from rulenmf.errors import InputError
from rulenmf.limits import Limits
from rulenmf.options import ReadOptions
from rulenmf.tables.formats.declared import Declared, read_declared, tidying, top_rows
from rulenmf.tables.parsing.features import by_name
from rulenmf.tables.table import Table

START = rb'(?i)\s*"?!(series|sample)_\w+"?\t'
# The other lines describe protocols, contacts and files.
_DESCRIPTIVE = re.compile(
    r"title|description|platform_id|instrument_model|(source_name|organism|molecule)_ch\d"
)


@tidying
def read(file: BinaryIO, options: ReadOptions, limits: Limits) -> Table:
    """The samples' characteristics become covariates, as do their titles and sources where these differ."""
    rows, fields = top_rows(file), []
    for header in rows:
        if not header.cells[0].startswith("!"):
            break
        if header.cells[0].lower().startswith("!sample_"):
            fields.append((header.cells[0][len("!sample_") :], [cell.strip() for cell in header.cells[1:]]))
    if (first := next(rows, None)) is None or first.cells[0].startswith("!"):
        raise InputError(
            "This series matrix holds no values, as is usual for sequencing studies. Download the counts "
            "from the supplementary files on the series' GEO page.",
            code="empty_table",
        )
    samples = next((cells for name, cells in fields if name == "geo_accession"), header.cells[1:])
    declared = Declared(header.line, header.line, 1, _annotations(samples, fields))
    return read_declared(file, declared, options, limits)


def _annotations(
    samples: Sequence[str], fields: Sequence[tuple[str, list[str]]]
) -> dict[str, dict[str, str]]:
    """Each cell names its own characteristic, and where a sample lacks one, the later ones move up a line."""
    found: dict[str, dict[str, str]] = {}
    for field, cells in fields:
        values = by_name(samples[: len(cells)], cells[: len(samples)])
        if field.startswith("characteristics"):
            channel = "" if field.endswith("ch1") else field.removeprefix("characteristics")
            for sample, cell in values.items():
                key, colon, value = cell.partition(":")
                name, value = (key.strip() + channel, value.strip()) if colon and key else (field, cell)
                column = found.setdefault(name, {})
                column[sample] = f"{column[sample]}; {value}" if sample in column else value
        elif _DESCRIPTIVE.fullmatch(field) and len(set(cells)) > 1:
            found.setdefault(field.removesuffix("_ch1"), values)
    return found
