"""A table as a JSON document and some arrays, to pass between processes or to store, without pickle."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from rulenmf.tables.storage.file_matrix import FileMatrix, MatrixLayout
from rulenmf.tables.storage.reference import Reference
from rulenmf.tables.table import Table

PLAIN_FIELDS = [field.name for field in fields(Table) if field.name not in ("numbers", "text")]
SPARSE_PARTS = ("data", "indices", "indptr")


def packed(table: Table) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
    """The JSON document and the arrays by name. Text columns are dictionary-encoded."""
    document = {name: getattr(table, name) for name in PLAIN_FIELDS}
    document["categories"] = {}
    codes = np.empty((len(table.text), table.n_rows), np.int32)
    for at, (name, cells) in enumerate(table.text.items()):
        known: dict[str | None, int] = {}
        codes[at] = [known.setdefault(cell, len(known)) for cell in cells.tolist()]
        document["categories"][name] = list(known)
    numbers = table.numbers
    if isinstance(numbers, FileMatrix):
        view = {"runs": numbers.runs, "start": numbers.start, "missing": list(map(str, numbers.missing))}
        place = {"reference": numbers.reference._asdict(), "layout": numbers.layout._asdict()}
        document["file"] = place | {"view": view}
        return document, {"codes": codes, "held": numbers.held}
    if isinstance(numbers, np.ndarray):
        return document, {"codes": codes, "numbers": numbers}
    parts = {name: getattr(numbers, name) for name in SPARSE_PARTS}
    return document | {"shape": numbers.shape}, {"codes": codes, **parts}


def unpacked(document: dict[str, Any], array: Callable[[str], NDArray[Any]]) -> Table:
    """The inverse of `packed`. `array` loads an array by its name."""
    coded = zip(document["categories"].items(), array("codes"), strict=True)
    text = {name: np.array(categories, dtype=object)[codes] for (name, categories), codes in coded}
    if file := document.get("file"):
        view = file["view"] | {"missing": list(map(float, file["view"]["missing"]))}
        numbers: Any = FileMatrix(
            Reference(**file["reference"]), MatrixLayout(**file["layout"]), array("held"), **view
        )
    elif "shape" in document:
        numbers = sparse.csr_array(tuple(map(array, SPARSE_PARTS)), shape=document["shape"])
    else:
        numbers = array("numbers")
    plain = {name: document[name] for name in PLAIN_FIELDS if name in document}
    return Table(numbers=numbers, text=text, **plain)
