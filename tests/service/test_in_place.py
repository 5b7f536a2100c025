"""Datasets that name a file on the server: over HTTP, in the pages, and from the client and the command."""

import json
import os
import subprocess
from uuid import uuid4

import anndata
import httpx
import numpy as np
import pandas as pd
import pytest

from rulenmf_cli.processes import rulenmf_command
from rulenmf_client import Client
from tests.harness import Parts, array, ended, eventually, ok, problem, run_job, slow_job, upload
from tests.pages.reading import read
from tests.tables.in_place_files import N_ROWS, cells, counts, saved

PLAIN = {"k": 2, "solver": {"method": "plain"}}


@pytest.fixture(scope="module")
def top(tmp_path_factory):
    return tmp_path_factory.mktemp("roots").resolve()


@pytest.fixture(scope="module")
def service(tmp_path_factory, top):
    settings = {"data_roots": f"{top}/data:alice={top}/data/alice", "max_stored_bytes": 10**6}
    with Parts(tmp_path_factory.mktemp("in place"), concurrency=1, **settings) as served:
        yield served


@pytest.fixture
def folder(top):
    (made := top / "data" / uuid4().hex).mkdir(parents=True)
    return made


def parquet(folder, values=None):
    frame = pd.DataFrame(counts() if values is None else values)
    frame.add_prefix("x").to_parquet(path := folder / "t.parquet")
    return path


def register(http, path, **fields):
    return ok(http.post("/v1/datasets", json={"path": str(path), **fields}), 201)


def on(dataset, **fields):
    return {"matrix": {"dataset": dataset["id"]}, **PLAIN, **fields}


@pytest.mark.parametrize("kind", ["h5ad", "zarr3"])
def test_a_path_gives_what_an_upload_gives_and_its_result_outlives_the_file(http, folder, kind):
    path = saved(cells(), folder, kind)
    dataset = register(http, path, layer="spliced")
    sent = upload(http, path if kind == "h5ad" else saved(cells(), folder.parent, "zip"), layer="spliced")
    assert (dataset["path"], sent["path"], dataset["name"]) == (str(path), None, "cells")
    for each in (sent, dataset):
        each["read_as"].pop("source", None)  # only an upload is hashed whole
        each["warnings"] = [warning.partition(": ")[2] for warning in each["warnings"]]  # less the file
    assert {name for name in sent if sent[name] != dataset[name]} <= {"id", "created_at", "path", "name"}
    guided = {"rules": ["cell_type == 'B'", "depth > 0 and SYM1 > 0"], "solver": {"method": "dir"}}
    job, twin = (run_job(http, on(each, **guided))[0] for each in (dataset, sent))
    path.rename(folder / "gone")
    np.testing.assert_array_equal(array(http, job, "F"), array(http, twin, "F"))
    for route in (f"/v1/jobs/{job['id']}/report", f"/v1/datasets/{dataset['id']}"):
        assert http.get(route).status_code == 200
    assert "moved or deleted" in problem(http.post("/v1/jobs", json=on(dataset)), 422)


def test_the_matrix_is_not_copied_and_not_counted(http, folder):
    dataset = register(http, parquet(folder, counts(shape=(5000, 100))))  # four times the quota
    assert dataset["n_rows"] == 5000
    assert ok(http.get("/v1/usage"))["items"][0]["stored_bytes"] < 10_000


def test_forms_keys_and_refusals(http, folder, top):
    fields, key = (
        {"path": str(parquet(folder)), "name": "mine", "text_columns": "x1"},
        {"Idempotency-Key": "a"},
    )
    first, again = (ok(http.post("/v1/datasets", data=fields, headers=key), 201) for _ in range(2))
    assert (first["name"], first["text_columns"], first["id"]) == ("mine", ["x1"], again["id"])
    (folder / "t.csv").write_text("a,b\n1,2\n")
    for request, code in [
        ({"data": fields, "files": {"file": b"a\n1\n"}}, "invalid_input"),
        ({"json": {"path": str(parquet(top))}}, "path_not_allowed"),
        ({"json": {"path": f"{folder}/t.csv"}}, "unknown_format"),
        ({"json": {"path": f"{folder}/absent"}}, "unreadable_file"),
        ({"json": {"path": f"{folder}/\0"}}, "invalid_value"),
    ]:
        reply = ok(http.post("/v1/datasets", **request), 422)
        assert (reply["code"], reply["field"]) == (code, "path")
    inline = {"matrix": {"path": f"{folder}/../../t.parquet"}, **PLAIN}
    assert ok(http.post("/v1/jobs", json=inline), 422)["code"] == "path_not_allowed"
    assert [each["path"] for each in ok(http.get("/v1/datasets"))["items"]] == [fields["path"]]


def test_a_private_file_reaches_others_only_through_a_shared_dataset(service, http, top):
    (top / "data" / "alice").mkdir(parents=True)
    path = parquet(top / "data" / "alice")
    assert ok(http.post("/v1/datasets", json={"path": str(path)}), 422)["code"] == "path_not_allowed"
    with service.http(service.new_key("alice")["key"]) as alice:
        dataset = register(alice, path)
        problem(http.post("/v1/jobs", json=on(dataset)), 404)
        ok(alice.patch(f"/v1/datasets/{dataset['id']}", json={"shared": True}))
        run_job(http, on(dataset))


