"""How the cost of a report grows with the table: `python -m benchmarks.report [--write]`."""

import sys
import time
from dataclasses import replace

import numpy as np

from benchmarks.pages import markdown_table, rewrite
from rulenmf.core.measures import shares
from rulenmf.options import Task
from rulenmf.pipeline.analysis import analyse
from rulenmf.pipeline.problem import build_problem
from rulenmf.tables import as_table
from rulenmf_api.report import render_report


def enlarged(n_rows, n_columns, k):
    """A real result's words, with random arrays of this size. Only the arrays grow with the table."""
    rng = np.random.default_rng(0)
    rules = [f"x{at} > 0.9" for at in range(2 * k)]
    small = analyse(
        build_problem(Task(k=k, rules=rules, solver={"max_iter": 5}), as_table(rng.random((500, 2 * k))))
    )
    arrays = {"F": rng.random((n_rows, k)) ** 20, "G": rng.random((n_columns, k)) ** 20}
    arrays["target"] = np.resize(small.arrays["target"], (n_rows, k))
    arrays["shares"] = shares(arrays["F"], arrays["G"])
    columns, ids = [f"x{at}" for at in range(n_columns)], [f"cell-{at}" for at in range(n_rows)]
    return replace(small, arrays=arrays, columns=columns, row_ids=ids)


def main():
    rows = []
    for n_rows, n_columns, k in (
        (500, 13, 3),
        (100_000, 54_676, 3),
        (1_000, 200, 60),
        (1_000_000, 2_000, 20),
    ):
        analysis, seconds = enlarged(n_rows, n_columns, k), []
        for _ in range(3):
            started = time.process_time()
            size = len(render_report(analysis, "Timing").encode())
            seconds.append(time.process_time() - started)
        rows.append([f"{n_rows:,}", f"{n_columns:,}", k, f"{min(seconds):.2f}", f"{size / 1000:,.0f}"])
    print(table := markdown_table(["rows", "columns", "k", "CPU seconds", "file, kB"], rows))
    if "--write" in sys.argv:
        rewrite("benchmarks/report.md", "report", table)


if __name__ == "__main__":
    main()
