"""`python -m benchmarks.atlas [one-machine dask] [--write]`: planted atlases, by reference."""

import argparse
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import psutil

from benchmarks import planted_atlas
from benchmarks.discovery.tables import matched_mean
from benchmarks.pages import markdown_table, rewrite
from benchmarks.planted_atlas import COLUMNS, K
from benchmarks.service.memory import MB, Peak
from benchmarks.solver.report import machine
from rulenmf.limits import Limits
from rulenmf.options import Task
from rulenmf.pipeline.analysis import analyse
from rulenmf.pipeline.large.analysis import analyse_large
from rulenmf.pipeline.problem import build_problem
from rulenmf.tables import open_table
from tests.harness import Served, array, ended, ok, run_job, small_job
from tests.large.cluster import Dask

MEMORY = 3 * 2**29


def one_machine(folder):
    rows, root = [], folder / "data"
    root.mkdir()
    with Served(folder / "service", data_roots=root, max_memory_bytes=MEMORY, concurrency=1) as service:
        http = service.new_user()
        worker = service.process_running(run_job(http, small_job())[0])
        for n_rows in (100_000, 1_000_000):
            true = planted_atlas.write_h5ad(path := root / f"{n_rows}.h5ad", n_rows)
            peak, started = Peak(worker), time.perf_counter()
            dataset = ok(http.post("/v1/datasets", json={"path": str(path)}), 201)
            job = ok(http.post("/v1/jobs", json={"matrix": {"dataset": dataset["id"]}, "k": K}), 202)
            accepted = time.perf_counter() - started
            while (job := ended(http, job))["status"] in ("queued", "running"):
                pass
            seconds = time.perf_counter() - started
            assert job["status"] == "succeeded", job
            passes = ok(http.get(f"/v1/jobs/{job['id']}/result"))["metrics"]["iterations"]
            score = matched_mean(np.corrcoef(true.T, array(http, job, "shares").T)[:K, K:])
            sizes = (f"{size / MB:,.0f} MB" for size in (path.stat().st_size, peak.growth()))
            rows.append(
                [f"{n_rows:,}", *sizes, f"{accepted:.1f} s", f"{seconds:.0f} s", passes, f"{score:.3f}"]
            )
    return markdown_table(
        ["rows", "file", "peak memory", "accepted after", "done after", "passes", "score"], rows
    )


def dask(folder):
    planted_atlas.write_h5ad(path := folder / "cells.h5ad", 100_000)
    table, rows = open_table(path), []
    with Dask(folder) as cluster:
        for loss in ("poisson", "squared"):
            task, sent = Task(k=K, solver={"method": "plain", "loss": loss, "restarts": 4}), {}

            def count_bytes(progress, sent=sent):
                if progress.stage.startswith("fitting all rows"):
                    sent.setdefault(progress.iteration, psutil.net_io_counters(pernic=True)["lo"].bytes_sent)

            found = analyse_large(
                task, table, [], Limits(), dask_address=cluster.address, on_progress=count_bytes
            )
            blocks, whole = found.result.blocks, analyse(build_problem(task, table))
            assert blocks.on_cluster, found.result.warnings
            ratio = found.result.metrics.objective / whole.result.metrics.objective
            per_pass = np.median(np.diff(list(sent.values())))
            arrays = per_pass / blocks.count / (8 * COLUMNS * K)
            rows.append([loss, blocks.count, f"{ratio:.5f}", f"{per_pass / MB:.1f} MB", f"{arrays:.1f}"])
    header = ["loss", "blocks", "loss ÷ loss in memory", "sent in a pass", "n × k arrays for each block"]
    return markdown_table(header, rows)


SECTIONS = {"one-machine": one_machine, "dask": dask}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="|".join(SECTIONS), help="both by default")
    parser.add_argument("--write", action="store_true", help="put the tables into docs/benchmarks/atlas.md")
    arguments = parser.parse_args()
    for name in arguments.sections or SECTIONS:
        with TemporaryDirectory() as temporary:
            text = f"{SECTIONS[name](Path(temporary))}\n\n{machine()}"
        print(text, end="\n\n", flush=True)
        if arguments.write:
            rewrite("benchmarks/atlas.md", name, text)
