"""R's .rds, parsed by rdata: a matrix, a sparse matrix of the Matrix package, or a data frame.

Parsing runs no R code, and builds only these kinds of object.
"""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from rdata import conversion, parser
from scipy import sparse

from rulenmf.errors import InputError, listed, quoted
from rulenmf.limits import Limits
from rulenmf.options import ReadOptions
from rulenmf.tables.checks import as_matrix, check_dimensions, check_unique, damaged_as
from rulenmf.tables.layout.frames import table_from_frame
from rulenmf.tables.parsing.names import column_names, label, made_unique
from rulenmf.tables.table import Table

_ADVICE = "In R, save the table itself: saveRDS(counts, 'counts.rds')."


def load(path: Path, options: ReadOptions, limits: Limits) -> Table:
    """Row and column names are kept, and the table lies as it did in R."""
    with damaged_as("rds"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of classes that it has no constructor for
        parsed = parser.parse_data(
            path.read_bytes(), altrep_constructor_dict=_bounded(limits), extension=".rds"
        )
        converter = conversion.SimpleConverter(_CONSTRUCTORS, default_encoding="utf-8")
        slots = _attributes(parsed.object)
        classes = [label(one) for one in converter.convert(slots["class"])] if "class" in slots else []
        if "data.frame" in classes:
            return table_from_frame(converter.convert(parsed), options, limits)
        if "dim" not in slots and "Dim" not in slots:
            kind = f"an object of class {listed(classes)}" if classes else "a list or a vector"
            raise InputError(f"The rds file holds {kind}, not a matrix or a data frame. {_ADVICE}")
        found = {name: converter.convert(slots[name]) for name in slots.keys() & _SLOTS}
        if "Dim" in found:
            return _named(_from_slots(found, classes[0]), found.get("Dimnames"), limits)
        return _named(_plain_matrix(parsed.object.value, found["dim"]), found.get("dimnames"), limits)


def _bounded(limits: Limits) -> dict[bytes, Any]:
    """R stores 1:n as three numbers, however large n is."""

    def bounded(expand: Any) -> Any:
        def checked(state: Any) -> Any:
            limits.check("max_rows", int(state.value[0]), "the length of a sequence")
            return expand(state)

        return checked

    usual = parser.DEFAULT_ALTREP_MAP
    return {name: bounded(one) if name.startswith(b"compact") else one for name, one in usual.items()}


def _attributes(node: Any) -> dict[str, Any]:
    """An object's attributes or slots, still unconverted, so that a large object is refused cheaply."""
    found, pair = {}, node.attributes
    while pair is not None and pair.tag is not None:
        symbol = pair.tag.referenced_object or pair.tag
        found[label(symbol.value.value)], pair = pair.value
    return found


def _plain_matrix(values: Any, shape: Any) -> Any:
    check_dimensions(shape)
    if not isinstance(values, np.ndarray):
        raise InputError("The matrix holds text, not numbers. In R, save it as a data frame instead.")
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(np.float64), np.nan)
    return np.ascontiguousarray(values.reshape(shape, order="F"))


def _from_slots(slots: Mapping[str, Any], kind: str) -> Any:
    """In `dgCMatrix`, d is for numbers, g for general (not symmetric or triangular) and C for by column."""
    shape = tuple(slots["Dim"].tolist())
    if kind[1:3] == "ge":
        return _plain_matrix(slots["x"], shape)
    if kind[1:] not in ("gCMatrix", "gRMatrix", "gTMatrix"):
        raise InputError(f"A {quoted(kind)} is not read. In R, save as(x, 'generalMatrix') instead.")
    index = slots["j" if kind[2] == "R" else "i"]
    values = np.ma.filled(np.ma.asarray(slots.get("x", np.ones(len(index))), dtype=np.float64), np.nan)
    if kind[2] == "T":
        return sparse.coo_array((values, (index, slots["j"])), shape=shape)
    return (sparse.csc_array if kind[2] == "C" else sparse.csr_array)(
        (values, index, slots["p"]), shape=shape
    )


def _named(matrix: Any, dimnames: Any, limits: Limits) -> Table:
    numbers = as_matrix(matrix, limits)
    sides = dimnames.values() if isinstance(dimnames, Mapping) else dimnames or (None, None)
    rows, columns = (None if side is None else [label(one or "") for one in side] for side in sides)
    if rows is not None and len(rows) != numbers.shape[0]:
        raise ValueError("the row names do not fit the matrix")
    names, notes = made_unique(name or f"x{at}" for at, name in enumerate(columns or ()))
    ids, more = made_unique(name or f"x{at}" for at, name in enumerate(rows or ()))
    return Table(column_names(names or None, numbers.shape[1]), numbers, {}, ids or None).noting(
        *notes, *more
    )


def _frame(columns: Any, attributes: Mapping[str, Any]) -> pd.DataFrame:
    check_unique([label(name) for name in attributes["names"]], "column name", "columns")
    for name, column in columns.items():
        if isinstance(column, list | dict) or np.ndim(column) != 1:
            raise InputError(
                f"Column {quoted(name)} holds lists or a matrix. In R, remove it and save again."
            )
    frame = conversion.dataframe_constructor(columns, attributes)
    frame.columns = [label(name) for name in frame.columns]
    is_numbered = frame.index.equals(pd.RangeIndex(1, len(frame) + 1))  # R's rows without names
    return frame.reset_index(drop=True) if is_numbered else frame


def _times(unit: str) -> Any:
    def convert(values: Any, _: Any) -> Any:
        return pd.to_datetime(np.ma.filled(np.ma.asarray(values, dtype=np.float64), np.nan), unit=unit)

    return convert


_SLOTS = {"dim", "dimnames", "Dim", "Dimnames", "i", "j", "p", "x"}
_CONSTRUCTORS = {
    **conversion.DEFAULT_CLASS_MAP,
    "data.frame": _frame,
    "Date": _times("D"),
    "POSIXct": _times("s"),
}
