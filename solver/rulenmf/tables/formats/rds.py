"""R's .rds, parsed by rdata: a matrix, a sparse matrix of the Matrix package, or a data frame.

Parsing runs no R code, and builds only these kinds of object.
"""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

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
            path.read_bytes(), altrep_constructor_dict=_expanders(limits), extension=".rds"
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
        # One by one, since table() gives both sides the same name.
        sides = slots.get("Dimnames") or slots.get("dimnames")
        dimnames = [converter.convert(side) for side in sides.value or ()] if sides else []
        if "Dim" in found:
            return _named(_from_slots(found, classes[0]), dimnames, limits)
        values = parsed.object.value
        if "integer64" in classes:
            values = _integers_64(values, {}).to_numpy(np.float64, na_value=np.nan)
        return _named(_plain_matrix(values, found["dim"]), dimnames, limits)


def _expanders(limits: Limits) -> dict[bytes, Any]:
    """For R's compact vectors (ALTREP). 1:n is stored as three numbers, however large n is."""

    def bounded(expand: Any) -> Any:
        def checked(state: Any) -> Any:
            limits.check("max_rows", int(state.value[0]), "the length of a sequence")
            return expand(state)

        return checked

    usual = parser.DEFAULT_ALTREP_MAP
    found = {name: bounded(one) if name.startswith(b"compact") else one for name, one in usual.items()}
    return found | {b"deferred_string": _deferred_strings}


def _deferred_strings(state: Any) -> Any:
    """as.character() of numbers, of which rdata would write NA as the text `nan`."""
    info, strings = parser.DEFAULT_ALTREP_MAP[b"deferred_string"](state)
    for at in np.flatnonzero(np.isnan(_floats(state.value[0].value))):
        strings[at].value = None
    return info, strings


def _floats(values: Any) -> Any:
    return np.ma.filled(np.ma.asarray(values, dtype=np.float64), np.nan)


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
        values = _floats(values)
    return np.ascontiguousarray(values.reshape(shape, order="F"))


def _from_slots(slots: Mapping[str, Any], kind: str) -> Any:
    """In `dgCMatrix`, d is for numbers, g for general (not symmetric or triangular) and C for by column."""
    shape = tuple(slots["Dim"].tolist())
    if kind[1:3] == "ge":
        return _plain_matrix(slots["x"], shape)
    if kind[1:] not in ("gCMatrix", "gRMatrix", "gTMatrix"):
        raise InputError(f"A {quoted(kind)} is not read. In R, save as(x, 'generalMatrix') instead.")
    index = slots["j" if kind[2] == "R" else "i"]
    values = _floats(slots.get("x", np.ones(len(index))))
    if kind[2] == "T":
        return sparse.coo_array((values, (index, slots["j"])), shape=shape)
    return (sparse.csc_array if kind[2] == "C" else sparse.csr_array)(
        (values, index, slots["p"]), shape=shape
    )


def _named(matrix: Any, dimnames: Any, limits: Limits) -> Table:
    numbers = as_matrix(matrix, limits)
    sides = dimnames or (None, None)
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
        if not isinstance(column, list | dict) and np.shape(column)[1:] == (1,):  # as scale() returns
            columns[name] = np.asanyarray(column).ravel()
        elif isinstance(column, list | dict) or np.ndim(column) != 1:
            raise InputError(
                f"Column {quoted(name)} holds lists or a matrix. In R, remove it and save again."
            )
    frame = conversion.dataframe_constructor(columns, attributes)
    frame.columns = [label(name) for name in frame.columns]
    is_numbered = frame.index.equals(pd.RangeIndex(1, len(frame) + 1))  # R's rows without names
    return frame.reset_index(drop=True) if is_numbered else frame


def _dates(days: Any, _: Any) -> Any:
    return pd.to_datetime(_floats(days), unit="D")


def _times(seconds: Any, attributes: Mapping[str, Any]) -> Any:
    """As R prints them, in their own time zone. Without a known one, in UTC."""
    times = pd.to_datetime(_floats(seconds), unit="s", utc=True)
    with suppress(ValueError, KeyError, OSError):
        times = times.tz_convert(ZoneInfo(label(attributes["tzone"][0])))
    return times.tz_localize(None)


def _factor(codes: Any, attributes: Mapping[str, Any]) -> Any:
    """addNA() makes NA a level. Here it is missing."""
    levels = [None, *attributes["levels"]]
    values = np.array(levels, dtype=object)[np.ma.filled(codes, 0)]
    return pd.Categorical(values, [level for level in dict.fromkeys(levels) if level is not None])


def _integers_64(values: Any, _: Any) -> Any:
    """bit64, and so data.table's fread, keeps a large integer in the bytes of a double."""
    integers = np.ascontiguousarray(np.ma.getdata(values), dtype=np.float64).view(np.int64)
    return pd.arrays.IntegerArray(integers, integers == np.iinfo(np.int64).min)


_SLOTS = {"dim", "Dim", "i", "j", "p", "x"}
_CONSTRUCTORS = {
    **conversion.DEFAULT_CLASS_MAP,
    "data.frame": _frame,
    "Date": _dates,
    "POSIXct": _times,
    "factor": _factor,
    "ordered": _factor,
    "integer64": _integers_64,
}
