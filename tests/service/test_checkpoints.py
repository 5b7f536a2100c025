"""Checkpoints on a real Postgres, with the worker's own runner, so that each fault can be staged."""

import logging
import threading
from dataclasses import replace
from uuid import uuid4

import numpy as np
import psycopg
import pytest

from rulenmf.core import checkpoints as saved
from rulenmf_store import blobs, checkpoints, disk, keys, results, transitions
from rulenmf_store.database import Database
from rulenmf_store.inputs import Uploads
from rulenmf_store.models import Job
from rulenmf_store.settings import Settings
from rulenmf_store.spec import JobRequest
from rulenmf_store.submissions import submit
from rulenmf_worker import checkpoints as writing
from rulenmf_worker import runner
from rulenmf_worker.checkpoints import PostgresCheckpoints
from rulenmf_worker.watch import Watchdog
from tests.harness import Parts, eventually, small_job

STATE = {"G": np.arange(12.0).reshape(3, 4)}


@pytest.fixture(scope="module")
def parts(tmp_path_factory):
    with Parts(tmp_path_factory.mktemp("checkpoints"), apis=0, workers=0) as parts:
        do(parts, keys.create, keys.KeyRequest(user="ada"))
        yield parts


@pytest.fixture
def lab(parts):
    parts.sql("DELETE FROM inputs")
    submit(parts.database, Settings(), "ada", JobRequest(**small_job()), Uploads())
    return parts


def do(lab, step, *arguments):
    with lab.database.transaction() as session:
        return step(session, *arguments)


def claim(lab):
    return do(lab, transitions.claim, uuid4(), 60)


def lose(lab):
    """The job's status, once its lease has lapsed."""
    lab.sql("UPDATE jobs SET lease_expires_at = now() - interval '1 s'")
    return do(lab, transitions.expire, 0)[0].status


def store_of(lab, job, database=None, **settings):
    database, settings = database or lab.database, Settings(**settings)
    return PostgresCheckpoints(database, settings, job, Watchdog(database, settings, job))


def stored(lab):
    return lab.sql("SELECT count(*) FROM blobs WHERE name LIKE 'checkpoint:%'")[0][0]


def run_worker(lab, **settings):
    runner.Runner(Settings(database_url=lab.servers.database_url, **settings), uuid4()).run_waiting_jobs()
    return lab.sql("SELECT status, error, progress FROM jobs")[0]


