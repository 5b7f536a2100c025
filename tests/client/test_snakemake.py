"""The example pipeline, run by Snakemake itself against a real service."""

import os
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pandas as pd
import psutil

from tests.client.helpers import own
from tests.client.proxy import LoseReply, Proxy
from tests.harness import EXAMPLES
from tests.programs import program


def test_a_restarted_pipeline_makes_no_second_job(service, key, client, tmp_path):
    folder = shutil.copytree(EXAMPLES, tmp_path / "examples") / "snakemake"
    command = [program("snakemake"), "--cores", "1", "--rerun-incomplete"]
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "RULENMF_API_KEY": key, "XDG_CACHE_HOME": str(tmp_path)}

    def start(*more):
        return subprocess.Popen([*command, *more], cwd=folder, env=environment | {"RULENMF_URL": proxy.url})

    def kill_once_accepted(reply):
        """The worst moment: the job exists, and the pipeline has not learnt its id."""
        if reply.status_code == 202:
            top = psutil.Process(first.pid)
            for process in (top, *top.children(recursive=True)):
                with suppress(psutil.NoSuchProcess):
                    process.kill()
        else:
            proxy.faults += [None, LoseReply(kill_once_accepted)]

    with Proxy(service.url, LoseReply(kill_once_accepted)) as proxy:
        first = start()
        assert first.wait(200) < 0
        (job,) = own(client.jobs())
        assert not list(folder.glob("results/*/*"))

        proxy.seen.clear()
        assert start("--unlock").wait(100) == 0
        assert start().wait(200) == 0

    assert [each.id for each in own(client.jobs())] == [job.id]
    assert max(len(request.content) for request in proxy.seen) < 2000  # no table was sent again
    (results,) = folder.glob("results/*")
    assert {file.name for file in results.iterdir()} == {
        "report.html",
        "result.xlsx",
        "shares.csv",
        "markers.csv",
    }
    shares = pd.read_csv(results / "shares.csv", index_col=0, float_precision="round_trip")
    assert shares.to_numpy().tolist() == job.result().shares.to_numpy().tolist()
