"""Installed alone, the client has neither pyarrow nor SciPy."""

import subprocess
import sys
from datetime import date
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from rulenmf.options import ReadOptions
from rulenmf.tables import Source, read_table
from rulenmf_client import _arrays
from rulenmf_client._forms import Form

FRAME = pd.DataFrame(
    {
        "exact": [0.1, 1e-300, 1 / 3],
        "n": pd.array([1, None, 3], "Int64"),
        "flag": [True, False, True],
        "maybe": pd.array([True, None, False], "boolean"),
        "money": [Decimal("1.5"), None, Decimal(2)],
        "country": ["NA", None, "é, 遺"],
        "遺伝子 à": [1, 2, 3],
        "site": pd.Categorical(["007", "007", None]),
        "stage": pd.Categorical([1, 2, 2]),
        "seen": pd.to_datetime(["2020-01-01", None, "2020-01-03"]),
        "born": [date(1990, 1, 2), None, date(1991, 3, 4)],
        "bins": pd.cut([1, np.nan, 3], [0, 2, 4]),
        "gaps": pd.arrays.SparseArray([np.nan, 2.0, np.nan]),
    }
)
FRAMES = {
    "default": FRAME,
    "ids": FRAME.set_axis(pd.Index(["007", "1e3", "x"], name="sample")),
    "unnamed": FRAME.set_axis(["a", "b", "c"]),
    "filtered": FRAME.set_axis([9, 4, 7]),
    "repeats": FRAME.set_axis(["a", "a", "c"]),
    "dates": FRAME.set_axis(pd.date_range("2020-01-01", periods=3)),
    "levels": FRAME.set_axis(pd.MultiIndex.from_arrays([[1, 1, 2], list("xyx")], names=["person", "visit"])),
    "id column": FRAME.set_axis([9, 4, 7]).assign(id=list("pqr"))[["id", "exact"]],
    "numbered": pd.DataFrame([[1, 2.5], [3, 4]]),
    "wide": pd.DataFrame(np.eye(3, 1500)).add_prefix("gene_").assign(site=list("xyz")),
}


def as_the_service_reads(frame):
    with Form() as form:
        _arrays.add_frame(form, "matrix", frame, "table")
        ((_, (name, file)),) = form.parts
        table = read_table([Source(name, file)], ReadOptions())
    columns = {name: repr(table.column(name).tolist()) for name in table.columns}
    return table.read_as["format"], (columns, list(columns), list(table.text), table.row_ids)


@pytest.mark.parametrize("name", FRAMES)
def test_a_frame_arrives_as_it_does_with_pyarrow(name, monkeypatch):
    _, by_parquet = as_the_service_reads(FRAMES[name])
    monkeypatch.setattr(_arrays, "find_spec", lambda _: None)
    assert as_the_service_reads(FRAMES[name]) == ("npy", by_parquet)


def test_a_job_needs_only_httpx_numpy_and_pandas(service, key):
    code = f"""
import sys
sys.modules.update(dict.fromkeys(["pyarrow", "scipy", "anndata", "pydantic", "numba", "rulenmf"]))
import numpy as np, pandas as pd
from rulenmf_client import Client

frame = pd.DataFrame(np.random.default_rng(0).random((30, 2)), [f"s{{at}}" for at in range(30)], ["a", "b"])
sheet = pd.DataFrame({{"age": range(30)}}, frame.index)[::-1]
client = Client({service.url!r}, {key!r})
ways = (frame, dict(rules=["age < 2"], rule_tables=sheet)), (frame.values, dict(rules=np.eye(30)[:, 3:4]))
for data, options in ways:
    print(*client.submit(data, k=1, **options).result().target.query("factor_0").index)
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "s0 s1\n3\n"
