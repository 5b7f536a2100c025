import subprocess
import sys

from tests.harness import EXAMPLES, ended, ok, run_job, small_job, upload

CHECKS = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"


def test_schemathesis_finds_no_server_error_and_no_reply_that_breaks_the_schema(service, tmp_path):
    key = service.new_key("admin")
    with service.http(key["key"]) as http:
        dataset = upload(http, EXAMPLES / "wine.csv")
        real = {
            "job_id": run_job(http, small_job())[0],
            "study_id": ended(
                http, ok(http.post("/v1/studies", json=small_job(grid={"k": [1, 2]})), 202), "studies"
            ),
            "dataset_id": dataset,
            "ruleset_id": ok(
                http.post("/v1/rulesets", files={"file": b"hue > 1"}, data={"dataset": dataset["id"]}), 201
            ),
        }
    # With made-up ids it would see nothing but 404s. The access tests cover deleting, which would end these.
    parameters = "".join(f'{name} = "{thing["id"]}"\n' for name, thing in real.items())
    (tmp_path / "schemathesis.toml").write_text(f"[parameters]\nwait = 0\n{parameters}")
    options = {
        "header": f"Authorization: Bearer {key['key']}",
        "checks": CHECKS,
        "phases": "fuzzing",
        "max-examples": 12,
        "seed": 0,
        "exclude-method": "DELETE",
        "suppress-health-check": "all",
    }
    command = [sys.executable, "-m", "schemathesis.cli", "run", f"{service.url}/openapi.json"]
    run = subprocess.run(
        [*command, *(f"--{k}={v}" for k, v in options.items())], cwd=tmp_path, capture_output=True, text=True
    )
    # What it shared would show in other tests' lists, and what it queued would delay them.
    for table in ("inputs", "rulesets", "datasets"):
        service.sql(f"DELETE FROM {table} WHERE owner = 'admin'")
    assert run.returncode == 0, run.stdout[-6000:] + run.stderr
    assert " passed" in run.stdout
