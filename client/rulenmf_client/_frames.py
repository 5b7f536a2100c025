"""From the service's replies to DataFrames."""

import math
from io import BytesIO
from typing import Any

import numpy as np
import pandas as pd

from rulenmf_client._arrays import own_labels
from rulenmf_client._inputs import RowLabels
from rulenmf_client._results import Result, Transformed

_RULE_FIELDS = ["name", "expression", "queries", "label", "quality", "support", "factor"]
_ASSOCIATION_FIELDS = [
    "factor", "covariate", "level", "baseline", "effect", "low", "high", "p_value", "q_value", "n_units",
    "within_units", "compositional", "explained_by",
]  # fmt: skip


def array_in(file: BytesIO) -> Any:
    """Parse a .npy file without copying its data."""
    file.seek(0)
    np.lib.format.read_magic(file)
    shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(file)
    cells = np.frombuffer(file.getbuffer(), dtype, math.prod(shape), file.tell())
    return cells.reshape(shape, order="F" if fortran_order else "C")


def result(info: dict[str, Any], ids: list[str] | None, arrays: dict[str, Any], rows: RowLabels) -> Result:
    """Wrap a result's arrays in DataFrames, without copying them."""
    index, factors = _row_index(ids, len(arrays["F"]), rows), [f"factor_{at}" for at in range(info["k"])]
    attributes = pd.Index(info["preparation"]["columns"], name="attribute")

    def frame(name: str, kind: type) -> Any:
        if name not in arrays:
            return None
        labels = attributes if name in ("G", "marker_scores", "batch_effects") else index
        headers = _names_or_numbers(info) if name.startswith("amounts") else factors
        if name == "batch_effects":
            headers = [batch["name"] for batch in info["batches"]]
        return pd.DataFrame(arrays[name].astype(kind, copy=False), labels, headers, copy=False)

    markers = [
        (name, marker["name"], marker["symbol"] or marker["name"], marker["score"])
        for name, factor in zip(factors, info["factors"], strict=True)
        for marker in factor.get("markers", [])
    ]
    hits = [
        {"factor": factors[each["index"]], **hit}
        for each in info["factors"]
        for hit in each.get("gene_sets", [])
    ]
    return Result(
        F=frame("F", float),
        G=frame("G", float),
        membership=frame("membership", bool),
        target=frame("target", bool),
        factors=pd.DataFrame(info["factors"], pd.Index(factors, name="factor")).drop(columns="index"),
        rules=pd.DataFrame(info["rules"], columns=_RULE_FIELDS).astype({"factor": "Int64"}).set_index("name"),
        metrics=info["metrics"],
        warnings=info["warnings"],
        info=info,
        shares=frame("shares", float),
        marker_scores=frame("marker_scores", float),
        markers=pd.DataFrame(markers, columns=["factor", "name", "symbol", "score"]).set_index("factor"),
        associations=pd.DataFrame(info.get("associations", []), columns=_ASSOCIATION_FIELDS),
        batch_effects=frame("batch_effects", float),
        amounts=frame("amounts", float),
        amounts_low=frame("amounts_low", float),
        amounts_high=frame("amounts_high", float),
        row_fit=pd.Series(arrays["row_fit"][:, 0], index, name="row_fit") if "row_fit" in arrays else None,
        gene_sets=pd.DataFrame(hits).set_index("factor") if hits else None,
    )


def _names_or_numbers(info: dict[str, Any]) -> list[str]:
    names = [factor.get("name") for factor in info["factors"]]
    return [name if name and names.count(name) == 1 else f"factor_{at}" for at, name in enumerate(names)]


def transformed(reply: dict[str, Any], rows: RowLabels, info: dict[str, Any] | None = None) -> Transformed:
    """`rows` holds the caller's own labels, if there are any. The job's result, `info`, names the amounts."""
    index, factors = _row_index(reply["row_ids"], len(reply["values"]), rows), reply["columns"]
    tables = ("shares", "amounts", "amounts_low", "amounts_high")  # An older service sends none of these.
    labels = {"row_fit": index, "unusual": index, "weight_lost": factors}
    names = _names_or_numbers(info) if info else factors
    return Transformed(
        **{
            name: pd.DataFrame(reply[name], index, factors if name == "shares" else names, float)
            for name in tables
            if reply.get(name)
        },
        **{name: pd.Series(reply[name], own, name=name) for name, own in labels.items() if name in reply},
        F=pd.DataFrame(np.array(reply["values"], dtype=float), index, factors),
        membership=pd.DataFrame(np.array(reply["membership"], dtype=bool), index, factors),
        warnings=reply["warnings"],
    )


def _row_index(ids: list[str] | None, count: int, rows: RowLabels) -> pd.Index:
    """The caller's own labels, else the ids that the service found, else positions."""
    labels = rows.labels
    if labels is not None and own_labels(labels) is not None and len(labels) == count:
        columns = set() if rows.columns is None else set(map(str, rows.columns))
        transposed = ids and columns.issuperset(ids) and ids != list(map(str, labels))
        if not transposed:
            return labels
    if ids is not None:
        return pd.Index(ids, name="id")
    return pd.RangeIndex(count)
