"""Blocks on a real Dask cluster."""

import time

import dask
import numpy as np
import pytest
import trustme

from rulenmf.fitting.blocks import cluster as module
from rulenmf.fitting.blocks.executors import Threads
from tests.harness import eventually, free_port
from tests.large.cluster import Dask
from tests.large.tables import RULES, K, in_blocks, in_memory

POISSON = {"k": K, "solver": {"method": "plain", "loss": "poisson"}}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Dask(tmp_path_factory.mktemp("dask")) as running:
        yield running


def on(cluster, on_progress=None):
    return {"dask_address": cluster.address, "on_progress": on_progress}


def assert_same(found, expected):
    for name in ("F", "G"):
        np.testing.assert_array_equal(found.arrays[name], expected.arrays[name])


def in_pass(number, action):
    """A callback that acts once, in the middle of that pass."""
    waiting = [action]

    def on_progress(progress):
        if (
            waiting
            and progress.stage.startswith("fitting all rows, block 2")
            and progress.iteration == number
        ):
            waiting.pop()()

    on_progress.waiting = waiting
    return on_progress


@pytest.mark.parametrize("task", [POISSON, {"k": K}, {"k": K, "rules": RULES}], ids=["plain", "auto", "dir"])
def test_two_workers_give_what_one_machine_gives(cluster, table, task):
    X, sheet, _ = table
    found = in_blocks(X, sheet, how=on(cluster), **task)
    assert found.result.blocks.on_cluster
    assert_same(found, in_blocks(X, sheet, **task))
    if "rules" not in task:
        expected = in_memory(X, sheet, **task).result.metrics.objective
        assert found.result.metrics.objective == pytest.approx(expected, rel=1e-3)


def test_batches_are_allowed_for_on_the_cluster_too(cluster, table):
    X, sheet, _ = table
    sheet, task = sheet.assign(run=np.arange(len(sheet)) % 5), POISSON | {"batch_column": "run"}
    found = in_blocks(X, sheet, how=on(cluster), **task)
    assert (found.result.blocks.on_cluster, len(found.result.batches)) == (True, 5)
    assert_same(found, in_blocks(X, sheet, **task))


def test_blocks_stay_on_their_workers_and_are_dropped_at_the_end(cluster, table):
    task, held = {"k": K, "solver": {"method": "plain", "max_iter": 4, "tol": 0}}, []
    with cluster.client() as client:

        def look(progress):
            if progress.stage.startswith("fitting all rows") and progress.iteration > max(1, len(held) + 1):
                found = client.run(
                    lambda dask_worker: {k for k, v in dask_worker.data.items() if hasattr(v, "X")}
                )
                held.append(found)

        count = in_blocks(table[0], how=on(cluster, look), **task).result.blocks.count
        assert len(held) == 3
        assert held[0] == held[1] == held[2]
        assert all(held[0].values())
        assert sum(map(len, held[0].values())) == count
        eventually(lambda: not any(client.has_what().values()), what="the blocks to be dropped")


def test_a_result_may_take_longer_to_arrive_than_a_report_waits(cluster):
    class SlowToSend:
        def __reduce__(self):
            time.sleep(5 * module.REPORT_SECONDS)
            return str, ("arrived",)

    deadline = time.monotonic() + 60

    def on_done(_):
        assert time.monotonic() < deadline

    with module.Cluster(cluster.address, fallback=Threads(1, 0)) as executor:
        assert list(executor.run([lambda: SlowToSend()], on_done)) == ["arrived"]
        assert executor.failure is None


def test_a_cancel_ends_the_work_on_the_cluster(cluster, table):
    def cancel():
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        in_blocks(table[0], how=on(cluster, in_pass(2, cancel)), **POISSON)
    with cluster.client() as client:
        eventually(lambda: not client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))


def test_a_worker_and_then_the_scheduler_are_killed_in_mid_fit(cluster, table):
    expected = in_blocks(table[0], **POISSON)
    kill = in_pass(2, cluster.workers[0].kill)
    found = in_blocks(table[0], how=on(cluster, kill), **POISSON)
    assert not kill.waiting
    assert found.result.blocks.on_cluster
    assert_same(found, expected)

    found = in_blocks(table[0], how=on(cluster, in_pass(2, cluster.scheduler.kill)), **POISSON)
    assert not found.result.blocks.on_cluster
    assert "Dask cluster could not be used" in found.result.warnings[-1]
    assert_same(found, expected)


def test_without_its_cluster_a_job_runs_on_the_worker_and_says_so(table, monkeypatch):
    monkeypatch.setattr(module, "CONNECT_SECONDS", 1)
    address = f"tcp://127.0.0.1:{free_port()}"
    found = in_blocks(table[0], how={"dask_address": address}, k=1, solver="plain")
    assert address in found.result.warnings[-1]


def test_tls_follows_the_settings_of_dask(table, tmp_path, monkeypatch):
    monkeypatch.setattr(module, "CONNECT_SECONDS", 3)

    def settings(name):
        authority = trustme.CA()
        authority.cert_pem.write_to_path(ca := tmp_path / f"{name}-ca.pem")
        authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(own := tmp_path / name)
        certificates = {f"tls.{role}.cert": str(own) for role in ("client", "scheduler", "worker")}
        values = {"require-encryption": True, "tls.ca-file": str(ca), **certificates}
        return {f"distributed.comm.{key}": value for key, value in values.items()}

    ours, strangers = settings("ours"), settings("strangers")
    variables = {
        f"DASK_{key.upper().replace('.', '__').replace('-', '_')}": str(value) for key, value in ours.items()
    }
    with dask.config.set(ours), Dask(tmp_path, 1, "tls", variables) as cluster:
        assert in_blocks(table[0], how=on(cluster), k=1, solver="plain").result.blocks.on_cluster
        with dask.config.set(strangers):
            assert not in_blocks(table[0], how=on(cluster), k=1, solver="plain").result.blocks.on_cluster
