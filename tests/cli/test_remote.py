"""Against a real service."""

import json
import os
import pty
import re
import signal
import subprocess
from pathlib import Path
from uuid import uuid4

import anndata
import numpy as np
import pandas as pd
import pytest

from rulenmf_cli.processes import rulenmf_command

RULED = ("my.csv", "--rules", "my.rules")
ENDLESS = ("--optimizer", "mu", "--lambda", "1", "--tol", "0", "--max-iter", "1000000")


@pytest.fixture
def large(tmp_path):
    np.save(tmp_path / "large.npy", np.random.default_rng(0).random((300, 100)))
    (tmp_path / "large.rules").write_text("".join(f"x{column} > 0.7\n" for column in range(8)))
    return "large.npy", "--rules", "large.rules", "-k", "8", *ENDLESS


def contents(folder):
    files = {path.name: path.read_text() for path in Path(folder).iterdir()}
    result = json.loads(files["result.json"])
    del result["metrics"]["seconds"], result["record"]["created_at"]
    return files | {
        "result.json": result,
        "report.html": re.sub(r"[\d.]+\s(s|ms)\b|[\d-]+ [\d:]+ UTC", "", files["report.html"]),
    }


def test_local_run_and_fetch_give_the_same_files(served, table):
    job = served("run", *RULED, "-k", 2, "--scale", "max", "--out", "remote", "--json").json
    served("run", *RULED, "-k", 2, "--scale", "max", "--out", "local", "--local")
    told = served("fetch", job["id"])
    assert any("'none'" in warning for warning in job["result"]["warnings"])
    assert "a > 0.5" in told.out
    assert contents("remote") == contents("local") == contents("my-result")


def test_a_study_here_and_there(served, table):
    grid = ("-k", 2, "--method", "dir,plain", "--lambda", "auto,0.01", "--seed", "0..1")
    study = served("study", *RULED, *grid, "--out", "remote", "--json").json
    told = served("study", *RULED, *grid, "--out", "local", "--local")
    there, here = (
        pd.read_csv(f"{folder}/summary.csv").drop(columns="jobs") for folder in ("remote", "local")
    )
    pd.testing.assert_frame_equal(*(each.filter(regex="^(?!seconds)") for each in (there, here)))
    assert list(there.method) == ["dir", "dir", "plain"]
    for row in there.itertuples():
        assert re.search(rf"{re.escape(row.name)} +{row.representation_error:.2f} ±", told.out)
    assert "6 succeeded" in served("status", study["id"]).out
    assert served("jobs", "--studies", "--limit", 1, "--json").json[0]["id"] == study["id"]


def test_detach_list_and_cancel(served, large):
    name = "../[bold]\u202emine"
    job = served("run", *large, "--detach", "--name", name, "--idempotency-key", "once").out.strip()
    try:
        assert (
            served("run", *large, "--detach", "--name", name, "--idempotency-key", "once", "--json").json[
                "id"
            ]
            == job
        )
        assert re.search(rf"{job} .* dir k=8 .*\[bold\]\\u202emine", served("jobs").out)
        assert served("status", job, "--json", code=7).json["status"] in ("queued", "running")
        assert f"rulenmf cancel {job}" in served("fetch", job, "--timeout", 0, code=7).err
    finally:
        served("cancel", job)
    assert "cancelled" in served("status", job, "--wait", code=6).out
    served("fetch", job, code=6)
    assert not list(Path().glob("*result*"))


def test_exit_codes_of_refusals_and_failures(served, table, monkeypatch):
    assert "Did you mean 'a'" in served("run", *RULED, "-k", 2, "--exclude", "aa", code=2).err
    served("status", uuid4(), code=5)
    served("cancel", "../keys", code=5)
    np.save("constant.npy", np.ones((20, 3)))
    assert (
        "failed" in served("run", "constant.npy", "-k", 2, "--method", "dir", "--json", code=1).json["error"]
    )
    monkeypatch.setenv("RULENMF_API_KEY", "wrong")
    served("jobs", code=4)


def test_a_terminal_shows_progress_and_ctrl_c_leaves_the_job(served, large):
    screen, terminal = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "200"}
    # A shell's background job, such as this suite, hands down an ignored SIGINT.
    interruptible = ["env", "--default-signal=INT", *rulenmf_command("run", *large)]
    with subprocess.Popen(interruptible, stderr=terminal, env=environment) as command:
        os.close(terminal)
        shown = b""
        try:
            while not re.search(rb"fitting.*iteration [\d,]+, objective \d", shown):
                shown += os.read(screen, 4096)
            command.send_signal(signal.SIGINT)
            assert command.wait(60) == 130
            while b"rulenmf cancel" not in shown:
                shown += os.read(screen, 4096)
            job = re.search(r"rulenmf fetch ([0-9a-f-]{36})", shown.decode())[1]
            assert served("status", job, "--json", code=7).json["status"] == "running"
        finally:
            command.kill()
            os.close(screen)
            served("cancel", served("jobs", "--limit", 1, "--json").json[0]["id"])


def test_exports_here_and_there(served, table):
    exports = ("--export", "xlsx", "--export", "h5ad", "--export", "gmt")
    job = served("run", *RULED, "-k", 2, "--detach").out.strip()
    served("fetch", job, *exports, "--out", "remote")
    served("run", *RULED, "-k", 2, *exports, "--out", "local", "--local")
    F = pd.read_csv("local/F.csv", index_col=0, float_precision="round_trip")
    for folder in ("remote", "local"):
        assert np.array_equal(anndata.read_h5ad(f"{folder}/result.h5ad").obsm["X_rulenmf"], F)
        np.testing.assert_allclose(pd.read_excel(f"{folder}/result.xlsx", "F", index_col=0), F, rtol=1e-15)
        assert "\ta > 0.5\ta" in Path(folder, "markers.gmt").read_text()
    served("fetch", job, "--out", "remote", "--overwrite")
    assert not list(Path("remote").glob("*.h5ad"))


def test_a_dry_run_here_and_there(served, table):
    table.T.to_csv("genes.csv")
    pd.DataFrame({"age": range(60), "id": table.index[::-1]}).to_csv("sheet.csv", index=False)
    Path("age.rules").write_text("young: age < 15\n")
    command = ("run", "genes.csv", "--samples", "sheet.csv", "--rules", "age.rules", "-k", 1, "--dry-run")
    command += ("--exclude", "e")
    assert served(*command, "--json").json == served(*command, "--json", "--local").json
    told = served(*command).out
    assert "60 rows and 4 columns" in told
    assert re.search(r"young +15 +age < 15", told)
    served(*command, "--no-transpose", "--local", code=2)
    assert served("study", *RULED, "-k", "2", "--seed", "0..2", "--dry-run", "--json").json["n_jobs"] == 3
    assert not [job for job in served("jobs", "--json").json if not job["shared"]]
    assert not list(Path().glob("*result*"))


def test_the_admin_sees_use_and_cancels(served, service, large, monkeypatch):
    job = served("run", *large, "--detach", "--json").json
    monkeypatch.setenv("RULENMF_API_KEY", service.admin_key)
    try:
        assert re.search(rf"{job['owner']} +[\d.]+ [kM]B +none", served("usage").out)
        assert re.search(rf"{job['id']} .* {job['owner']}", served("queue").out)
        served("status", job["id"], code=5)
    finally:
        assert "cancelled" in served("cancel", job["id"]).out
