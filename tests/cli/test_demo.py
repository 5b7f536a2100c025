import os
import re
import socket
import subprocess
import time
from contextlib import suppress

import psutil
import pytest

from rulenmf_cli.embedded import EmbeddedServers
from rulenmf_cli.processes import rulenmf_command
from tests.harness import alive


def test_the_demo_uses_its_own_servers_and_leaves_nothing(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as the_labs:
        address = f"127.0.0.1:{the_labs.getsockname()[1]}"
        environment = os.environ | {
            "TMPDIR": str(tmp_path),
            "RULENMF_URL": f"http://{address}",
            "RULENMF_DATABASE_URL": f"postgresql://lab@{address}/lab",
            "RULENMF_BROKER_URL": f"redis://{address}",
            "CELERY_BROKER_URL": f"redis://{address}",
            "RULENMF_MAX_K": "1",
        }
        demo = psutil.Popen(
            rulenmf_command("demo"), env=environment, cwd=tmp_path, stdout=subprocess.PIPE, text=True
        )
        processes, folders = set(), set()
        while demo.poll() is None:
            with suppress(psutil.NoSuchProcess):
                processes.update(demo.children(recursive=True))
            folders.update(tmp_path.glob("rulenmf-demo-*"))
            time.sleep(0.2)
        the_labs.setblocking(False)
        with pytest.raises(BlockingIOError):
            the_labs.accept()

    output = demo.communicate()[0]
    assert demo.returncode == 0
    rules = re.findall(r"Factor \d\n  markers: \w+.*\n  rule: (.+)\n  verdict: supported", output)
    assert len(rules) == 4
    assert {'smoker == "yes"', 'asthma == "yes" and steroids == "no"'} < set(rules)  # as they were planted
    assert len(processes) >= 4
    assert not list(filter(alive, processes))
    assert not list(tmp_path.iterdir())
    assert not EmbeddedServers(folders.pop()).socket_dir.exists()
