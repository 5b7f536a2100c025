"""A real Dask scheduler and workers, as separate processes on this machine."""

import os
import subprocess
import sys
from pathlib import Path

from distributed import Client

from tests.harness import free_port

# As docs/atlases.md advises.
SETTINGS = {"DASK_DISTRIBUTED__SCHEDULER__WORK_STEALING": "False"}


class Dask:
    """`environment` reaches the scheduler and the workers. With no nanny, a killed worker stays dead."""

    def __init__(self, folder, workers=2, protocol="tcp", environment=()):
        self.address = f"{protocol}://127.0.0.1:{free_port()}"
        self._folder, self._count = Path(folder), workers
        self._environment = {**os.environ, **SETTINGS, **dict(environment), "OPENBLAS_NUM_THREADS": "1"}
        self.scheduler, self.workers = None, []

    def _start(self, *arguments):
        with (self._folder / "dask.log").open("a") as log:
            command = [
                sys.executable,
                "-m",
                "dask",
                *arguments,
                "--no-dashboard",
                "--dashboard-address=127.0.0.1:0",
            ]
            return subprocess.Popen(command, env=self._environment, cwd=self._folder, stdout=log, stderr=log)

    def add_worker(self):
        flags = ["--nthreads=1", "--no-nanny", "--host=127.0.0.1", f"--local-directory={self._folder}"]
        self.workers.append(self._start("worker", self.address, *flags))

    def client(self):
        return Client(self.address, timeout=300, set_as_default=False)

    def __enter__(self):
        self.scheduler = self._start("scheduler", f"--host={self.address}")
        try:
            for _ in range(self._count):
                self.add_worker()
            with self.client() as client:
                client.wait_for_workers(self._count, timeout=300)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for process in (*self.workers, self.scheduler):
            process.kill()
            process.wait()
