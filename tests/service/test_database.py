"""The service on the Postgres set-ups that labs have: behind a pooler, and through a failover."""

import os
import signal
import time

import psycopg
import pytest
from sqlalchemy import text

from rulenmf_cli.processes import ChildProcess
from rulenmf_migrations import migrate
from rulenmf_store.database import UNAVAILABLE, Database, require_writable
from tests.harness import (
    Parts,
    array,
    ended,
    eventually,
    free_port,
    ok,
    problem,
    run_job,
    slow_job,
    small_job,
)
from tests.programs import program

LEASE = 6


@pytest.fixture
def lab(tmp_path):
    """Its two servers run; its API and worker are yet to start."""
    lab = Parts(tmp_path, concurrency=1, lease_seconds=LEASE)
    try:
        lab.start_servers()
        yield lab
    finally:
        lab.stop()


@pytest.fixture
def pooled_url(lab):
    """A PgBouncer in transaction mode, which hands out its server connections in turn."""
    pgbouncer, port = program("pgbouncer"), free_port()
    lab.servers.socket_dir.chmod(0o755)  # under root, PgBouncer runs as `nobody`
    settings = lab.folder / "pgbouncer.ini"
    settings.write_text(
        f"[databases]\npostgres = host={lab.servers.socket_dir} port=5432 user=rulenmf\n"
        f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\nauth_type = any\n"
        "pool_mode = transaction\ndefault_pool_size = 3\nserver_round_robin = 1\n"
        + ("user = nobody\n" if os.geteuid() == 0 else "")
    )
    pooler = ChildProcess(
        "pgbouncer", [pgbouncer, settings], {}, lab.folder / "pgbouncer.log", signal.SIGKILL
    )
    pooler.start()
    yield f"postgresql://rulenmf@127.0.0.1:{port}/postgres"
    pooler.stop()


def test_the_service_runs_through_pgbouncer_in_transaction_mode(lab, pooled_url):
    lab.environment["RULENMF_DATABASE_URL"], lab.database = pooled_url, Database(pooled_url)
    lab.start()
    with lab.new_user() as http:
        for _ in range(8):  # psycopg would prepare a statement on its sixth use
            job, _ = run_job(http, small_job())
            assert array(http, job, "F").shape == (30, 2)
        study = ok(http.post("/v1/studies", json=small_job(grid={"seed": list(range(8))})), 202)
        assert ended(http, study, "studies")["status"] == "succeeded"
    assert "ERROR" not in (lab.folder / "postgres.log").read_text()
    with psycopg.connect(pooled_url, autocommit=True) as connection:  # newer poolers would hide the fault
        for _ in range(3):
            assert connection.execute("SELECT name FROM pg_prepared_statements").fetchall() == []


def become_standby(lab):
    lab.postgres.stop()
    (lab.folder / "postgres" / "standby.signal").touch()
    lab.postgres.start()
    lab.database.wait_until_up(120)


def test_a_standby_counts_as_unavailable_and_commands_say_so(lab):
    become_standby(lab)
    refused = lab.command("migrate")
    assert (refused.returncode, "Traceback" in refused.stderr) == (1, False)
    assert "it is read-only" in refused.stderr
    lab.sql("SELECT pg_promote()")
    migrate(lab.database)
    lab.database.with_retry(require_writable)

    become_standby(lab)
    with pytest.raises(UNAVAILABLE, match="read-only"), lab.database.transaction() as session:
        require_writable(session)


def test_connections_that_stay_read_only_are_replaced(lab):
    migrate(lab.database)
    with lab.database.transaction() as session:
        session.execute(text("SET SESSION default_transaction_read_only = on"))
    failures = []
    lab.database.with_retry(require_writable, give_up=lambda: failures.append(1) or len(failures) > 1)
    assert len(failures) == 1


def test_a_result_that_is_ready_during_a_failover_is_saved_after_it(lab):
    lab.start()
    with lab.new_user() as http:
        earlier, result = run_job(http, small_job())
        job = ok(http.post("/v1/jobs", json=slow_job(10_000)), 202)
        solver = lab.process_running(job)
        solver.suspend()
        become_standby(lab)
        solver.resume()

        refused = http.post("/v1/jobs", json=small_job())
        assert "database" in problem(refused, 503)
        assert int(refused.headers["retry-after"]) > 0
        assert ok(http.get("/readyz"), 503)["database"] is False
        assert ok(http.get(f"/v1/jobs/{earlier['id']}/result")) == result

        def waits():
            lines = [line for line in lab.logs() if line.get("job_id") == job["id"]]
            return sum("waiting for the database" in line["message"] for line in lines)

        eventually(lambda: waits() >= 2, 120, "both the heartbeat and the saving to wait")
        time.sleep(LEASE)
        solver.suspend()  # so that the sweepers are first, and find a lease that has run out
        lab.sql("SELECT pg_promote()")
        time.sleep(LEASE / 3)
        solver.resume()
        job = ended(http, job)
        assert (job["status"], job["attempts"]) == ("succeeded", 1)
        run_job(http, small_job())
