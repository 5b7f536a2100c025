"""Timing, and what a section of the benchmark hands back."""

import platform
import time
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import psutil
from threadpoolctl import threadpool_info

from benchmarks.pages import markdown_table


class Figure(NamedTuple):
    """A line under a table. The terminal also says if it falls short of its goal."""

    name: str
    seen: str
    goal: str | None = None
    reached: bool = True


class OnIteration(NamedTuple):
    header: list[str]
    rows: list[list]
    figures: list[Figure]

    def __str__(self):
        figures = "\n".join(f"- {figure.name}: {figure.seen}." for figure in self.figures)
        return f"{markdown_table(self.header, self.rows)}\n\n{figures}".strip()


class Clock:
    """Wall time, unless the run asked for processor time."""

    now = time.perf_counter

    @classmethod
    def is_wall(cls):
        return cls.now is time.perf_counter


def fastest(work, tries=5, patience=1.0):
    """The least time of up to `tries` calls, begun within `patience` seconds, and the last result."""
    times = []
    while len(times) < tries and sum(times) < patience:
        started = Clock.now()
        result = work()
        times.append(Clock.now() - started)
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
    clock = "wall time" if Clock.is_wall() else "processor time"
    processor, load = next(names, platform.machine()), psutil.getloadavg()[0]
    return (
        f"Measured in {clock} on {thread_count()} of {psutil.cpu_count()} cores ({processor}), "
        f"at a load average of {load:.1f}.\nPython {platform.python_version()}, {libraries}."
    )
