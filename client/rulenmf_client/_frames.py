"""From the service's replies to DataFrames."""

from io import BytesIO
from typing import Any

import numpy as np
import pandas as pd

from rulenmf_client._arrays import own_labels
from rulenmf_client._inputs import Rows
from rulenmf_client._results import Result, Transformed

_RULE_FIELDS = ["name", "expression", "queries", "label", "quality", "support", "factor"]


def result(info: dict[str, Any], membership: dict[str, Any], npy: dict[str, bytes], rows: Rows) -> Result:
    """`membership` is that array as JSON, which also names the rows and the factors."""
    index, factors = _row_index(membership, rows), membership["columns"]
    attributes = pd.Index(info["preparation"]["columns"], name="attribute")
    arrays = {name: np.load(BytesIO(content), allow_pickle=False) for name, content in npy.items()}
    markers = [
        (name, marker["name"], marker["symbol"] or marker["name"], marker["score"])
        for name, factor in zip(factors, info["factors"], strict=True)
        for marker in factor.get("markers", [])
    ]
    return Result(
        F=pd.DataFrame(arrays["F"], index, factors),
        G=pd.DataFrame(arrays["G"], attributes, factors),
        membership=pd.DataFrame(np.array(membership["values"], dtype=bool), index, factors),
        target=pd.DataFrame(arrays["target"].astype(bool), index, factors) if "target" in arrays else None,
        factors=pd.DataFrame(info["factors"], pd.Index(factors, name="factor")).drop(columns="index"),
        rules=pd.DataFrame(info["rules"], columns=_RULE_FIELDS).astype({"factor": "Int64"}).set_index("name"),
        metrics=info["metrics"],
        warnings=info["warnings"],
        info=info,
        shares=pd.DataFrame(arrays["shares"], index, factors) if "shares" in arrays else None,
        markers=pd.DataFrame(markers, columns=["factor", "name", "symbol", "score"]).set_index("factor"),
    )


def transformed(reply: dict[str, Any], rows: Rows) -> Transformed:
    """`rows` holds the caller's own labels, if there are any."""
    index, factors = _row_index(reply, rows), reply["columns"]
    return Transformed(
        F=pd.DataFrame(np.array(reply["values"], dtype=float), index, factors),
        membership=pd.DataFrame(np.array(reply["membership"], dtype=bool), index, factors),
        warnings=reply["warnings"],
    )


def _row_index(cells: dict[str, Any], rows: Rows) -> pd.Index:
    """The caller's own labels, else the ids that the service found, else positions."""
    labels, ids = rows.labels, cells["row_ids"]
    if labels is not None and own_labels(labels) is not None and len(labels) == len(cells["values"]):
        columns = set() if rows.columns is None else set(map(str, rows.columns))
        transposed = ids and columns.issuperset(ids) and ids != list(map(str, labels))
        if not transposed:
            return labels
    if ids is not None:
        return pd.Index(ids, name="id")
    return pd.RangeIndex(len(cells["values"]))
