import io
import json
import zipfile
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import ANY

import anndata
import numpy as np
import openpyxl
import pandas as pd
import pytest

from tests.harness import (
    EXAMPLES,
    array,
    ended,
    eventually,
    ok,
    problem,
    run_job,
    slow_job,
    small_job,
    upload,
)

WINE = {"matrix": ("wine.csv", (EXAMPLES / "wine.csv").read_bytes())}
WINE_RULES = {"rules": ("wine.rules", (EXAMPLES / "wine.rules").read_bytes())}


def stored_rows(service):
    return [service.sql(f"SELECT count(*) FROM {table}") for table in ("jobs", "inputs", "datasets")]


def test_a_job_from_submit_to_arrays(http):
    body = small_job(name="first")
    body["matrix"]["row_ids"] = ids = [f"{row:03}" for row in range(30)]
    reply = http.post("/v1/jobs", json=body)
    job = ok(reply, 202)
    assert reply.headers["location"] == f"/v1/jobs/{job['id']}"
    job = ended(http, job)
    assert (job["status"], job["attempts"], job["error"], job["name"]) == ("succeeded", 1, None, "first")
    assert job["created_at"] <= job["started_at"] <= job["finished_at"]

    result = ok(http.get(f"/v1/jobs/{job['id']}/result"))
    X, F, G = np.array(body["matrix"]["values"]), array(http, job, "F"), array(http, job, "G")
    error = 100 * np.linalg.norm(X - F @ G.T) / np.linalg.norm(X)
    assert result["metrics"]["representation_error"] == pytest.approx(error)
    assert [rule["support"] for rule in result["rules"]] == [(X[:, 0] > 0.5).sum(), (X[:, 0] <= 0.5).sum()]
    assert result["solver"]["lambda"] > 0

    as_json = ok(http.get(f"/v1/jobs/{job['id']}/arrays/F"))
    assert (as_json["row_ids"], as_json["values"]) == (ids, F.tolist())
    as_csv = http.get(f"/v1/jobs/{job['id']}/arrays/G?format=csv").content
    frame = pd.read_csv(io.BytesIO(as_csv), index_col=0, float_precision="round_trip")
    assert (list(frame.index), frame.to_numpy().tolist()) == (list("abcd"), G.tolist())


def test_form_dataset_and_inline_give_the_same_factors(http):
    by_form = ended(
        http, ok(http.post("/v1/jobs", files=WINE | WINE_RULES, data={"k": 3, "solver": "dir"}), 202)
    )
    dataset = upload(http, EXAMPLES / "wine.csv")
    assert (dataset["n_rows"], dataset["text_columns"]) == (178, ["cultivar"])
    ruleset = ok(
        http.post("/v1/rulesets", files={"file": WINE_RULES["rules"]}, data={"dataset": dataset["id"]}), 201
    )
    rules = {"ruleset": ruleset["id"]}
    by_dataset, result = run_job(http, {"matrix": {"dataset": dataset["id"]}, "rules": rules, "k": 3})
    wine = pd.read_csv(EXAMPLES / "wine.csv", float_precision="round_trip")
    matrix = {"values": wine.to_numpy().tolist(), "columns": list(wine)}
    inline, _ = run_job(http, {"matrix": matrix, "rules": rules, "k": 3})

    assert result["preparation"]["columns"] == list(wine)[:-1]
    for job in (by_form, inline):
        np.testing.assert_allclose(array(http, job, "F"), array(http, by_dataset, "F"), atol=1e-6)


def test_form_fields_take_lists_and_json(http):
    fields = {
        "k": 2,
        "exclude": ["proline", "magnesium"],
        "scale": "max",
        "name": "12",
        "solver": '{"method": "exact", "margin": 0.3}',
        "rules": '{"mine": {"kind": "descriptive", "max_conditions": 2}}',
    }
    job = ended(http, ok(http.post("/v1/jobs", files=WINE, data=fields), 202))
    result = ok(http.get(f"/v1/jobs/{job['id']}/result"))
    assert (job["name"], result["solver"]["margin"], len(result["preparation"]["columns"])) == ("12", 0.3, 11)
    assert max(rule["expression"].count(" and ") for rule in result["rules"]) <= 1
    assert "Did you mean 'exclude'" in problem(
        http.post("/v1/jobs", files=WINE, data={"k": 2, "exlude": "a"}), 422
    )
    assert "-F matrix=@" in problem(http.post("/v1/jobs", data={"k": 2, "matrix": "wine.csv"}), 422)


def test_json_sent_as_curl_sends_it_with_nan_for_missing(http):
    body = small_job()
    body["matrix"]["values"][3][1], body["matrix"]["values"][4][2] = float("nan"), None
    headers = {"Content-Type": "application/x-www-form-urlencoded"}
    job = ended(http, ok(http.post("/v1/jobs", content=json.dumps(body), headers=headers), 202))
    assert ok(http.get(f"/v1/jobs/{job['id']}/result"))["metrics"]["missing_cells"] == 2


