"""A script written against the client and the command line of release 0.1.0. This file never changes.

It uses only what that release promised, and its numbers are those that the release gave.
"""

import io
import json
import sys
import zipfile
from importlib.metadata import entry_points
from pathlib import Path
from uuid import uuid4

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import rulenmf_client
from rulenmf_client import Client

RULES = ["age < 40", "40 <= age < 60", "age >= 60"]
SOLVER = {"method": "dir", "optimizer": "mu", "lambda": 0.5, "max_iter": 30, "tol": 0, "seed": 3}
SOLVER_FLAGS = "--method dir --optimizer mu --lambda 0.5 --max-iter 30 --tol 0 --seed 3"
ERROR, PLAIN_ERROR = 5.220775527860717, 5.326710929443491
FIRST_ROW_OF_F = [0.19800124198388844, 0.19781031730015422, 1.1781458289456355]
FACTORS = ["factor_0", "factor_1", "factor_2"]
FACTOR_FIELDS = {"description", "label", "size", "described", "correspondence", "precision", "recall"}
FACTOR_FIELDS |= {"evidence", "rules", "top_attributes", "best_fit"}
FILES = {"result.json", "factors.csv", "F.csv", "G.csv", "membership.csv", "target.csv", "rules.csv"}
FLAGS_OF_BOTH = """
    -k --rules --out --overwrite --local --json --rule-tables --detach --timeout --idempotency-key
    --rules-format --ordered --labels --label-column --mine --target --max-conditions --min-support --left
    --right --exclude --negatives --scale --method --optimizer --grouping --lambda --c --target-correspondence
    --margin --sparseness --init --max-iter --tol --seed --restarts --transpose --sheet --layer --id-column
    --header --skip-rows --delimiter --decimal --encoding --missing --text-columns --numeric-columns --name
    --shared
"""


@pytest.fixture
def frame():
    rng, group = np.random.RandomState(0), np.arange(45) % 3  # its stream never changes
    X = (np.eye(3)[group] + 0.3 * rng.rand(45, 3)) @ np.repeat(np.eye(3), 2, axis=1) * 5 + rng.rand(45, 6)
    ids = pd.Index([f"{row:03}" for row in range(45)], name="id")
    return pd.DataFrame(X.round(3), ids, list("abcdef")).assign(age=20 + 20 * group + np.arange(45) % 20)


@pytest.fixture
def client(service, monkeypatch):
    monkeypatch.setenv("RULENMF_URL", service.url)
    monkeypatch.setenv("RULENMF_API_KEY", service.new_key()["key"])
    with Client(patience=60) as client:
        yield client


@pytest.fixture
def shell(client, frame, tmp_path, monkeypatch, capsys):
    """Runs a line that follows the word `rulenmf`, in a folder with my.csv and my.rules. Gives its output."""
    monkeypatch.chdir(tmp_path)
    frame.to_csv("my.csv")
    Path("my.rules").write_text("\n".join(RULES))

    def run(line, code=0):
        monkeypatch.setattr(sys, "argv", ["rulenmf", *line.split()])
        with pytest.raises(SystemExit) as leaving:
            entry_points(group="console_scripts")["rulenmf"].load()()
        out, err = capsys.readouterr()
        assert leaving.value.code == code, err
        return json.loads(out) if "--json" in line else out

    return run


def test_a_job_from_python(client, frame):
    job = client.submit(frame, rules=RULES, k=3, exclude=["age"], solver=SOLVER, name="pinned")
    assert job.wait(200, on_progress=lambda job: job.info["progress"]).ended
    assert (job.status, job.info["k"], job.info["name"]) == ("succeeded", 3, "pinned")

    result = job.result(timeout=10)
    assert result.metrics["representation_error"] == pytest.approx(ERROR, rel=1e-6)
    assert list(result.F.loc["000"]) == pytest.approx(FIRST_ROW_OF_F, rel=1e-5)
    assert list(result.G.index) == list("abcdef")
    for array in (result.F, result.membership, result.target):
        assert array.index.equals(frame.index)
        assert list(array.columns) == FACTORS
    assert list(result.factors.index) == FACTORS
    assert set(result.factors.columns) >= FACTOR_FIELDS
    assert [result.target[name].sum() for name in FACTORS] == list(result.factors.described) == [15] * 3
    assert list(result.rules.support) == [15] * 3
    assert result.warnings == result.info["warnings"]

    new = job.transform(frame.iloc[[4, 2]])
    assert new.membership.equals(result.membership.iloc[[4, 2]])
    assert (new.F.shape, type(new.warnings)) == ((2, 3), list)
    assert set(zipfile.ZipFile(io.BytesIO(job.download())).namelist()) >= FILES
    assert "<html" in job.report()
    assert "age < 40" in job.rules_text()
    assert client.job(job.id).cancel().status == "succeeded"
    assert [each.id for each in client.jobs(status="succeeded", limit=1)] == [job.id]


def test_each_form_of_data_and_rules(client, frame, tmp_path):
    X, ages = frame.drop(columns="age"), frame[["age"]]
    names = {"columns": list(X.columns), "row_ids": list(X.index)}
    cover = pd.DataFrame({rule: frame.eval(rule) for rule in RULES})
    X.T.to_csv(path := tmp_path / "genes.csv")
    dataset = client.upload(frame, name="cohort")
    ruleset = client.upload_rules(RULES, dataset)
    assert (dataset.info["n_rows"], [rule["support"] for rule in ruleset.info["rules"]]) == (45, [15] * 3)
    for data, options in [
        (X.to_numpy(), {"rules": cover.to_numpy()}),
        (sparse.csr_array(X.to_numpy()), {"rules": RULES, "rule_tables": ages[::-1], **names}),
        (path, {"rules": cover, "transpose": True}),
        (dataset, {"rules": ruleset, "exclude": ["age"]}),
    ]:
        result = client.submit(data, k=3, solver=SOLVER, **options).result()
        assert result.metrics["representation_error"] == pytest.approx(ERROR, rel=1e-6)

    assert "age >= 60" in client.ruleset(ruleset.id).rules_text()
    assert client.dataset(dataset.id).rename("ours").share(False).refresh().info["name"] == "ours"
    for handle, every in ((ruleset, client.rulesets), (dataset, client.datasets)):
        assert handle.id in [each.id for each in every(limit=100)]
        handle.delete()
        assert handle.id not in [each.id for each in every()]