def test_the_next_attempt_reads_the_arrays_as_they_were(lab):
    large = np.asfortranarray(np.random.default_rng(0).random((blobs.CHUNK_BYTES // 8, 2)))
    states = {
        "small": {
            "text": np.array(b"{}"),
            "none": np.empty((0, 3)),
            "age": np.array(3),
            "on": np.ones(3, bool),
        },
        "large": {"odd": np.ones(3, np.float32), "F": large},
    }
    first = store_of(lab, claim(lab))
    assert first.write({"small": STATE, "gone": STATE}, [])
    assert first.write(states, ["gone"])
    lose(lab)
    second = store_of(lab, claim(lab))
    assert (second.names, stored(lab)) == ({"small", "large"}, 2)
    for name, state in states.items():
        found = second.read(name)
        assert list(found) == list(state)
        for key, array in state.items():
            np.testing.assert_array_equal(found[key], array, strict=True)
            assert found[key].flags.f_contiguous == array.flags.f_contiguous


def test_objects_are_never_stored(lab):
    assert not store_of(lab, claim(lab)).write({"a": {"a": np.array([{}], object)}}, [])
    assert not stored(lab)


def test_a_worker_that_lost_its_lease_writes_and_drops_nothing(lab):
    stale = store_of(lab, claim(lab))
    stale.write({"a": STATE}, [])
    lose(lab)
    job = claim(lab)
    assert not stale.write({"b": STATE}, ["a"])
    assert do(lab, checkpoints.names, job) == {"a"}


@pytest.mark.parametrize("ending", ["succeeded", "failed", "cancelled", "lost", "deleted"])
def test_checkpoints_go_when_the_job_ends(lab, ending):
    job = claim(lab)
    store_of(lab, job).write({"a": STATE}, [])
    assert stored(lab) == 1
    {
        "succeeded": lambda: do(lab, transitions.succeed, job, {}),
        "failed": lambda: do(lab, transitions.fail, job, "why"),
        "cancelled": lambda: (lose(lab), do(lab, transitions.cancel, Job.id == job.id)),
        "lost": lambda: [(lose(lab), claim(lab)) for _ in range(3)],
        "deleted": lambda: lab.sql("DELETE FROM inputs"),
    }[ending]()
    assert stored(lab) == 0


def test_only_losses_without_a_new_checkpoint_use_up_the_attempts(lab):
    for _ in range(5):
        store_of(lab, claim(lab)).write({"a": STATE}, [])
        assert lose(lab) == "queued"
    job = claim(lab)
    do(lab, transitions.hand_back, job.worker_id)
    assert [(claim(lab), lose(lab))[1] for _ in range(2)] == ["queued", "failed"]


def test_saved_work_counts_towards_the_run_time(lab):
    do(lab, checkpoints.save, claim(lab), {"a": STATE}, [], 5_000)
    lose(lab)
    with Watchdog(lab.database, Settings(max_run_seconds=4_000), claim(lab)):
        error = eventually(lambda: lab.sql("SELECT error FROM jobs")[0][0])
    assert "ran out of time" in error


def test_a_checkpoint_leaves_the_disk_room_for_the_result(lab, tmp_path, monkeypatch):
    job, usage = claim(lab), disk.shutil.disk_usage(tmp_path)
    monkeypatch.setattr(disk.shutil, "disk_usage", lambda _: usage._replace(free=disk.RESERVE_BYTES + 2**30))
    assert store_of(lab, job, database_disk=tmp_path).write({"a": STATE}, [])
    job.reserved_bytes = 2**30
    assert not store_of(lab, job, database_disk=tmp_path).write({"b": STATE}, [])
    assert stored(lab) == 1


def test_a_database_that_is_away_costs_only_the_checkpoint(lab, tmp_path):
    away = store_of(lab, claim(lab), Database(f"postgresql:///none?host={tmp_path}"), lease_seconds=1)
    assert not away.write({"a": STATE}, [])
    away.names = {"a", "b"}
    assert (away.read("a"), away.names) == (None, set())


def test_a_save_that_hangs_is_left_behind_and_never_lands(lab, monkeypatch):
    monkeypatch.setattr(writing, "_PATIENCE_SECONDS", 0.2)
    hung, before = store_of(lab, claim(lab)), set(threading.enumerate())
    with psycopg.connect(lab.servers.database_url) as blocker:
        blocker.execute("LOCK TABLE chunks")
        assert not hung.write({"a": STATE}, [])
        assert not hung.write({"b": STATE}, [])
        (writer,) = set(threading.enumerate()) - before
    writer.join()
    assert stored(lab) == 0
    monkeypatch.setattr(writing, "_PATIENCE_SECONDS", 60)
    assert hung.write({"c": STATE}, [])


@pytest.mark.parametrize("harm", [None, "damaged", "unusable"])
def test_a_bad_checkpoint_means_starting_afresh(lab, monkeypatch, caplog, harm):
    store_of(lab, claim(lab)).write({"pass": {} if harm == "unusable" else STATE}, [])
    lose(lab)
    if harm == "damaged":
        lab.sql(
            "UPDATE chunks SET data = set_byte(data, length(data) - 1, 7) "
            "WHERE blob_id IN (SELECT id FROM blobs WHERE job_id IS NOT NULL)"
        )
    analyse, journals = runner.JobInput.analysis, []

    def reading(*given):
        state, analysis = journals[-1].load("pass"), analyse(*given)
        return analysis if state is None else replace(analysis, arrays=analysis.arrays | {"G": state["G"]})

    monkeypatch.setattr(runner, "saving_to", lambda one: journals.append(one) or saved.saving_to(one))
    monkeypatch.setattr(runner.JobInput, "analysis", reading)
    with caplog.at_level(logging.INFO):
        status, error, progress = run_worker(lab)
    assert (status, error, progress["resumed"], stored(lab)) == ("succeeded", None, harm is None, 0)
    said = {None: "job resumed", "damaged": "wrong checksum", "unusable": "starts afresh"}[harm]
    assert said in caplog.text
    G = do(lab, lambda session: results.load_array(session, session.query(Job).one(), "G"))
    assert np.array_equal(G, STATE["G"]) == (harm is None)