@pytest.mark.parametrize("method", ["plain", "ind", "comb", "exact", "sparse", "binary"])
def test_every_method(http, method):
    _, result = run_job(http, small_job(solver=method))
    assert result["solver"]["method"] == method
    assert result["metrics"]["evidence"] is not None
    assert result["metrics"]["plain_representation_error"] > 0


def test_own_target_cost_and_start(http):
    clusters = [row % 2 for row in range(30)]
    job, _ = run_job(http, small_job(rules=None, target=clusters))
    assert array(http, job, "target").argmax(axis=1).tolist() == clusters

    X, F, G, A = (
        np.array(small_job()["matrix"]["values"]),
        np.full((30, 2), 0.5),
        np.eye(4, 2) + 1,
        np.eye(2) * 9,
    )
    solver = {"method": "ind", "optimizer": "mu", "lambda": 2, "max_iter": 1}
    job, result = run_job(
        http, small_job(solver=solver, cost=A.tolist(), F_init=F.tolist(), G_init=G.tolist())
    )
    P = np.column_stack([X[:, 0] > 0.5, X[:, 0] <= 0.5]).astype(float)
    expected = F * (X @ G + 2 * P @ A.T) / (F @ G.T @ G + 2 * P @ P.T @ F)
    np.testing.assert_allclose(array(http, job, "F"), expected, rtol=1e-6)
    assert not result["metrics"]["converged"]
    assert any("max_iter" in warning for warning in result["warnings"])


def table(*rows, columns="ab"):
    return {"values": list(rows), "columns": list(columns)}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"matrix": table([1, 2], [3, -4])}, ["negative", "'b'"]),
        ({"matrix": table([1, 2], [float("inf"), 4])}, ["infinit", "'a'"]),
        ({"matrix": table([1, 2], [3])}, ["row"]),
        ({"matrix": table([1, 2], [3, 4], columns="aa")}, ["'a'"]),
        ({"matrix": table([0, 0], [0, 0])}, ["zero"]),
        ({"matrix": table([1, 2], [3, 1e200])}, ["1e+200", "'b'", "scale"]),
        ({"matrix": {"values": 3}}, ["matrix.values"]),
        ({"matrix": {"dataset": "7"}}, ["matrix.dataset"]),
        ({"rules": ["a > 0.5", "bb > 0"]}, ["'bb'", "Did you mean 'b'"]),
        ({"rules": ["a > 0.5", "a > > 1"]}, ["Rule 2", "5"]),
        ({"rules": [{"expresion": "a > 1"}]}, ["no field 'rules[0].expresion'"]),
        ({"rules": {"mine": {"kind": "deep"}}}, ["rules.mine.kind", "descriptive"]),
        ({"k": 3}, ["3", "2", "rules"]),
        ({"k": 0}, ["'k'", "greater than or equal to 1"]),
        ({"solver": {"lambda": float("nan")}}, ["solver.lambda", "finite"]),
        ({"solver": "fast"}, ["solver", "'dir'"]),
        ({"colour": 1}, ["no field 'colour'"]),
    ],
)
def test_bad_input_is_refused_with_cause_and_place_and_stores_nothing(service, http, changes, words):
    before = stored_rows(service)
    detail = problem(http.post("/v1/jobs", content=json.dumps(small_job(**changes))), 422)
    assert all(word.lower() in detail.lower() for word in words), detail
    assert stored_rows(service) == before


@pytest.mark.parametrize(
    ("method", "path", "request_", "expected"),
    [
        ("POST", "/v1/jobs", {"json": small_job(solver={"seed": -1})}, (422, "invalid_value", "solver.seed")),
        ("POST", "/v1/jobs", {"json": small_job(colour=1)}, (422, "unknown_field", "colour")),
        ("POST", "/v1/jobs", {"files": WINE, "data": {"k": 2, "hue": 1}}, (422, "unknown_field", "hue")),
        ("POST", "/v1/jobs", {"content": b"{"}, (422, "invalid_json", None)),
        ("POST", "/v1/datasets", {"files": WINE}, (422, "missing_field", "file")),
        ("POST", "/v1/datasets", {"json": {}}, (422, "missing_field", "path")),
        ("POST", "/v1/rulesets", {"json": {}}, (415, "unsupported_media_type", None)),
        ("GET", "/v1/jobs?limit=0", {}, (422, "invalid_value", "limit")),
        ("GET", "/v1/jobs/7", {}, (404, "not_found", None)),
        ("GET", "/v1/keys", {}, (403, "forbidden", None)),
        ("GET", "/v1/jobs", {"headers": {"Authorization": "none"}}, (401, "unauthenticated", None)),
    ],
)
def test_a_problem_has_a_code_and_names_its_field(http, method, path, request_, expected):
    document = http.request(method, path, **request_).json()
    assert (document["status"], document["code"], document["field"]) == expected
    declared = ok(http.get("/openapi.json"))["components"]["schemas"]["Problem"]
    assert document.keys() == declared["properties"].keys()


