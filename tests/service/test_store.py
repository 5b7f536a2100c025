"""The store and the worker's watch on a real Postgres, without API or pool, so each step can be staged."""

import asyncio
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from uuid import uuid4

import numpy as np
import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory
from redis import Redis
from scipy import sparse
from sqlalchemy import func, select

from rulenmf.pipeline.analysis import analyse
from rulenmf.pipeline.problem import build_problem
from rulenmf.tables import Table
from rulenmf_migrations import alembic_config
from rulenmf_store import blobs, datasets, inputs, keys, results, retention, transitions
from rulenmf_store.broker import QUEUE, Broker
from rulenmf_store.inputs import Uploads
from rulenmf_store.models import SCHEMA_REVISION, Base, Job
from rulenmf_store.settings import Settings
from rulenmf_store.spec import JobRequest, Naming
from rulenmf_store.submissions import submit
from tests.harness import Parts, eventually, small_job


@pytest.fixture(scope="module")
def parts(tmp_path_factory):
    with Parts(tmp_path_factory.mktemp("store"), apis=0, workers=0) as parts:
        for user in ("ada", "bob"):
            do(parts, keys.create, keys.KeyRequest(user=user))
        yield parts


@pytest.fixture
def lab(parts):
    parts.sql("DELETE FROM inputs; DELETE FROM datasets")
    return parts


def do(lab, step, *arguments):
    with lab.database.transaction() as session:
        return step(session, *arguments)


def queue(lab, user="ada"):
    return submit(lab.database, Settings(), user, JobRequest(**small_job()), Uploads())


def claim(lab, lease=60):
    return do(lab, transitions.claim, uuid4(), lease)


def state(lab, job):
    return lab.sql("SELECT status, attempts FROM jobs WHERE id = %s", job.id)[0]


def test_the_migrations_make_the_models_schema(lab):
    assert ScriptDirectory.from_config(alembic_config()).get_current_head() == SCHEMA_REVISION
    with lab.database.engine.connect() as connection:
        context = MigrationContext.configure(connection, opts={"compare_server_default": True})
        assert compare_metadata(context, Base.metadata) == []
    # Alembic compares neither check constraints nor the conditions of indexes; Postgres's catalogue does.
    with lab.database.engine.begin() as connection:
        connection.exec_driver_sql("CREATE SCHEMA models; SET LOCAL search_path = models")
        Base.metadata.create_all(connection, checkfirst=False)

    def definitions(schema):
        found = lab.sql(
            "SELECT conname || pg_get_constraintdef(oid) FROM pg_constraint "
            "WHERE connamespace = %s::regnamespace "
            "UNION SELECT indexdef FROM pg_indexes WHERE schemaname = %s",
            *[schema] * 2,
        )
        return {text.replace(f"{schema}.", "") for (text,) in found if "alembic" not in text}

    assert definitions("public") == definitions("models")


def test_racing_workers_never_claim_the_same_job(lab):
    queued = {queue(lab).id for _ in range(12)}
    with ThreadPoolExecutor(8) as workers:
        claimed = [job.id for job in workers.map(lambda _: claim(lab), range(20)) if job]
    assert sorted(claimed) == sorted(queued)


def test_users_take_turns_and_each_users_jobs_keep_their_order(lab):
    adas, bobs = [queue(lab, "ada") for _ in range(4)], [queue(lab, "bob") for _ in range(2)]
    order = []
    while job := claim(lab):
        order.append(job.id)
        do(lab, transitions.fail, job, "done with")
    assert order == [job.id for job in (adas[0], bobs[0], adas[1], bobs[1], adas[2], adas[3])]


def test_a_worker_presumed_dead_can_write_nothing(lab):
    queue(lab)
    stale = claim(lab, lease=0)
    stored = do(lab, inputs.load, stale, Settings())
    analysis = analyse(build_problem(stored.task, stored.tables[0]))
    do(lab, transitions.expire, 0)
    current = claim(lab)

    assert not do(lab, transitions.renew, stale, 60, None)
    assert not do(lab, transitions.fail, stale, "late")
    assert not do(lab, results.save, stale, analysis, None)
    assert not lab.sql("SELECT 1 FROM blobs WHERE job_id IS NOT NULL")
    assert do(lab, results.save, current, analysis, None)
    assert not do(lab, results.save, current, analysis, None)
    do(lab, transitions.cancel, Job.id == current.id)
    assert state(lab, current) == ("succeeded", 2)


def test_the_third_lost_lease_fails_the_job(lab):
    job = queue(lab)
    for expected in [("queued", 1), ("queued", 2), ("failed", 3)]:
        claim(lab, lease=0)
        assert not do(lab, transitions.expire, 3600), "Postgres has just started, so no lease counts as lost"
        do(lab, transitions.expire, 0)
        assert state(lab, job) == expected


