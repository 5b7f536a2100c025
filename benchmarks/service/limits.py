"""Each limit at its default (run time aside), with every process of the service under a memory cap."""

import gzip
import json
import resource
import time
from http.client import HTTPConnection
from urllib.parse import urlsplit

from benchmarks.pages import markdown_table
from benchmarks.service.memory import MB, Peak
from tests.harness import Parts, ended, ok, run_job, slow_job, small_job

CAP = 2 * 2**30


def mtx(rows, columns, entries=1):
    return f"%%MatrixMarket matrix coordinate real general\n{rows} {columns} {entries}\n1 1 1\n".encode()


def announce_upload(lab, size):
    connection = HTTPConnection(urlsplit(lab.url).netloc)
    headers = {"Authorization": f"Bearer {lab.admin_key}", "Content-Type": "multipart/form-data; boundary=b"}
    connection.request("POST", "/v1/datasets", headers=headers | {"Content-Length": size})
    return json.load(connection.getresponse())


def refusals(lab, http):
    def file(content):
        return lambda: http.post("/v1/datasets", files={"file": content}).json()

    def job(path="/v1/jobs", **changes):
        return lambda: http.post(path, json=small_job(**changes)).json()

    def plain(content, k):
        return lambda: http.post(
            "/v1/jobs", files={"matrix": content}, data={"k": k, "solver": "plain"}
        ).json()

    return [
        ("UPLOAD_BYTES", "a 3 GB upload", lambda: announce_upload(lab, 3 * 10**9)),
        (
            "JSON_BYTES",
            "300 MB of JSON, with no length given",
            lambda: http.post("/v1/jobs", content=iter([b" " * MB] * 300)).json(),
        ),
        (
            "UNPACKED_BYTES",
            "a gzip file that unpacks to 10 GB",
            file(gzip.compress(b"1,2\n" * 25 * MB) * 100),
        ),
        ("ROWS", "a declared 10¹⁰ rows", file(mtx(10**10, 5))),
        ("COLUMNS", "a declared 10⁹ columns", file(mtx(5, 10**9))),
        ("CELLS", "a declared 10¹⁰ entries", file(mtx(10**6, 10**5, 10**10))),
        ("RULES", "100,000 rules", job(rules=["a > 0"] * 100_000)),
        ("RULE_LENGTH", "a rule of 9 MB", job(rules=["a > 0 or " * 10**6 + "b > 0"])),
        ("RULE_DEPTH", "a rule 10,000 deep", job(rules=["not (" * 10_000 + "a > 0" + ")" * 10_000])),
        ("K", "k = 10⁹", job(k=10**9, solver="plain", rules=None)),
        ("ITERATIONS", "10⁹ iterations", job(solver={"max_iter": 10**9})),
        ("MEMORY_BYTES", "5 million rows at k = 1,000", plain(mtx(5 * 10**6, 1000), 1000)),
        (
            "STUDY_JOBS",
            "a grid of 10⁹",
            job("/v1/studies", grid={"seed": [*range(1000)], "c": [*range(1000)], "k": [*range(1, 1001)]}),
        ),
    ]


def measure(folder):
    rows, lab = [], Parts(folder, concurrency=1, max_run_seconds=5)
    with lab, lab.http() as http:
        run_job(http, small_job())
        (api,), (worker,) = lab.apis, lab.workers
        for process in (api.process, worker.process, lab.process_running(run_job(http, small_job())[0])):
            resource.prlimit(process.pid, resource.RLIMIT_DATA, (CAP, CAP))
        for limit, what, send in refusals(lab, http):
            peak, started = Peak(api.process), time.perf_counter()
            reply = send()
            seconds = time.perf_counter() - started
            assert f"RULENMF_MAX_{limit}" in reply["detail"], reply
            rows.append(
                [f"`MAX_{limit}`", what, reply["status"], f"{seconds:.2f} s", f"{peak.growth() / MB:.0f} MB"]
            )

        past_the_cap = {"files": {"matrix": mtx(400_000, 1000)}, "data": {"k": 300, "solver": "plain"}}
        for limit, what, request, reason in [
            ("`MAX_RUN_SECONDS` of 5", "a job that needs minutes", {"json": slow_job()}, "out of time"),
            ("the cap itself", "a job within the limits that needs more", past_the_cap, "out of memory"),
        ]:
            started = time.perf_counter()
            job = ended(http, ok(http.post("/v1/jobs", **request), 202))
            assert (reason in job["error"], job["attempts"]) == (True, 1), job
            rows.append([limit, what, f"fails: {reason}", f"{time.perf_counter() - started:.2f} s", ""])
            run_job(http, small_job())
        assert api.running
        assert worker.running
    return markdown_table(["limit", "request", "answer", "time", "API's memory growth"], rows)