def test_twenty_submits_under_one_idempotency_key_make_one_job(service, http):
    def submit(body):
        return http.post("/v1/jobs", json=body, headers={"Idempotency-Key": "once"})

    with ThreadPoolExecutor(20) as threads:
        jobs = [ok(reply, 202) for reply in threads.map(submit, [small_job()] * 20)]
    assert len({job["id"] for job in jobs}) == len(ok(http.get("/v1/jobs"))["items"]) == 1
    assert service.sql("SELECT count(*) FROM datasets WHERE owner = %s", jobs[0]["owner"]) == [(1,)]
    assert ok(submit(dict(reversed(small_job().items()))), 202)["id"] == jobs[0]["id"]
    assert "Idempotency-Key" in problem(submit(small_job(k=1)), 422)
    with service.new_user() as other:
        theirs = ok(other.post("/v1/jobs", json=small_job(), headers={"Idempotency-Key": "once"}), 202)
    assert theirs["id"] != jobs[0]["id"]


def test_a_form_is_known_again_by_its_content(http):
    def submit(files):
        return http.post("/v1/jobs", files=files, data={"k": 2}, headers={"Idempotency-Key": "form"})

    assert ok(submit(WINE), 202)["id"] == ok(submit(WINE), 202)["id"]
    problem(submit({"matrix": ("wine.csv", WINE["matrix"][1].replace(b"14.23", b"14.24"))}), 422)


def said_of(service, job):
    return [line["message"] for line in service.logs() if line.get("job_id") == job["id"]]


@pytest.mark.parametrize("how", ["cancel", "delete"])
def test_a_running_job_shows_progress_and_stops_when_told(service, http, how):
    job = ok(http.post("/v1/jobs", json=slow_job()), 202)
    path = f"/v1/jobs/{job['id']}"
    eventually(lambda: (ok(http.get(path))["progress"] or {}).get("iteration"))
    assert ok(http.get(path, params={"wait": 0.1}))["status"] == "running"
    assert "running" in problem(http.get(f"{path}/result"), 409)
    if how == "cancel":
        assert ok(http.post(f"{path}/cancel"))["status"] == "cancelled"
        assert "cancelled" in problem(http.get(f"{path}/result"), 409)
    else:
        assert http.delete(path).status_code == 204
        problem(http.get(path), 404)
    eventually(lambda: "job stopped" in said_of(service, job))


def test_cancelling_an_ended_job_changes_nothing(http):
    job, _ = run_job(http, small_job())
    assert ok(http.post(f"/v1/jobs/{job['id']}/cancel")) == job


def test_lists_page_newest_first(http):
    made = [run_job(http, small_job())[0]["id"] for _ in range(3)]
    first = ok(http.get("/v1/jobs", params={"limit": 2}))
    last = ok(http.get("/v1/jobs", params={"limit": 2, "cursor": first["next"]}))
    assert [job["id"] for job in first["items"] + last["items"]] == made[::-1]
    assert last["next"] is None
    assert ok(http.get("/v1/jobs", params={"status": "failed"}))["items"] == []


def test_deleting_a_dataset_or_rule_set_breaks_no_job_and_frees_its_space_with_the_last(service, http):
    dataset = upload(http, EXAMPLES / "wine.csv")
    assert ok(http.get(f"/v1/datasets/{dataset['id']}")) == dataset
    ruleset = ok(
        http.post("/v1/rulesets", files={"file": WINE_RULES["rules"]}, data={"dataset": dataset["id"]}), 201
    )
    assert ok(http.get(f"/v1/rulesets/{ruleset['id']}")) == ruleset
    body = {"matrix": {"dataset": dataset["id"]}, "rules": {"ruleset": ruleset["id"]}, "k": 3}
    job = ok(http.post("/v1/jobs", json=body), 202)
    ((blobs,),) = service.sql(
        "SELECT array_agg(blob_id) FROM dataset_blobs WHERE dataset_id = %s", dataset["id"]
    )
    for kind, thing in (("datasets", dataset), ("rulesets", ruleset)):
        assert [each["id"] for each in ok(http.get(f"/v1/{kind}"))["items"]] == [thing["id"]]
        assert http.delete(f"/v1/{kind}/{thing['id']}").status_code == 204
        assert ok(http.get(f"/v1/{kind}"))["items"] == []
    problem(http.post("/v1/jobs", json=body), 404)
    assert ended(http, job)["status"] == "succeeded"
    assert array(http, job, "F").shape == (178, 3)

    assert http.delete(f"/v1/jobs/{job['id']}").status_code == 204
    assert not service.sql("SELECT 1 FROM blobs WHERE id = ANY(%s) OR job_id = %s", blobs, job["id"])


