"""A long job whose worker is killed or stopped late goes on from there, and gives the undisturbed result."""

import signal

import anndata
import numpy as np
import psutil
import pytest

from tests.faults.helpers import family, outcome, send
from tests.harness import Parts, eventually, ok, slow_job

ITERATIONS = 40_000
# Postgres itself notes every heartbeat, so that no report of a second run can be missed.
NOTE_PROGRESS = """
CREATE TABLE reports (position serial, job_id uuid, worker_id uuid, stage text, iteration int, resumed bool);
CREATE FUNCTION note_progress() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    INSERT INTO reports VALUES (DEFAULT, NEW.id, NEW.worker_id, NEW.progress->>'stage',
        (NEW.progress->>'iteration')::int, (NEW.progress->>'resumed')::bool);
    RETURN NULL; END $$;
CREATE TRIGGER note_progress AFTER UPDATE OF progress ON jobs FOR EACH ROW
    WHEN (NEW.progress IS NOT NULL) EXECUTE FUNCTION note_progress();
"""


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    return tmp_path_factory.mktemp("root").resolve()


@pytest.fixture(scope="module")
def lab(tmp_path_factory, root):
    settings = {"lease_seconds": 3, "checkpoint_seconds": 0.2, "concurrency": 1}
    settings |= {"data_roots": root, "max_memory_bytes": 400_000_000}
    with Parts(tmp_path_factory.mktemp("resuming"), **settings) as lab:
        lab.sql(NOTE_PROGRESS)
        yield lab


def reports(lab, job):
    """For each worker that ran the job, in turn: its stages and iterations."""
    query = "SELECT worker_id, stage, iteration FROM reports WHERE job_id = %s ORDER BY position"
    by_worker = {}
    for worker, *report in lab.sql(query, job["id"]):
        by_worker.setdefault(worker, []).append(tuple(report))
    return list(by_worker.values())


def interrupt(lab, job, how, when):
    """Once the running worker has made a report that `when` accepts, and a checkpoint after that."""
    (worker,) = lab.workers
    eventually(
        lambda: any(when(*each) for run in reports(lab, job)[-1:] for each in run), 300, "a late stage"
    )
    query = "SELECT saved_seconds FROM jobs WHERE id = %s"
    before = lab.sql(query, job["id"])
    eventually(lambda: lab.sql(query, job["id"]) != before, what="a checkpoint")
    if how == "killed":
        send(family(psutil.Process(worker.process.pid)), signal.SIGKILL)
    else:
        worker.process.terminate()
    worker.process.wait()
    worker.start()


def require_resumed(lab, http, job, attempts):
    done = ok(http.get(f"/v1/jobs/{job['id']}"))
    assert (done["attempts"], done["progress"]["resumed"]) == (attempts, True)
    assert any(line.get("job_id") == job["id"] and "job resumed" in line["message"] for line in lab.logs())
    assert not lab.sql("SELECT name FROM blobs WHERE name LIKE 'checkpoint:%'")


@pytest.mark.timeout(900)
def test_a_long_fit_goes_on_after_each_of_more_losses_than_a_job_has_attempts(lab):
    body = slow_job(ITERATIONS)
    faults = [("killed", 0.1), ("killed", 0.2), ("stopped", 0.4), ("killed", 0.6)]
    with lab.new_user() as http:
        expected = outcome(http, ok(http.post("/v1/jobs", json=body), 202))
        job = ok(http.post("/v1/jobs", json=body), 202)
        for earlier, (how, part) in enumerate(faults):
            eventually(lambda earlier=earlier: len(reports(lab, job)) > earlier, 150, "the next worker")
            interrupt(lab, job, how, lambda _, iteration, part=part: iteration >= part * ITERATIONS)
        assert outcome(http, job) == expected
        require_resumed(lab, http, job, attempts=4)  # a stop uses none

    fitted = [[at for stage, at in run if stage == "fitting"] for run in reports(lab, job)]
    for (_, part), iterations in zip(faults, fitted[1:], strict=True):
        assert min(iterations) >= part * ITERATIONS
    print("each worker's first and last iteration:", [(each[0], each[-1]) for each in fitted])


def counts(m, n):
    rng = np.random.default_rng(0)
    return rng.poisson(rng.dirichlet(np.full(8, 0.3), m) @ rng.gamma(0.5, 4, (8, n)))


@pytest.mark.timeout(900)
def test_an_auto_job_does_not_fit_its_first_starts_again(lab):
    body = {"matrix": counts(3_000, 300).tolist(), "solver": {"restarts": 200}}

    def starts(run):
        return [int(stage.split()[1]) for stage, _ in run if stage.endswith(" of 200")]

    with lab.new_user() as http:
        expected = outcome(http, ok(http.post("/v1/jobs", json=body), 202))
        job = ok(http.post("/v1/jobs", json=body), 202)
        interrupt(lab, job, "killed", lambda *report: max(starts([report]), default=0) > 120)
        assert outcome(http, job) == expected
        require_resumed(lab, http, job, attempts=2)

    first, second = map(starts, reports(lab, job))
    assert min(first) < 120 <= min(second, default=200)
    print(f"auto: killed in start {first[-1]} of 200, and went on from start {min(second, default=200)}")


@pytest.mark.timeout(900)
def test_a_job_that_streams_a_file_does_not_make_its_first_passes_again(lab, root):
    anndata.AnnData(counts(30_000, 600).astype(np.float32)).write_h5ad(path := root / "cells.h5ad")

    def passes(run):
        return [iteration for stage, iteration in run if stage.startswith("fitting all rows")]

    with lab.new_user() as http:
        dataset = ok(http.post("/v1/datasets", json={"path": str(path)}), 201)
        solver = {"lambda": 1, "tol": 0, "max_iter": 30}
        rules = {"rules": [f"`{column}` > 2" for column in range(4)], "k": 4}
        body = {"matrix": {"dataset": dataset["id"]}, "solver": solver, **rules}
        expected = outcome(http, ok(http.post("/v1/jobs", json=body), 202))
        job = ok(http.post("/v1/jobs", json=body), 202)
        interrupt(lab, job, "killed", lambda *report: max(passes([report]), default=0) > 18)
        assert outcome(http, job) == expected
        require_resumed(lab, http, job, attempts=2)

    first, second = map(passes, reports(lab, job))
    assert min(first) < 18 <= min(second, default=30)
    print(f"streamed: killed in pass {first[-1]} of 30, and went on from pass {min(second, default=30)}")