def test_a_request_with_neither_rules_nor_a_method_keeps_its_shapes(client, frame):
    result = client.submit(frame.drop(columns="age"), k=3).result()
    assert (result.F.shape, result.G.shape, result.membership.shape) == ((45, 3), (6, 3), (45, 3))
    assert set(result.factors.columns) >= FACTOR_FIELDS


def test_a_study_from_python(client, frame):
    grid = {"k": range(2, 4), "seed": [3]}
    study = client.submit_study(frame, rules=RULES, exclude=["age"], solver=SOLVER, grid=grid)
    summary = study.summary(timeout=200)
    assert list(summary.table.k) == [job.info["k"] for job in study.jobs()] == [2, 3]
    assert summary.table.representation_error.iloc[1] == pytest.approx(ERROR, rel=1e-6)
    assert {"representation_error_sd", "method", "on_front"} <= set(summary.table.columns)
    assert summary.suggested_k in (None, 2, 3)
    assert client.study(study.id).id == client.studies(limit=1)[0].id


def test_the_clients_errors(client, frame, service):
    once = {"rules": RULES, "k": 3, "idempotency_key": "once"}
    assert client.submit(frame, **once).id == client.submit(frame, **once).id
    with pytest.raises(ValueError, match="'agee'") as refusal:
        client.submit(frame, rules=["agee > 1"], k=1)
    assert isinstance(refusal.value, rulenmf_client.InputError)
    assert (refusal.value.status, bool(refusal.value.request_id)) == (422, True)
    with pytest.raises(rulenmf_client.NotFoundError):
        client.job(str(uuid4()))
    with Client(service.url, "wrong") as stranger, pytest.raises(rulenmf_client.AccessError):
        stranger.jobs()
    for name in ("Conflict", "JobCancelled", "JobFailed", "QueueFull", "Unavailable", "WaitTimeout"):
        assert issubclass(getattr(rulenmf_client, f"{name}Error"), rulenmf_client.RulenmfError)
    assert rulenmf_client.RulenmfError("message", 500, "request").request_id == "request"
    assert rulenmf_client.DEFAULT_URL == "http://127.0.0.1:8000"


def test_a_pipeline_in_the_shell(shell):
    run = f"run my.csv --rules my.rules -k 3 --exclude age {SOLVER_FLAGS}"
    job = shell(f"{run} --detach --idempotency-key batch-17").strip()
    assert shell(f"{run} --detach --idempotency-key batch-17 --json")["id"] == job
    assert shell(f"status {job} --wait --json")["status"] == "succeeded"
    assert shell("jobs --status succeeded --limit 1 --json")[0]["id"] == job
    assert shell(f"cancel {job} --json")["status"] == "succeeded"

    there, here = shell(f"fetch {job} --out there --timeout 100 --json"), shell(f"{run} --local --json")
    assert [(each["id"], Path(each["out"]).name) for each in (there, here)] == [
        (job, "there"),
        (None, "my-result"),
    ]
    for each in (there, here):
        folder = Path(each["out"])
        assert each["status"] == "succeeded"
        assert each["result"]["metrics"]["representation_error"] == pytest.approx(ERROR, rel=1e-6)
        assert {path.name for path in folder.iterdir()} >= {*FILES, "rules.txt", "report.html"}
        F = pd.read_csv(folder / "F.csv", dtype={"id": str}).set_index("id")
        assert list(F.loc["000"]) == pytest.approx(FIRST_ROW_OF_F, rel=1e-5)
        assert (folder / "G.csv").read_text().startswith("attribute,factor_0,factor_1,factor_2\n")
        header = "factor,description,label,size,described,correspondence,precision,recall,evidence,rules,"
        header += "top_attributes,best_fit,best_fit_correspondence"
        assert (folder / "factors.csv").read_text().startswith(header)


def test_a_study_in_the_shell(shell):
    flags = SOLVER_FLAGS.replace("dir", "dir,plain")
    found = shell(f"study my.csv --rules my.rules -k 3..3 --exclude age {flags} --local --out study --json")
    table = pd.read_csv("study/summary.csv")
    assert list(table.method) == [row["method"] for row in found["summary"]["rows"]] == ["dir", "plain"]
    assert list(table.representation_error) == pytest.approx([ERROR, PLAIN_ERROR], rel=1e-6)
    assert json.loads(Path("study/summary.json").read_text()) == found["summary"]


def test_flags_and_exit_codes(shell, monkeypatch):
    for command, more in (("run", []), ("study", ["--predict", "--folds"])):
        shown = shell(f"{command} --help").replace(",", " ").split()
        assert {*FLAGS_OF_BOTH.split(), *more} <= set(shown)
    assert shell("--version").startswith("rulenmf ")
    assert shell("run none.csv -k 2 --json", code=2).keys() >= {"error", "exit_code"}
    shell(f"status {uuid4()}", code=5)
    monkeypatch.setenv("RULENMF_API_KEY", "wrong")
    shell("jobs --studies", code=4)
