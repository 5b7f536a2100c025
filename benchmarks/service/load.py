"""How soon a small job returns, status reads under load, and a long run of jobs."""

import asyncio
import gc
import random
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from benchmarks.pages import markdown_table
from benchmarks.service.memory import MB
from tests.harness import EXAMPLES, Served, ended, ok, slow_job, small_job

STORED, POLLS, RATE, SECONDS, JOBS = 100_000, 200, 200, 30, 1_000


def measure(folder):
    with Served(folder) as service, service.http() as http:
        rows = [*wine(http), *cancel(service, http), *many_jobs(service, http), *status_reads(service, http)]
    return markdown_table(["what", "measured"], rows)


def wine(http):
    files = {"matrix": (EXAMPLES / "wine.csv").read_bytes(), "rules": (EXAMPLES / "wine.rules").read_bytes()}

    def once():
        started = time.perf_counter()
        job = ended(http, ok(http.post("/v1/jobs", files=files, data={"k": 6}), 202))
        ok(http.get(f"/v1/jobs/{job['id']}/result"))
        return time.perf_counter() - started

    seconds = [once() for _ in range(55)][5:]
    yield (
        "Wine, k = 6, from submit to result (50 jobs)",
        f"median {np.median(seconds):.2f} s, slowest {max(seconds):.2f} s",
    )


def cancel(service, http):
    def once():
        job = ok(http.post("/v1/jobs", json=slow_job()), 202)
        process = service.process_running(job)
        time.sleep(random.uniform(0.5, 1))
        started = time.perf_counter()
        ok(http.post(f"/v1/jobs/{job['id']}/cancel"))
        while process.cpu_percent(0.1) > 30:
            pass
        return time.perf_counter() - started

    yield (
        "From cancel until the job's process is idle (10 jobs)",
        f"slowest {max(once() for _ in range(10)):.2f} s",
    )


def many_jobs(service, http):
    def run(seed):
        return ended(http, ok(http.post("/v1/jobs", json=small_job(solver={"seed": seed})), 202))["status"]

    ours = [service.process("api"), service.process("worker"), *service.process("worker").children()]
    statuses, resident, started = [], [], time.perf_counter()
    with ThreadPoolExecutor(8) as clients:
        for first in range(0, JOBS, JOBS // 5):
            statuses += clients.map(run, range(first, first + JOBS // 5))
            resident.append(sum(process.memory_info().rss for process in ours) / MB)
    seconds = time.perf_counter() - started
    yield (
        f"{JOBS:,} small jobs from 8 clients",
        f"{statuses.count('succeeded'):,} succeeded, in {seconds:.0f} s",
    )
    yield (
        f"Memory of API and worker after each {JOBS // 5}",
        ", ".join(f"{each:.0f}" for each in resident) + " MB",
    )


def status_reads(service, http):
    key = service.new_key("reader")["key"]
    copy = """
        WITH new AS (INSERT INTO inputs (id, owner, task, notes)
                     SELECT gen_random_uuid(), 'reader', '{}', '{}' FROM generate_series(1, %s) RETURNING id)
        INSERT INTO jobs (id, owner, shared, input_id, setting, status, attempts, started_at, finished_at,
                          lease_token, lease_expires_at)
        SELECT gen_random_uuid(), 'reader', false, id, (SELECT setting FROM jobs LIMIT 1), STATE
        FROM new RETURNING id::text
    """
    done = "'succeeded', 1, now(), now(), NULL, NULL"
    running = "'running', 1, now(), NULL, gen_random_uuid(), now() + interval '1 hour'"
    stored = [row[0] for row in service.sql(copy.replace("STATE", done), STORED)]
    watched = [row[0] for row in service.sql(copy.replace("STATE", running), POLLS)]
    service.sql("VACUUM ANALYZE")
    p50, p99, most = (
        np.percentile(asyncio.run(_read(int(service.port), key, stored, watched)), [50, 99, 100]) * 1000
    )
    what = f"Status reads, {RATE} a second for {SECONDS} s, with {POLLS} long polls and {STORED:,} jobs"
    yield what, f"median {p50:.1f} ms, p99 {p99:.1f} ms, slowest {most:.0f} ms"


async def _read(port, key, stored, watched):
    """Bare sockets, since a full client would take a good part of the cores that it measures."""
    idle = []

    async def get(path):
        reader, writer = idle.pop() if idle else await asyncio.open_connection("127.0.0.1", port)
        writer.write(f"GET {path} HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {key}\r\n\r\n".encode())
        head = await reader.readuntil(b"\r\n\r\n")
        assert head.startswith(b"HTTP/1.1 200"), head
        await reader.readexactly(int(head.split(b"content-length: ")[1].split()[0]))
        idle.append((reader, writer))

    async def timed(due):
        await get(f"/v1/jobs/{random.choice(stored)}")
        return time.perf_counter() - due

    polls = [asyncio.create_task(get(f"/v1/jobs/{job}?wait={SECONDS + 20}")) for job in watched]
    gc.freeze()  # a full collection in this process would count as a stall of the service
    await asyncio.sleep(5)
    reads, started = [], time.perf_counter()
    for n in range(RATE * SECONDS):
        due = started + n / RATE
        await asyncio.sleep(due - time.perf_counter())
        reads.append(asyncio.create_task(timed(due)))
    seconds = await asyncio.gather(*reads)
    assert not any(poll.done() for poll in polls)
    return seconds
