"""Large problems: the cost of an iteration, of a whole job, and of more rows."""

import multiprocessing
import resource
import sys
import tracemalloc
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.cases import LARGEST_SHAPES, synthetic, synthetic_sparse
from benchmarks.solver import rivals
from benchmarks.solver.guided import fit
from benchmarks.solver.report import Clock, Figure, OnIteration, duration, fastest, thread_count, times
from rulenmf.options import RuleSpec, Task
from rulenmf.pipeline.analysis import analyse
from rulenmf.pipeline.problem import build_problem
from rulenmf.tables import as_table

GB = 1e9


def _short_fit(case, iterations, method="dir"):
    lam = (
        0.1 * float((case.X * case.X).sum()) / case.target.sum() / (1 if method == "dir" else len(case.cover))
    )
    return lambda: fit(case, method=method, lam=lam, max_iter=iterations, tol=0)


def _iteration(case, method="dir", count=20):
    """Seconds, from the difference between a longer and a shorter fit."""
    short, long = (fastest(_short_fit(case, n, method), 3, 4)[0] for n in (5, 5 + count))
    return (long - short) / count


def _job(case):
    """Seconds for all that a worker computes by default: automatic λ, evidence and the plain fit."""
    rules = [RuleSpec(rows=np.flatnonzero(rule).tolist()) for rule in case.cover.T]
    return fastest(lambda: analyse(build_problem(Task(k=case.k, rules=rules), as_table(case.X))))[0]


def large():
    rows, ratios, jobs = [], [], []
    for shape in LARGEST_SHAPES:
        for related in (True, False):
            case = synthetic(*shape, related=related)
            pairs = [(rivals.floor(case), _iteration(case)) for _ in range(5)]
            floor, iteration = np.median(pairs, axis=0)
            ratios.append(iteration / floor)
            jobs.append(_job(case))
            rows.append(
                [case.name, duration(floor), duration(iteration), times(ratios[-1]), duration(jobs[-1])]
            )
    goals = [
        Figure("The highest ratio to the floor", times(max(ratios)), "2×", max(ratios) <= 2),
        Figure("The longest default job", duration(max(jobs)), "30 s", max(jobs) <= 30),
    ]
    return OnIteration(["case", "floor", "iteration of `dir`", "ratio", "default job"], rows, goals)


def _peak_bytes(work):
    tracemalloc.start()
    work()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak


def _huge_sparse_fit(method, clock, threads):
    """Runs in a process of its own, whose peak memory includes X, P, Python and the libraries."""
    threadpool_limits(threads)
    case = synthetic_sparse(200_000, 20_000, 20_000_000, k=20, rules=200)
    started = clock()
    model = fit(case, method=method, c=1.0, max_iter=20)
    if not model.metrics_["representation_error"] < 100:
        raise RuntimeError("nothing was fitted")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return (clock() - started) / model.n_iter_, peak


def growth():
    rows, time_ratios, memory_ratios, peaks = [], [], [], []
    few, many = synthetic(20_000, 100, 20), synthetic(200_000, 100, 20)
    for method in ("dir", "ind"):
        seconds = [_iteration(few, method, 40), _iteration(many, method, 10)]
        memory = [_peak_bytes(_short_fit(case, 5, method)) for case in (few, many)]
        time_ratios.append(seconds[1] / seconds[0])
        memory_ratios.append(memory[1] / memory[0])
        for case, each, peak in zip((few, many), seconds, memory, strict=True):
            rows.append(
                [f"{len(case.X):,} × 100, dense", f"`{method}`", duration(each), f"{peak / GB:.3f} GB"]
            )
    # A child of this process would inherit its peak; one of a fresh server does not.
    for method in ("dir", "ind"):
        with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
            each, peak = pool.submit(_huge_sparse_fit, method, Clock.now, thread_count()).result()
        peaks.append(peak / GB)
        rows.append(
            ["200,000 × 20,000, 20 million entries", f"`{method}`", duration(each), f"{peaks[-1]:.2f} GB"]
        )
    slower, larger = max(time_ratios), max(memory_ratios)
    goals = [
        Figure("Time for an iteration at ten times the rows, at most", times(slower), "13×", slower <= 13),
        Figure("Memory at ten times the rows, at most", times(larger), "11×", larger <= 11),
        Figure("Memory for the sparse matrix", f"{max(peaks):.2f} GB", "3 GB", max(peaks) < 3),
    ]
    return OnIteration(["matrix", "method", "iteration", "peak memory"], rows, goals)
