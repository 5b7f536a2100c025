"""Sharing a machine's cores among jobs."""

import os

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
)


def share_cores(concurrency: int | None) -> tuple[int, int]:
    """Jobs at once, and threads for each. By default at least two jobs, so a long one blocks no one."""
    from joblib import cpu_count  # it knows a container's quota

    cores: int = cpu_count()
    concurrency = concurrency or min(cores, max(2, cores // 4))
    return concurrency, max(1, cores // concurrency)


def limit_threads(threads: int) -> None:
    """Cap the threads of libraries yet to be loaded, also in children. A lower cap stays."""
    for variable in _THREAD_VARIABLES:
        current = os.environ.get(variable, "")
        if not (current.isdecimal() and 0 < int(current) < threads):
            os.environ[variable] = str(threads)
