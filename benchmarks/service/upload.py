"""A 200 MB CSV through the API, against pyarrow's own reader plus storing the same numbers."""

import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from benchmarks.pages import markdown_table
from benchmarks.service.memory import MB, Peak
from rulenmf.tables import as_table
from rulenmf_store import datasets
from tests.harness import Parts, ok

COLUMNS = 100
CELLS = {
    "full-precision floats": lambda rng, n: rng.random(n),
    "three decimals": lambda rng, n: (100 * rng.random(n)).round(3),
    "counts below 1,000": lambda rng, n: rng.integers(0, 1000, n),
}


def measure(folder):
    rows = []
    with Parts(folder, workers=0) as lab, lab.new_user() as http:  # so no upload finds the baseline's copy
        for kind, cells in CELLS.items():
            path = write(Path(folder) / "table.csv", cells)
            runs = []
            for _ in range(5):
                runs.append((*floor(lab, path), sending(http, path), *through_api(lab, http, path)))
                lab.sql("TRUNCATE datasets, blobs CASCADE")
                lab.sql("CHECKPOINT")
            reading, storing, sent, seconds = np.median(runs, axis=0)[:4]
            memory, slowest = np.max(runs, axis=0)[4:]
            size = path.stat().st_size
            rows.append([
                f"{kind}, {size / MB:.0f} MB", f"{reading:.1f} + {storing:.1f} s", f"{seconds - sent:.1f} s",
                f"{(seconds - sent) / (reading + storing):.2f}×",
                f"{seconds:.1f} s, {seconds / (reading + storing):.2f}×",
                f"{memory / size:.1f}×", f"{1000 * slowest:.0f} ms",
            ])  # fmt: skip
    header = [
        "cells",
        "pyarrow + storing",
        "ours",
        "ratio",
        "with sending the file",
        "peak memory / file size",
        "slowest other request",
    ]
    return markdown_table(header, rows)


def write(path, cells):
    rng = np.random.default_rng(0)
    with path.open("wb") as file:
        while file.tell() < 200 * MB:
            block = pa.table({f"c{at}": cells(rng, 2000) for at in range(COLUMNS)})
            csv.write_csv(block, file, csv.WriteOptions(include_header=not file.tell()))
    return path


def floor(lab, path):
    started = time.perf_counter()
    read = csv.read_csv(path)
    reading = time.perf_counter() - started
    table = as_table(read.to_pandas())  # not counted
    started = time.perf_counter()
    with lab.database.transaction() as session:
        datasets.save(session, "admin", table, None)
    return reading, time.perf_counter() - started


def sending(http, path):
    """The same upload, refused for an unknown field once it has arrived and before it is read."""
    started = time.perf_counter()
    with path.open("rb") as file:
        ok(http.post("/v1/datasets", files={"file": file}, data={"unknown": "field"}), 422)
    return time.perf_counter() - started


def through_api(lab, http, path):
    peak, waits = Peak(lab.apis[0].process), []

    def upload():
        started = time.perf_counter()
        with path.open("rb") as file:
            ok(http.post("/v1/datasets", files={"file": file}), 201)
        return time.perf_counter() - started

    with ThreadPoolExecutor(1) as uploader:
        uploading = uploader.submit(upload)
        while not uploading.done():
            started = time.perf_counter()
            ok(http.get("/v1/jobs"))
            waits.append(time.perf_counter() - started)
            time.sleep(0.1)
    return uploading.result(), peak.growth(), max(waits)