def test_a_process_that_stalls_before_its_commit_loses_its_lock_and_tries_again(lab):
    job, stalled = queue(lab), []

    def claim_slowly(session):
        claimed = transitions.claim(session, uuid4(), 60)
        if not stalled:
            stalled.append(True)
            eventually(lambda: lab.sql("SELECT 1 FROM jobs FOR UPDATE SKIP LOCKED"), 20)
        return claimed

    assert lab.database.with_retry(claim_slowly).id == job.id
    assert state(lab, job) == ("running", 1)


def test_a_lookup_outlives_its_connection(lab):
    def backend():
        return lab.database.look_up(lambda session: session.scalar(select(func.pg_backend_pid())))

    with asyncio.Runner() as loop:
        dropped = loop.run(backend())
        assert lab.sql("SELECT pg_terminate_backend(%s, 10000)", dropped) == [(True,)]
        assert loop.run(backend()) != dropped
        loop.run(lab.database.lookups.dispose())


def test_messages_do_not_pile_up(lab):
    broker = Broker(lab.servers.broker_url)
    for _ in range(3):
        broker.top_up(5)
    broker.close()
    with Redis(unix_socket_path=str(lab.servers.socket_dir / "valkey.sock")) as redis:
        assert redis.llen(QUEUE) == 5


@pytest.mark.parametrize(
    "layout", [np.ascontiguousarray, np.asfortranarray, sparse.csr_array, lambda X: X[:, :0]]
)
def test_a_table_comes_back_whole_across_chunks(lab, layout, monkeypatch):
    monkeypatch.setattr(blobs, "CHUNK_BYTES", 100)
    numbers = layout(np.array([[0, np.nan, 2.5]] * 40))
    text = {"note": np.array(["a\0b", None] * 20, dtype=object)}
    table = Table(
        [*"xyz"[: numbers.shape[1]], "note"], numbers, text, [f"{row:03}" for row in range(40)], "id"
    )
    back = do(lab, datasets.load, do(lab, datasets.save, "ada", table, Naming()), Settings())
    assert (back.columns, back.row_ids, back.id_column) == (table.columns, table.row_ids, "id")
    assert sparse.issparse(back.numbers) == sparse.issparse(numbers)
    for name in table.columns:
        np.testing.assert_array_equal(back.column(name), table.column(name))


def test_retention_is_off_by_default_and_deletes_only_what_ended_long_ago(lab):
    old, recent, waiting = queue(lab), queue(lab), queue(lab)
    do(lab, transitions.cancel, Job.id.in_([old.id, recent.id]))
    lab.sql("UPDATE jobs SET created_at = created_at - interval '90 days'")
    lab.sql("UPDATE jobs SET finished_at = finished_at - interval '31 days' WHERE id = %s", old.id)
    retention.tidy(lab.database, Settings().retention_days)
    assert len(lab.sql("SELECT id FROM jobs")) == 3
    retention.tidy(lab.database, 30)
    assert set(lab.sql("SELECT id FROM jobs")) == {(recent.id,), (waiting.id,)}
    assert len(lab.sql("SELECT id FROM datasets")) == 1  # the three jobs sent the same table


# A pool process whose solver misbehaves, as no input is known to make the real one do.
RUN_WITH = """
import time, uuid, numpy
from rulenmf_store.settings import Settings
from rulenmf_worker import runner
runner.JobInput.analysis = lambda *_, **__: {}
runner.Runner(Settings(), uuid.uuid4()).run_waiting_jobs()
"""


@pytest.mark.parametrize(
    ("solver", "limit", "reason", "process_goes_on"),
    [
        (
            "(numpy.ones(10**8), time.sleep(600))",
            {"MAX_MEMORY_BYTES": "200000000"},
            "MAX_MEMORY_BYTES",
            False,
        ),
        ("time.sleep(600)", {"MAX_RUN_SECONDS": "0.5"}, "MAX_RUN_SECONDS", False),
        ("numpy.ones(10**15)", {}, "ran out of memory", True),
        ("1 / 0", {}, "ZeroDivisionError", True),
    ],
)
def test_a_job_that_misbehaves_fails_once_with_a_reason(lab, solver, limit, reason, process_goes_on):
    first, second = queue(lab), queue(lab)
    environment = lab.environment | {f"RULENMF_{name}": value for name, value in limit.items()}
    subprocess.run(
        [sys.executable, "-c", RUN_WITH.format(solver)], env=environment, capture_output=True, timeout=200
    )
    assert state(lab, first) == ("failed", 1)
    assert reason in lab.sql("SELECT error FROM jobs WHERE id = %s", first.id)[0][0]
    assert state(lab, second) == (("failed", 1) if process_goes_on else ("queued", 0))