def test_mined_rules_can_be_downloaded_and_sent_again(http):
    mined = ended(http, ok(http.post("/v1/jobs", files=WINE, data={"k": 3, "solver": "dir"}), 202))
    rules = http.get(f"/v1/jobs/{mined['id']}/rules").content
    again = ended(http, ok(http.post("/v1/jobs", files=WINE | {"rules": rules}, data={"k": 3}), 202))
    np.testing.assert_array_equal(array(http, again, "target"), array(http, mined, "target"))


def test_transform_and_download(http):
    job = ended(http, ok(http.post("/v1/jobs", files=WINE | WINE_RULES, data={"k": 3}), 202))
    path, F = f"/v1/jobs/{job['id']}", array(http, job, "F")
    wine = pd.read_csv(EXAMPLES / "wine.csv").iloc[:5, ::-1]
    matrix = {"values": wine.to_numpy().tolist(), "columns": list(wine)}
    np.testing.assert_allclose(
        ok(http.post(f"{path}/transform", json={"matrix": matrix}))["values"], F[:5], atol=0.02
    )
    np.testing.assert_allclose(ok(http.post(f"{path}/transform", files=WINE))["values"], F, atol=0.02)
    assert "alcohol" in problem(http.post(f"{path}/transform", json={"matrix": table([1, 2])}), 422)

    archive = zipfile.ZipFile(io.BytesIO(http.get(f"{path}/download").content))
    assert json.loads(archive.read("result.json")) == ok(http.get(f"{path}/result"))
    assert archive.read("F.csv") == http.get(f"{path}/arrays/F?format=csv").content


def test_downloads_open_in_other_tools(http, tmp_path):
    job, result = run_job(http, small_job())
    F, G = array(http, job, "F"), array(http, job, "G")
    parts = F * G.sum(axis=0)
    np.testing.assert_allclose(array(http, job, "shares"), parts / parts.sum(axis=1, keepdims=True))

    def download(format):
        reply = http.get(f"/v1/jobs/{job['id']}/download", params={"format": format})
        file = tmp_path / reply.headers["content-disposition"].split('"')[1]
        assert file.suffix == f".{format}"
        file.write_bytes(reply.content)
        return file

    np.testing.assert_array_equal(anndata.read_h5ad(download("h5ad")).obsm["X_rulenmf"], F)
    assert {"F", "G"} <= {name.split()[0] for name in openpyxl.load_workbook(download("xlsx")).sheetnames}
    sets = [line.split("\t")[2:] for line in download("gmt").read_text().splitlines()]
    assert sets == [[marker["name"] for marker in factor["markers"]] for factor in result["factors"]]
    assert "'zip'" in problem(http.get(f"/v1/jobs/{job['id']}/download?format=doc"), 422)


@pytest.mark.parametrize("k", [{}, {"k": "auto"}], ids=["absent", "auto"])
def test_a_bare_table_gets_the_method_auto_and_a_chosen_k(http, k):
    job = ended(http, ok(http.post("/v1/jobs", files=WINE, data=k), 202))
    assert (job["status"], job["k"], job["solver"]["method"]) == ("succeeded", "auto", "auto"), job
    assert job | {"table": ANY} in ok(http.get("/v1/jobs"))["items"]
    assert array(http, job, "shares").shape == (178, ok(http.get(f"/v1/jobs/{job['id']}/result"))["k"])


def test_rules_from_a_file_or_a_rule_set_ask_for_dir(http):
    dataset = upload(http, EXAMPLES / "wine.csv")["id"]
    ruleset = ok(http.post("/v1/rulesets", files={"file": b"hue > 1"}, data={"dataset": dataset}), 201)["id"]
    by_set = {"json": {"matrix": {"dataset": dataset}, "rules": {"ruleset": ruleset}, "k": 1}}
    for request in (by_set, {"files": WINE | WINE_RULES, "data": {"k": 3}}):
        assert ok(http.post("/v1/jobs", **request), 202)["solver"]["method"] == "dir"


def test_a_damaged_array_is_reported_not_served(service, http):
    job, _ = run_job(http, small_job())
    blob = "SELECT id FROM blobs WHERE job_id = %s AND name = 'F.npy'"
    flip = "set_byte(data, 9, 255 - get_byte(data, 9))"
    service.sql(f"UPDATE chunks SET data = {flip} WHERE position = 1 AND blob_id = ({blob})", job["id"])
    assert "checksum" in problem(http.get(f"/v1/jobs/{job['id']}/arrays/F"), 500)
