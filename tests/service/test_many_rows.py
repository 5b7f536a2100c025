"""Downloads of a result that is longer than one batch of a reply, and one chunk of a blob."""

import io
from dataclasses import replace
from uuid import uuid4
from zipfile import ZipFile

import anndata
import numpy as np
import pandas as pd
import pytest

from rulenmf.options import Task
from rulenmf.pipeline.analysis import analyse
from rulenmf.pipeline.problem import build_problem
from rulenmf.tables import as_table
from rulenmf_client import Client, InputError
from rulenmf_store import results, transitions
from tests.client.proxy import BreakOff, Proxy
from tests.harness import Parts, array, ok, problem, small_job

ROWS = 300_000
F = np.random.default_rng(0).random((ROWS, 2))
IDS = [f"cell-{at}" for at in range(ROWS)]


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with Parts(tmp_path_factory.mktemp("tall"), workers=0) as lab:
        yield lab


@pytest.fixture(scope="module")
def http(lab):
    with lab.http() as http:
        yield http


def finished(lab, http, ids=IDS, n_rows=ROWS):
    job = ok(http.post("/v1/jobs", json=small_job()), 202)
    small = analyse(build_problem(Task(k=2, rules=["x0 > 0.5", "x0 <= 0.5"]), as_table(F[:30])))
    arrays = {"F": F, "membership": F > 0.5, "target": np.asfortranarray(F > 0.3), "shares": F / 2}
    result = small.result.model_copy(update={"n_rows": n_rows})
    with lab.database.transaction() as session:
        tall = replace(small, result=result, arrays=small.arrays | arrays, row_ids=ids)
        results.save(session, transitions.claim(session, uuid4(), 60), tall, None)
    return job


@pytest.fixture(scope="module")
def job(lab, http):
    return finished(lab, http)


def get(http, job, path, **params):
    return http.get(f"/v1/jobs/{job['id']}/{path}", params=params)


def table(content):
    return pd.read_csv(io.BytesIO(content), index_col=0, float_precision="round_trip")


def test_whole_arrays_are_streamed(http, job):
    assert np.array_equal(array(http, job, "F"), F)
    reply = get(http, job, "arrays/F", format="csv")
    assert reply.headers["transfer-encoding"] == "chunked"
    assert np.array_equal(frame := table(reply.content), F)
    assert list(frame.index) == IDS
    assert ok(get(http, job, "arrays/F")) == {"columns": list(frame), "row_ids": IDS, "values": F.tolist()}


@pytest.mark.parametrize(
    ("start", "stop"), [(0, 3), (262_100, 262_200), (ROWS - 2, 10**30), (ROWS + 5, ROWS + 9), (7, 7)]
)
@pytest.mark.parametrize(("name", "whole"), [("F", F), ("target", F > 0.3)])
def test_a_range_of_rows(http, job, name, whole, start, stop):
    rows, expected = {"start": start, "stop": stop}, whole[start:stop]
    npy = np.load(io.BytesIO(get(http, job, f"arrays/{name}", format="npy", **rows).content))
    np.testing.assert_array_equal(npy, expected, strict=True)
    cells = ok(get(http, job, f"arrays/{name}", **rows))
    assert (cells["row_ids"], cells["values"]) == (IDS[start:stop], expected.tolist())
    frame = table(get(http, job, f"arrays/{name}", format="csv", **rows).content)
    assert (list(frame.index), frame.to_numpy().tolist()) == (IDS[start:stop], expected.tolist())
    assert ok(get(http, job, "row_ids", **rows)) == {"row_ids": IDS[start:stop]}


def test_a_range_keeps_the_positions_of_rows_without_ids_and_the_names_of_columns(lab, http):
    job = finished(lab, http, ids=None)
    assert list(table(get(http, job, "arrays/F", format="csv", start=5, stop=8).content).index) == [5, 6, 7]
    assert ok(get(http, job, "row_ids")) == {"row_ids": None}
    assert ok(get(http, job, "arrays/G", start=1))["row_ids"] == ["x1"]
    assert "lies before start" in problem(get(http, job, "arrays/F", start=5, stop=4), 422)
    assert "start" in problem(get(http, job, "arrays/F", start=-1), 422)


@pytest.mark.parametrize("position", [0, 2])
def test_damage_outside_a_range_is_still_found_and_spoils_only_what_reads_that_array(lab, http, position):
    job = finished(lab, http, n_rows=2**20)
    lab.sql(
        "UPDATE chunks SET data = set_byte(data, 20, get_byte(data, 20) # 1) WHERE position = %s "
        "AND blob_id IN (SELECT id FROM blobs WHERE job_id = %s AND name = 'F.npy')",
        position,
        job["id"],
    )
    assert "wrong checksum" in problem(get(http, job, "arrays/F", stop=3), 500)
    assert get(http, job, "download", format="gmt").status_code == 200
    assert "too large for a workbook" in problem(get(http, job, "download", format="xlsx"), 422)


def test_the_clients_result(lab, job):
    with Client(lab.url, lab.admin_key) as client:
        result = client.job(job["id"]).result()
    assert list(result.F.index) == IDS
    for frame, expected in ((result.F, F), (result.membership, F > 0.5), (result.target, F > 0.3)):
        np.testing.assert_array_equal(frame.to_numpy(), expected, strict=True)
    result.F.iloc[0, 0] = -1  # the frames are the caller's to change
    assert result.F.iloc[0, 0] == -1


def test_a_download_that_breaks_off_is_fetched_again(lab, job, tmp_path):
    with Proxy(lab.url, None, BreakOff()) as proxy, Client(proxy.url, lab.admin_key) as client:
        handle = client.job(job["id"])
        handle.download_to(tmp_path / "result.zip")
        assert len(proxy.seen) == 3
        handle.download_to(tmp_path / "result.h5ad", "h5ad")
        with pytest.raises(InputError, match="format"):
            handle.download_to(tmp_path / "result.h5ad", "docx")
    assert sorted(file.name for file in tmp_path.iterdir()) == ["result.h5ad", "result.zip"]
    with ZipFile(tmp_path / "result.zip") as archive:
        assert np.array_equal(table(archive.read("shares.csv")), F / 2)
    adata = anndata.read_h5ad(tmp_path / "result.h5ad")
    assert np.array_equal(adata.obsm["X_rulenmf"], F)
    assert list(adata.obs_names) == IDS
