"""What a user brings beside X: known profiles, gene sets, and the symbols of ids.

The API checks requests with this, so it imports nothing that fits.
"""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rulenmf.errors import InputError, listed
from rulenmf.limits import Limits
from rulenmf.options import ReadOptions
from rulenmf.references.gene_sets import GeneSets, read_gmt, sets_on, sets_table
from rulenmf.references.matching import keys_of
from rulenmf.references.profiles import Profiles, best_match, both_ways, features_of, profiles_on
from rulenmf.tables import Source, Table, as_table, read_table
from rulenmf.tables.joining.orientation import turned_for
from rulenmf.tables.layout.reshaping import labels
from rulenmf.tables.reading import with_source

_TABLE_FILE = re.compile(r"(?i)\.(csv|tsv|xlsx?|ods|parquet|npy|rds)(\.gz)?$")
_ID_COLUMN = re.compile(r"(?i)entrez|ncbi|id$")
_SYMBOL_COLUMN = re.compile(r"(?i)symbol|name")


class Known(NamedTuple):
    """`Knowledge` on the columns of X."""

    profiles: Profiles | None = None
    gene_sets: GeneSets | None = None
    fixed: bool = False

    @property
    def warnings(self) -> list[str]:
        return self.profiles.warnings if self.profiles else []


@dataclass(frozen=True, eq=False)
class Knowledge:
    """Each field is named as in a request."""

    reference: Table | None = None
    gene_sets: Table | None = None
    symbols: Table | None = None

    def applied_to(self, table: Table, fixed: bool, covariates: Collection[str]) -> Table:
        """X's table, turned to suit the reference, with symbols. Raises InputError if too little matches.

        With `fixed`, the columns that the reference lacks are left out, unless they are `covariates`.
        """
        if self.reference is not None:
            table = self._turned(table, self.reference)
        if self.symbols is not None:
            table = replace(table, symbols=table.symbols | self._symbols_of(features_of(table)))
        if self.reference is None or not fixed:
            return table
        columns = [name for name in features_of(table) if name not in covariates]
        profiles = profiles_on(self.reference, columns, self._symbols | table.symbols, fixed)
        unmatched = dict.fromkeys(
            (columns[at] for at in np.delete(np.arange(len(columns)), profiles.columns)), "not_in_reference"
        )
        return replace(table, left_out=table.left_out | unmatched).noting(*profiles.warnings)

    def on_columns(self, table: Table, columns: Sequence[str], fixed: bool) -> Known:
        """`table` came from `applied_to`, and `columns` are those of X."""
        symbols = self._symbols | table.symbols
        profiles = profiles_on(self.reference, columns, symbols, fixed) if self.reference else None
        if profiles and fixed:  # `applied_to` saw all the columns, and has said what matched
            lacking = sum(why == "not_in_reference" for why in table.left_out.values())
            profiles = replace(profiles, n_columns=len(columns) + lacking, warnings=[])
        return Known(profiles, sets_on(self.gene_sets, columns, symbols) if self.gene_sets else None, fixed)

    def _turned(self, table: Table, reference: Table) -> Table:
        def matches(one: Table) -> int:
            return int(
                np.count_nonzero(best_match(reference, features_of(one), self._symbols | one.symbols)[2] >= 0)
            )

        if matches(table) or not any(map(matches, both_ways(table)[1:])):
            return table
        return turned_for(table, "The features of the reference are the rows of the table")

    @cached_property
    def _symbols(self) -> dict[str, str]:
        """By id. The table may have several columns of ids, and the symbols are in the column so named."""
        if self.symbols is None:
            return {}
        columns = dict(_all_columns(self.symbols))
        if len(columns) < 2:
            raise InputError.at("symbols", "it needs a column of ids and a column of symbols.")
        names = columns.pop(max(columns, key=lambda name: _likeness_to_symbols(name, columns[name])))
        first, *others = columns
        # Numbers in a further column may be lengths, which would pass for Entrez ids.
        others = [each for each in others if each in self.symbols.text or _ID_COLUMN.search(each)]
        return {
            one: name
            for ids in map(columns.__getitem__, [*others, first])
            if _are_ids(ids)
            for one, name in zip(ids, names, strict=True)
            if one and name
        }

    def _symbols_of(self, columns: Sequence[str]) -> dict[str, str]:
        by_id = dict(zip(keys_of(list(self._symbols))[1], self._symbols.values(), strict=True))
        ids, spellings = keys_of(columns)[1:]
        found = {name: by_id[key] for name, key in zip(columns, ids, strict=True) if key in by_id}
        if not found and set(spellings).isdisjoint(keys_of(list(self._symbols.values()))[0]):
            raise InputError.at(
                "symbols",
                f"it names none of the table's columns. The table has {listed(columns, 4)}; it pairs "
                f"{listed(list(self._symbols), 3)} with {listed(list(self._symbols.values()), 3)}.",
                "too_few_features_match",
            )
        return {name: symbol for name, symbol in found.items() if symbol != name}


NOTHING_KNOWN = Known()
ROLES = tuple(field.name for field in fields(Knowledge))
NO_KNOWLEDGE = Knowledge()


def read_known(role: str, sources: list[Source], options: ReadOptions, limits: Limits) -> Table:
    """The files of one role. Gene sets are GMT, unless the file is named as a table is."""
    if role == "gene_sets" and len(sources) == 1 and not _TABLE_FILE.search(sources[0].name):
        return with_source(read_gmt(sources[0].file.read(), sources[0].name, limits), sources)
    try:
        return read_table(sources, options.model_copy(update={"layout": "plain"}), limits)
    except InputError as error:
        advice = " A job's options for reading apply to its own table; this file takes them as a dataset."
        raise type(error)(f"{error}{advice * ('`' in str(error))}", field=role, code=error.code) from None


def table_of_mapping(role: str, given: Mapping[Any, Any]) -> Table:
    """From each set's genes, each id's symbol, or each profile's values by feature."""
    if role == "gene_sets":
        return sets_table(given)
    if role == "reference":
        return replace(as_table(pd.DataFrame(given)), name=role)
    columns = {"id": map(str, given), "symbol": map(str, given.values())}
    text = {name: np.array(list(cells), dtype=object) for name, cells in columns.items()}
    return Table(list(text), np.empty((len(given), 0)), text, name=role)


def _all_columns(table: Table) -> Iterator[tuple[str, list[str | None]]]:
    """Each ends with its header, which in a file without one is the first pair."""
    if table.row_ids is not None:
        yield table.id_column or "", [*table.row_ids, table.id_column]
    yield from ((name, [*labels(table, name), name]) for name in table.columns)


def _are_ids(values: Sequence[str | None]) -> bool:
    """Not a chromosome or a type of gene, whose few values repeat."""
    return 10 * len(set(values)) > len(values)


def _likeness_to_symbols(header: str, values: Sequence[str | None]) -> tuple[bool, bool, bool, float]:
    """Symbols have fewer digits than ids, and unlike descriptions no spaces."""
    text = "".join(filter(None, values[:1000])) or "0"
    is_word = _are_ids(values) and text.count(" ") < len(values[:1000]) / 2
    named = bool(_SYMBOL_COLUMN.search(header))
    return is_word, "symbol" in header.lower(), named, -sum(map(str.isdigit, text)) / len(text)
