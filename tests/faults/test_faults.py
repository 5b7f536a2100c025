"""The promise under real faults: an accepted job ends exactly once, with an undisturbed run's result."""

import random
import signal
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import count

import httpx
import psutil
import pytest

from rulenmf_store.broker import RUN_JOBS, celery_app
from tests.faults.helpers import family, outcome, send
from tests.harness import Parts, Served, ended, eventually, ok, slow_job

LEASE = 3
ITERATIONS = 3000
CHECKPOINT_SECONDS = 0.1  # so that the faults strike saves and resumed jobs too
# Postgres itself notes every ending, so that a second one cannot be overwritten or missed.
NOTE_ENDINGS = """
CREATE TABLE endings (job_id uuid, status text);
CREATE FUNCTION note_ending() RETURNS trigger LANGUAGE plpgsql AS
    'BEGIN INSERT INTO endings VALUES (NEW.id, NEW.status); RETURN NULL; END';
CREATE TRIGGER note_ending AFTER UPDATE ON jobs FOR EACH ROW
    WHEN (NEW.finished_at IS NOT NULL OR OLD.finished_at IS NOT NULL) EXECUTE FUNCTION note_ending();
"""


class Faults:
    """Each `fault_` method does its harm and returns once the harmed part is on its way back."""

    def __init__(self, lab, rng):
        self.lab, self.rng = lab, rng

    def kinds(self):
        return [getattr(self, name) for name in dir(self) if name.startswith("fault_")]

    def _busy_child(self):
        def find():
            running = self.lab.sql("SELECT id::text, attempts FROM jobs WHERE status = 'running'")
            for job_id, attempt in running:
                with suppress(psutil.NoSuchProcess):
                    return self.lab.process_running({"id": job_id}, attempt, seconds=2)
            return None

        return eventually(lambda: quietly(find), 120, "a running job")

    def _part(self, name):
        if isinstance(self.lab, Served):
            return self.lab.process(name)
        part = self.rng.choice(self.lab.apis) if name == "api" else getattr(self.lab, name)
        return psutil.Process(part.process.pid)

    def _kill(self, processes):
        send(processes, signal.SIGKILL)
        time.sleep(self.rng.uniform(0.3, 2))
        if isinstance(self.lab, Parts):  # `serve` restarts its own parts
            for part in (self.lab.postgres, self.lab.valkey, *self.lab.apis, *self.lab.workers):
                if not part.running:
                    part.start()

    def _freeze(self, processes, seconds):
        send(processes, signal.SIGSTOP)
        time.sleep(seconds)
        send(processes, signal.SIGCONT)

    def fault_kill_worker_child(self):
        self._kill([self._busy_child()])

    def fault_kill_worker(self):
        self._kill(family(self._busy_child().parent()))

    def fault_kill_api_mid_submit(self):
        api = self._part("api")
        time.sleep(self.rng.uniform(0.02, 0.15))
        self._kill([api])

    def fault_kill_redis(self):
        self._busy_child()
        self._kill([self._part("valkey")])

    def fault_kill_postgres(self):
        self._busy_child()
        postmaster = self._part("postgres")
        self._kill(self.rng.choice([[postmaster], family(postmaster)]))

    def fault_kill_everything(self):
        self._busy_child()
        if isinstance(self.lab, Served):
            self._kill(self.lab.processes())
            self.lab.start()
        else:
            parts = (self.lab.postgres, self.lab.valkey, *self.lab.apis, *self.lab.workers)
            self._kill([each for part in parts for each in family(psutil.Process(part.process.pid))])

    def fault_freeze_redis(self):
        self._freeze([self._part("valkey")], 2 * LEASE + 1)

    def fault_pause_worker_past_its_lease(self):
        self._freeze(family(self._busy_child().parent()), 2 * LEASE + 1)

    def fault_duplicate_messages(self):
        self._busy_child()
        with celery_app(self.lab.servers.broker_url) as app:
            for _ in range(10):
                app.send_task(RUN_JOBS)


def quietly(attempt):
    """None while the service, or a process that the attempt looks for, is away."""
    with suppress(Exception):
        return attempt()
    return None


def submit_until_accepted(lab, key, body, idempotency_key):
    urls = getattr(lab, "urls", [lab.url])
    deadline = time.monotonic() + 180
    for attempt in count(body["solver"]["seed"]):
        assert time.monotonic() < deadline
        with suppress(httpx.TransportError), lab.http(key, urls[attempt % len(urls)]) as http:
            response = http.post("/v1/jobs", json=body, headers={"Idempotency-Key": idempotency_key})
            if response.status_code != 503:
                return ok(response, 202)
        time.sleep(0.2)
    return None


