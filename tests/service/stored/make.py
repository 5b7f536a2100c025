"""Record a small database of this release, and its replies: `python -m tests.service.stored.make`.

Run it once for each release that changes what is stored. The files of earlier releases are never remade.
"""

import gzip
import io
import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from scipy import sparse

from rulenmf import __version__
from tests.harness import Parts, ended, ok, run_job, slow_job, small_job

CSV = "id,dose,age,score,arm\n" + "".join(
    f"{n:03},{n % 7},{20 + n},{'NA' if n == 3 else n * n % 11 - 2},{'AB'[n % 2]}\n" for n in range(24)
)


def fill(lab, http):
    """Something of every kind and state. Returns the jobs that are left waiting."""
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
    ]
    for body in bodies:
        run_job(http, body)
    ended(http, ok(http.post("/v1/studies", json=small_job(grid={"k": [1, 2]})), 202), "studies")
    too_slow = small_job(
        solver=slow_job()["solver"] | {"optimizer": "gd"},
        matrix=[*slow_job()["matrix"][:40]],
        rules=["x0 > 50", "x0 <= 50"],
    )
    assert ended(http, ok(http.post("/v1/jobs", json=too_slow), 202))["status"] == "failed"
    lab.workers[0].stop()
    http.post(f"/v1/jobs/{ok(http.post('/v1/jobs', json=small_job()), 202)['id']}/cancel")
    return [ok(http.post("/v1/jobs", json=body), 202)["id"] for body in bodies]


def replies(http, waiting):
    paths = []
    for kind in ("datasets", "rulesets", "studies", "jobs"):
        for thing in ok(http.get(f"/v1/{kind}"))["items"]:
            path = f"/v1/{kind}/{thing['id']}"
            paths += [path] if thing["id"] not in waiting else []
            if kind == "jobs" and thing["status"] == "succeeded":
                paths += [f"{path}/result", *(f"{path}/arrays/{name}" for name in ("F", "G", "membership"))]
    return {path: ok(http.get(path)) for path in paths}


def main():
    with tempfile.TemporaryDirectory() as folder, Parts(folder, concurrency=1, max_run_seconds=5) as lab:
        key = lab.new_key("ada")["key"]
        with lab.http(key) as http:
            waiting = fill(lab, http)
            recorded = {"waiting": waiting, "replies": replies(http, waiting)}
        pg_dump = [lab.servers.postgres_tools() / "pg_dump", "--no-owner", lab.servers.database_url]
        recorded["dump"] = subprocess.check_output(pg_dump, text=True)
        recorded["key"] = key  # it opens this scratch database and nothing else
    with Path(__file__).with_name(f"{__version__}.json.gz").open("xb") as file:
        file.write(gzip.compress(json.dumps(recorded, indent=1).encode()))


if __name__ == "__main__":
    main()
