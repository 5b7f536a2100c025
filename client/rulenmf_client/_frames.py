"""From the service's replies to DataFrames."""

from io import BytesIO
from typing import Any

import numpy as np
import pandas as pd

from rulenmf_client._arrays import own_labels
from rulenmf_client._results import Result, Transformed

_RULE_FIELDS = ["name", "expression", "queries", "label", "quality", "support", "factor"]


def result(info: dict[str, Any], membership: dict[str, Any], npy: dict[str, bytes], labels: Any) -> Result:
    """`membership` is that array as JSON, which also names the rows and the factors."""
    index, factors = _row_index(membership, labels), membership["columns"]
    attributes = pd.Index(info["preparation"]["columns"], name="attribute")
    arrays = {name: np.load(BytesIO(content), allow_pickle=False) for name, content in npy.items()}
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
    )


def transformed(reply: dict[str, Any], labels: Any) -> Transformed:
    """`labels` are the caller's own for the rows, or None."""
    index, factors = _row_index(reply, labels), reply["columns"]
    return Transformed(
        F=pd.DataFrame(np.array(reply["values"], dtype=float), index, factors),
        membership=pd.DataFrame(np.array(reply["membership"], dtype=bool), index, factors),
        warnings=reply["warnings"],
    )


def _row_index(cells: dict[str, Any], labels: Any) -> pd.Index:
    """The caller's own labels, else the ids that the service found, else positions."""
    if labels is not None and own_labels(labels) is not None:
        return labels
    if cells["row_ids"] is not None:
        return pd.Index(cells["row_ids"], name="id")
    return pd.RangeIndex(len(cells["values"]))