def test_rule_sets_studies_dry_runs_and_transform(http, folder):
    dataset = register(http, parquet(folder))
    fields = {"files": {"file": b"x0 > 0\nx0 <= 0\n"}, "data": {"dataset": dataset["id"]}}
    ruleset = ok(http.post("/v1/rulesets", **fields), 201)
    assert ruleset["rules"][0]["support"] == np.count_nonzero(counts()[:, 0])
    assert ok(http.post("/v1/jobs/dry-run", json=on(dataset)))["n_rows"] == N_ROWS
    body = on(dataset, rules={"ruleset": ruleset["id"]}, grid={"method": ["dir", "plain"]})
    study = ended(http, ok(http.post("/v1/studies", json=body), 202), "studies")
    assert study["counts"]["succeeded"] == 2
    values = {"values": counts().tolist()}
    placed = [
        ok(http.post(f"/v1/jobs/{study['jobs'][1]}/transform", json={"matrix": matrix}))["values"]
        for matrix in ({"dataset": dataset["id"]}, values)
    ]
    assert placed[0] == placed[1]


def test_a_small_file_of_genes_by_samples_is_turned(http, folder):
    names = [f"s{at}" for at in range(9)]
    frame = pd.DataFrame(counts() + 1, [f"g{at}" for at in range(N_ROWS)], names)
    frame.to_parquet(path := folder / "genes.parquet")
    assert array(http, run_job(http, on(register(http, path, transpose=True)))[0], "F").shape == (9, 2)
    sheet = "sample,age\n" + "".join(f"{name},{at}\n" for at, name in enumerate(names))
    files = {"rule_tables": ("sheet.csv", sheet), "rules": ("r.rules", "age > 3\nage <= 3\n")}
    fields = {"matrix": json.dumps({"path": str(path)}), "k": 2}
    assert ok(http.post("/v1/jobs/dry-run", data=fields, files=files))["n_rows"] == 9


def test_a_file_that_changes_before_or_during_its_job_fails_the_job(http, folder):
    slow = slow_job(30_000)
    dataset = register(http, path := parquet(folder, slow["matrix"]))
    blocker = ok(http.post("/v1/jobs", json=slow_job()), 202)
    running, waiting = (
        ok(http.post("/v1/jobs", json=slow | {"matrix": {"dataset": dataset["id"]}}), 202) for _ in range(2)
    )
    http.post(f"/v1/jobs/{blocker['id']}/cancel")
    eventually(lambda: (ok(http.get(f"/v1/jobs/{running['id']}"))["progress"] or {}).get("iteration"))
    os.utime(path, (1, 1))
    for job in (ended(http, running), ended(http, waiting)):
        assert (job["status"], job["attempts"]) == ("failed", 1)
        assert "has changed since it was registered" in job["error"]
    run_job(http, on(register(http, path)))


def test_the_pages(service, http, folder):
    headers = {"Origin": service.url, "Accept": "text/html"}
    with httpx.Client(base_url=service.url, headers=headers, follow_redirects=True, trust_env=False) as pages:
        pages.post("/sign-in", data={"key": http.headers["Authorization"].removeprefix("Bearer ")})
        assert read(pages.get("/new")).find("input", name="path")
        assert "not one that you may use" in read(pages.post("/tables", data={"path": "../x"}), 422).text
        shown = pages.post("/tables", data={"path": str(path := parquet(folder))})
        assert f"Read in place {path}" in read(shown).text
        form = {"source": "text", "rules_text": "x0 > 0\nx0 <= 0", "k": "2"}
        job = pages.post(f"/tables/{shown.url.params['table']}/job", data=form).url.path
        assert ended(http, {"id": job.rpartition("/")[2]})["status"] == "succeeded"
        assert "x0 > 0" in read(pages.get(f"{job}/again")).text


def test_the_client_and_the_command(service, folder, monkeypatch):
    path, key = saved(anndata.AnnData(counts() + 1), folder), service.new_key()["key"]
    monkeypatch.chdir(folder)
    with Client(service.url, key) as client:
        dataset = client.register(path.name, name="atlas")
        assert (dataset.info["path"], dataset.info["name"]) == (str(path), "atlas")
        expected = client.submit(dataset, **PLAIN).result().F

    def command(*arguments):
        environment = os.environ | {"RULENMF_URL": service.url, "RULENMF_API_KEY": key}
        done = subprocess.run(rulenmf_command(*arguments), env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    assert f"{N_ROWS} rows and 9 columns" in command("register", str(parquet(folder)))
    job = command("run", path.name, "--in-place", "--detach", "-k", "2", "--method", "plain", "--layer", "X")
    with Client(service.url, key) as client:
        pd.testing.assert_frame_equal(client.job(job.strip()).result().F, expected)
    assert service.sql("SELECT listed FROM datasets WHERE path = %s ORDER BY 1", str(path)) == [
        (False,),
        (True,),
    ]


def test_a_root_that_is_taken_away_fails_the_jobs_that_wait(service, http, folder, top):
    dataset = register(http, parquet(folder))
    blocker, job = (ok(http.post("/v1/jobs", json=body), 202) for body in (slow_job(), on(dataset)))
    (worker,) = service.workers
    worker.stop()
    worker.environment = worker.environment | {"RULENMF_DATA_ROOTS": f"{top}/other"}
    worker.start()
    http.post(f"/v1/jobs/{blocker['id']}/cancel")
    assert "no longer in a folder" in ended(http, job)["error"]
