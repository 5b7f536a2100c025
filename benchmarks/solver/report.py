"""Timing, and what a section of the benchmark hands back."""

import platform
import time
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import psutil
from threadpoolctl import threadpool_info

from benchmarks.pages import markdown_table


class Goal(NamedTuple):
    wanted: str
    seen: str
    met: bool

    def __str__(self):
        return f"- {self.wanted}: {self.seen}, {'met' if self.met else '**missed**'}."


class Report(NamedTuple):
    header: list[str]
    rows: list[list]
    goals: list[Goal]

    def __str__(self):
        goals = "\n".join(map(str, self.goals))
        return f"{markdown_table(self.header, self.rows)}\n\n{goals}".strip()


def fastest(work, tries=5, patience=1.0):
    """The least wall time of up to `tries` calls, begun within `patience` seconds, and the last result."""
    times = []
    while len(times) < tries and sum(times) < patience:
        started = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - started)
    return min(times), result


def duration(seconds):
    return f"{seconds:.1f} s" if seconds >= 1 else f"{seconds * 1000:.{1 if seconds < 0.1 else 0}f} ms"


def times(ratio):
    return f"{ratio:.{0 if ratio >= 20 else 1 if ratio >= 3 else 2}f}×"


def thread_count():
    return min(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")


def machine():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    libraries = ", ".join(f"{name} {version(name)}" for name in ("NumPy", "SciPy", "Numba", "scikit-learn"))
    return (
        f"{next(names, platform.machine())}, {psutil.cpu_count()} cores; threads: {thread_count()}; "
        f"load average at the start: {psutil.getloadavg()[0]:.1f}.\n"
        f"Python {platform.python_version()}, {libraries}."
    )
