import numpy as np
import pytest

from tests.harness import EXAMPLES, ended, ok, problem, slow_job, small_job


def test_a_study_runs_ordinary_jobs_on_one_input_and_sums_them_up(service, http):
    reply = http.post("/v1/studies", json=small_job(grid={"method": ["ind", "dir"], "seed": [0, 1]}))
    study = ended(http, ok(reply, 202), "studies")
    assert reply.headers["location"] == f"/v1/studies/{study['id']}"
    assert (study["status"], study["counts"]["succeeded"]) == ("succeeded", 4)
    assert service.sql("SELECT count(*) FROM datasets WHERE owner = %s", study["owner"]) == [(1,)]
    assert [row["method"] for row in study["summary"]["rows"]] == ["ind", "dir"]
    for row in study["summary"]["rows"]:
        errors = [
            ok(http.get(f"/v1/jobs/{job}/result"))["metrics"]["representation_error"] for job in row["jobs"]
        ]
        assert row["representation_error"] == pytest.approx(
            {"mean": np.mean(errors), "sd": np.std(errors, ddof=1)}
        )
    assert ok(http.get(f"/v1/studies/{study['id']}")) == study
    assert len(ok(http.get("/v1/jobs", params={"study_id": study["id"]}))["items"]) == 4

    assert "study" in problem(http.delete(f"/v1/jobs/{study['jobs'][0]}"), 409)
    assert http.delete(f"/v1/studies/{study['id']}").status_code == 204
    assert ok(http.get("/v1/jobs"))["items"] == ok(http.get("/v1/studies"))["items"] == []


def test_a_form_with_k_only_in_the_grid_suggests_a_k(http):
    files = {"matrix": (EXAMPLES / "wine.csv").read_bytes()}
    study = ok(http.post("/v1/studies", files=files, data={"grid": '{"k": [1, 2]}', "solver": "plain"}), 202)
    assert ended(http, study, "studies")["summary"]["suggested_k"] in (1, 2)
    assert ok(http.post("/v1/studies/dry-run", files=files))["k"] == "auto"


def test_a_lost_member_does_not_sink_the_study(service, http):
    pool = service.process("worker").children()
    for child in pool:
        child.suspend()
    try:
        study = ok(http.post("/v1/studies", json=small_job(grid={"method": ["ind", "dir"]})), 202)
        http.post(f"/v1/jobs/{study['jobs'][0]}/cancel")
    finally:
        for child in pool:
            child.resume()
    study = ended(http, study, "studies")
    assert study["status"] == "succeeded"
    assert [(row["succeeded"], row["failed"]) for row in study["summary"]["rows"]] == [(0, 1), (1, 0)]


def test_cancel_reaches_every_member(http):
    study = ok(http.post("/v1/studies", json=slow_job() | {"grid": {"seed": list(range(6))}}), 202)
    study = ok(http.post(f"/v1/studies/{study['id']}/cancel"))
    assert (study["status"], study["counts"]["cancelled"]) == ("cancelled", 6)


def test_one_bad_setting_refuses_the_whole_grid(http):
    assert "3" in problem(http.post("/v1/studies", json=small_job(grid={"k": [2, 3]})), 422)
    assert ok(http.get("/v1/jobs"))["items"] == []


def test_labels_are_predicted_but_never_read_by_rules(http):
    body = small_job(grid={"method": ["plain", "dir"]}, predict=["sick"], folds=2)
    body["matrix"]["columns"].append("sick")
    for row in body["matrix"]["values"]:
        row.append(int(row[0] > 0.5))
    study = ended(http, ok(http.post("/v1/studies", json=body), 202), "studies")
    assert study["summary"]["rows"][1]["prediction"]["labels"][0]["auprc"] > 0.8
    assert "sick" in problem(http.post("/v1/studies", json=body | {"rules": ["sick == 1", "a > 0"]}), 422)
