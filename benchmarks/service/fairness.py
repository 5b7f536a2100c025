"""How long one user waits while another downloads eight workbooks."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from benchmarks.pages import markdown_table
from tests.harness import Served, ok, run_job, small_job

ROWS, EXPORTS, SUBMITS = 10_000, 8, 5


def timed(request):
    started = time.perf_counter()
    request().raise_for_status()
    return time.perf_counter() - started


def measure(folder):
    with Served(folder) as service, service.new_user() as exporter, service.new_user() as other:
        values = np.random.default_rng(0).integers(0, 50, (ROWS, 8)).tolist()
        job, _ = run_job(exporter, {"matrix": values, "k": 5, "solver": {"method": "plain", "max_iter": 5}})
        ok(other.post("/v1/jobs", json=small_job()), 202)

        def export():
            return exporter.get(f"/v1/jobs/{job['id']}/download?format=xlsx")

        alone = min(timed(export) for _ in range(2))  # the first also loads the library
        with ThreadPoolExecutor(EXPORTS) as threads:
            exports = [threads.submit(timed, export) for _ in range(EXPORTS)]
            time.sleep(alone / 2)
            submits = []
            while len(submits) < SUBMITS and not all(each.done() for each in exports):
                submits.append(timed(lambda: other.post("/v1/jobs", json=small_job())))
            for each in exports:
                each.result()
    slowest = max(submits)
    return markdown_table(
        ["one export alone", f"slowest submit during {EXPORTS} exports", "ratio", "goal"],
        [(f"{alone:.2f} s", f"{slowest:.2f} s", f"{slowest / alone:.2f}", "under 0.5")],
    )
