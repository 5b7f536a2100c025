from contextlib import suppress

import psutil

from tests.harness import array, ended, ok


def family(process):
    return [process, *process.children(recursive=True)]


def send(processes, what):
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.send_signal(what)


def outcome(http, job):
    job = ended(http, job)
    assert job["status"] == "succeeded", job
    result = ok(http.get(f"/v1/jobs/{job['id']}/result"))
    del result["metrics"]["seconds"], result["record"]["created_at"]
    return result, [array(http, job, name).tobytes() for name in ("F", "G", "membership", "target")]