def jobs_where(lab, condition):
    return {row[0] for row in lab.sql(f"SELECT id::text FROM jobs WHERE {condition}")}


def wait_until_well(lab):
    workers = len(lab.workers) if isinstance(lab, Parts) else 1

    def well():
        states = [lab.readiness(url) for url in getattr(lab, "urls", [lab.url])]
        return all(state["ready"] and state["workers"] == workers for state in states)

    eventually(well, 120, "the service to recover")


def campaign(lab, faults, bodies, key):
    """Submit the jobs a few at a time, with a fault during each few. Returns them, in order."""
    jobs, strikes = [], Counter()
    share = len(bodies) // len(faults)
    with ThreadPoolExecutor(share) as submitters:
        for turn, fault in enumerate(faults):
            # A third strike may rightly fail a job.
            twice = {job for job, times in strikes.items() if times >= 2}
            eventually(lambda twice=twice: not twice & jobs_where(lab, "finished_at IS NULL"), 120)
            batch = [
                submitters.submit(submit_until_accepted, lab, key, bodies[at], f"job-{at}")
                for at in range(turn * share, (turn + 1) * share)
            ]
            before = dict(lab.sql("SELECT id::text, attempts FROM jobs"))
            fault()
            jobs += [each.result() for each in batch]
            wait_until_well(lab)
            after = lab.sql("SELECT id::text, attempts, status FROM jobs WHERE finished_at IS NULL")
            strikes.update(
                job for job, tries, status in after if status == "running" or tries > before.get(job, 0)
            )
            print(f"{turn + 1:3} {fault.__name__.removeprefix('fault_').replace('_', ' ')}")
    return jobs


def run_killer_job(lab, http):
    """It gets no further, as a job that runs out of memory at one place: its saves are refused."""
    lab.sql("ALTER TABLE blobs ADD CHECK (name NOT LIKE 'checkpoint:%')")
    job = ok(http.post("/v1/jobs", json=slow_job()), 202)
    for attempt in (1, 2, 3):
        lab.process_running(job, attempt).kill()
    return ended(http, job)


@pytest.mark.timeout(3600)
@pytest.mark.parametrize("layout", ["serve", "two APIs and two workers"])
def test_every_accepted_job_ends_exactly_once(layout, tmp_path, request):
    rounds, jobs_per_fault = (4, 6) if request.config.getoption("faults") == "full" else (1, 4)
    rng = random.Random(request.config.getoption("fault_seed"))
    settings = {"lease_seconds": LEASE, "checkpoint_seconds": CHECKPOINT_SECONDS}
    if layout == "serve":
        lab = Served(tmp_path, **settings, concurrency=2)
    else:
        lab = Parts(tmp_path, apis=2, workers=2, **settings, concurrency=1)
    with lab:
        faults = Faults(lab, rng).kinds() * rounds
        rng.shuffle(faults)
        bodies = [slow_job(ITERATIONS, seed) for seed in range(len(faults) * jobs_per_fault)]
        with lab.new_user() as calm:
            undisturbed = [ok(calm.post("/v1/jobs", json=body), 202) for body in bodies]
            expected = [outcome(calm, job) for job in undisturbed]
        lab.sql(NOTE_ENDINGS)

        key = lab.new_key("struck")["key"]
        jobs = campaign(lab, faults, bodies, key)
        with lab.http(key) as http:
            wrong = [
                job["id"] for job, right in zip(jobs, expected, strict=True) if outcome(http, job) != right
            ]
            assert not lab.sql("SELECT name FROM blobs WHERE name LIKE 'checkpoint:%'")
            killer = run_killer_job(lab, http)

        assert not wrong
        assert (killer["status"], killer["attempts"]) == ("failed", 3)
        assert "lost its worker 3 times" in killer["error"]
        endings = [(job["id"], "succeeded") for job in jobs] + [(killer["id"], "failed")]
        assert sorted(lab.sql("SELECT job_id::text, status FROM endings")) == sorted(endings)
        assert len(jobs_where(lab, "owner = 'struck'")) == len(bodies) + 1
        assert not lab.sql(
            "SELECT job_id FROM blobs WHERE job_id IS NOT NULL GROUP BY job_id, name HAVING count(*) > 1"
        )
        rerun = jobs_where(lab, "attempts > 1 AND status = 'succeeded'")
        assert len(rerun) >= 2 * rounds, "the faults missed the running jobs"
        resumed = jobs_where(lab, "progress->>'resumed' = 'true'")
        print(f"{layout}: {len(jobs)} jobs, {len(faults)} faults, {len(rerun)} rerun, {len(resumed)} resumed")
