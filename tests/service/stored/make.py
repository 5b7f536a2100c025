"""Record this release's database and data folder, and their replies: `python -m tests.service.stored.make`.

Run it once for each release, and list that in `tests/releases/artifacts.py`. Earlier files are never remade.
"""

import gzip
import io
import json
import subprocess
import tarfile
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from rulenmf import __version__
from tests.harness import Parts, ended, ok, run_job, slow_job, small_job
from tests.releases.artifacts import DATA_FOLDERS

CSV = "id,dose,age,score,arm\n" + "".join(
    f"{n:03},{n % 7},{20 + n},{'NA' if n == 3 else n * n % 11 - 2},{'AB'[n % 2]}\n" for n in range(24)
)

# Three kinds of rows, each high in two columns of its own.
GROUPS = (np.random.default_rng(0).poisson(2, (60, 6)) + 20 * np.kron(np.eye(3), np.ones((20, 2)))).tolist()
# Requests that a pipeline would send again after an upgrade, by their Idempotency-Key. Never change them.
REPEATED = {
    "json": {"json": {"matrix": GROUPS, "k": 3}},
    "form": {"files": {"matrix": ("doses.csv", CSV)}, "data": {"k": "2", "negatives": "shift"}},
}


def fill(lab, http):
    """Something of every kind and state. Some jobs are left waiting."""
    matrix = io.BytesIO()
    sparse.save_npz(matrix, sparse.csr_array(np.arange(60.0).reshape(20, 3) % 4))
    table, counts = (
        ok(http.post("/v1/datasets", files={"file": f}), 201) for f in (CSV.encode(), matrix.getvalue())
    )
    rules = b'low: dose < 3 => low\nhigh: dose >= 3 and arm in {"A", "B"} => high\n'
    ruleset = ok(http.post("/v1/rulesets", files={"file": rules}, data={"dataset": table["id"]}), 201)
    prepared = {"dataset": table["id"], "negatives": "shift", "scale": "max"}
    bodies = [
        {"matrix": prepared, "rules": {"ruleset": ruleset["id"]}, "k": {"low": 1, "high": 1}, "shared": True},
        {"matrix": {"dataset": counts["id"]}, "k": 2, "solver": "exact", "name": "mined"},
        small_job(rules=None, solver="plain"),
        {"matrix": GROUPS, "k": 3},
        {"matrix": GROUPS},
        {"matrix": GROUPS, "k": 3, "solver": {"optimizer": "mu", "lambda": 1, "max_iter": 50, "tol": 0}},
    ]
    for body in bodies:
        run_job(http, body)
    fill_by_reference(lab, http)
    ended(http, ok(http.post("/v1/studies", json=small_job(grid={"k": [1, 2]})), 202), "studies")
    too_slow = small_job(
        solver=slow_job()["solver"] | {"optimizer": "gd"},
        matrix=[*slow_job()["matrix"][:40]],
        rules=["x0 > 50", "x0 <= 50"],
    )
    assert ended(http, ok(http.post("/v1/jobs", json=too_slow), 202))["status"] == "failed"
    lab.workers[0].stop()
    http.post(f"/v1/jobs/{ok(http.post('/v1/jobs', json=small_job()), 202)['id']}/cancel")
    for body in bodies:
        ok(http.post("/v1/jobs", json=body), 202)
    ok(http.post("/v1/studies", json={"matrix": GROUPS, "grid": {"k": [2, 3]}}), 202)


def fill_by_reference(lab, http):
    """The file is gone when the recording is opened, and the job's result must not need it."""
    pd.DataFrame(GROUPS, columns=list("abcdef")).to_parquet(path := lab.folder / "root" / "groups.parquet")
    dataset = ok(
        http.post("/v1/datasets", json={"path": str(path)}, headers={"Idempotency-Key": "path"}), 201
    )
    run_job(http, {"matrix": {"dataset": dataset["id"]}, "k": 3})


def submit_with_keys(http):
    return {
        key: ok(http.post("/v1/jobs", headers={"Idempotency-Key": key}, **request), 202)["id"]
        for key, request in REPEATED.items()
    }


def outcome(http, job):
    assert ended(http, {"id": job})["status"] == "succeeded"
    return {part: ok(http.get(f"/v1/jobs/{job}/{part}")) for part in ("result", "arrays/F")}


def replies(http):
    paths = []
    for kind in ("datasets", "rulesets", "studies", "jobs"):
        for thing in ok(http.get(f"/v1/{kind}"))["items"]:
            path = f"/v1/{kind}/{thing['id']}"
            paths += [path] if thing.get("status") != "queued" else []
            if kind == "jobs" and thing["status"] == "succeeded":
                paths += [f"{path}/result", *(f"{path}/arrays/{name}" for name in ("F", "G", "membership"))]
    return {path: ok(http.get(path)) for path in paths}


def record(folder):
    """The dump and the data folder are both taken while some jobs still wait."""
    (root := folder / "root").mkdir()
    with Parts(folder, concurrency=1, max_run_seconds=20, data_roots=root) as lab:
        key = lab.new_key("ada")["key"]  # it opens this scratch database and nothing else
        with lab.http(key) as http:
            fill(lab, http)
            recorded = {"key": key, "repeated": submit_with_keys(http), "replies": replies(http)}
            recorded["waiting"] = [job["id"] for job in ok(http.get("/v1/jobs?status=queued"))["items"]]
            (folder / "recorded.json").write_text(json.dumps(recorded, indent=1))
            pg_dump = [lab.servers.postgres_tools() / "pg_dump", "--no-owner", lab.servers.database_url]
            recorded["dump"] = subprocess.check_output(pg_dump, text=True)
            lab.postgres.stop()
            store_data_folder(folder)
            lab.postgres.start()
            lab.database.wait_until_up()
            lab.workers[0].start()
            return recorded | {"outcomes": {job: outcome(http, job) for job in recorded["waiting"]}}


def store_data_folder(folder):
    def kept(member):
        return None if member.name.endswith("postmaster.opts") else member  # it names this machine's programs

    major = (folder / "postgres" / "PG_VERSION").read_text().strip()
    with tarfile.open(DATA_FOLDERS / f"{__version__}-postgres-{major}.tar.xz", "x:xz") as archive:
        for name in ("postgres", "recorded.json"):
            archive.add(folder / name, name, filter=kept)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        text = json.dumps(record(Path(temporary)), indent=1)
    with Path(__file__).with_name(f"{__version__}.json.gz").open("xb") as file:
        file.write(gzip.compress(text.encode()))
