"""The Dockerfile and the compose file, as far as they can be tried without a Docker engine."""

import json
import os
import re
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import anndata
import httpx
import numpy as np
import psycopg
import pytest
import yaml

from rulenmf_cli.processes import ChildProcess, rulenmf_command
from tests.harness import Parts, Served, array, eventually, free_port, run_job, small_job
from tests.large.tables import planted
from tests.programs import program

ROOT = Path(__file__).parents[2]
COMPOSE = (ROOT / "docker-compose.yml").read_text()
SECRETS = {
    "POSTGRES_PASSWORD": "p@ss/word",
    "REDIS_PASSWORD": "0a1b2c",
    "RULENMF_ADMIN_KEY": "compose-admin-key",
}


def compose_config(folder, secrets, *flags):
    """What Docker Compose itself makes of the file, with this `.env` beside it. It needs no engine."""
    (folder / "docker-compose.yml").write_text(COMPOSE)
    (folder / ".env").write_text("".join(f"{name}={value}\n" for name, value in secrets.items()))
    command = [program("docker-compose"), *flags, "config", "--format=json"]
    return subprocess.run(command, cwd=folder, env={"HOME": str(folder)}, capture_output=True, text=True)


@pytest.fixture
def resolved(tmp_path):
    (tmp_path / "rulenmf.env").write_text("RULENMF_MAX_K=7\n")
    run = compose_config(tmp_path, SECRETS)
    assert (run.returncode, run.stderr) == (0, "")
    return json.loads(run.stdout)["services"]


def test_compose_passes_on_the_secrets_and_the_other_settings(resolved):
    for name in ("migrate", "api", "worker"):
        environment = resolved[name]["environment"]
        assert (environment["PGPASSWORD"], environment["RULENMF_MAX_K"]) == ("p@ss/word", "7")
        assert environment["RULENMF_BROKER_URL"] == "redis://:0a1b2c@redis:6379/0"
        assert ("RULENMF_ADMIN_KEY" in environment) == (name == "api")
    assert [port["host_ip"] for port in resolved["api"]["ports"]] == ["127.0.0.1"]


def test_replicas_share_no_volume_and_postgres_has_time_to_stop(resolved):
    # Docker fills an empty volume from the image, and replicas that start together race (moby/moby#43068).
    assert [name for name, service in resolved.items() if "volumes" in service] == ["postgres"]
    assert resolved["postgres"]["stop_grace_period"] == "2m0s"


@pytest.mark.parametrize("secret", SECRETS)
def test_compose_refuses_to_go_without_a_secret(secret, tmp_path):
    run = compose_config(tmp_path, SECRETS | {secret: ""})
    assert run.returncode != 0
    assert f"{secret} is missing a value" in run.stderr


def test_no_secret_has_a_default_and_only_the_api_is_published():
    assert {name for name, how in re.findall(r"\$\{(\w+)(:?.)", COMPOSE) if how != ":?"} == {
        "RULENMF_PUBLISH"
    }
    services = yaml.safe_load(COMPOSE)["services"]
    assert [name for name, service in services.items() if "ports" in service] == ["api"]
    assert [name for name, service in services.items() if "healthcheck" not in service] == ["migrate"]


def test_dask_is_a_profile_that_gets_no_secret(resolved, tmp_path):
    services = json.loads(compose_config(tmp_path, SECRETS, "--profile=dask").stdout)["services"]
    assert services.keys() - resolved.keys() == {"dask-scheduler", "dask-worker"}
    for name in ("dask-scheduler", "dask-worker"):
        assert not any(secret in json.dumps(services[name]) for secret in SECRETS.values())


def test_the_dask_profile_runs_as_plain_processes_and_serves_the_workers_jobs(tmp_path):
    here = {"0.0.0.0": "127.0.0.1", "//dask-scheduler": "//127.0.0.1"}
    here |= {port: str(free_port()) for port in ("8786", "8787", "8788")}
    services = yaml.safe_load(re.sub("|".join(map(re.escape, here)), lambda match: here[match[0]], COMPOSE))[
        "services"
    ]
    with ExitStack() as running:
        for name in ("dask-scheduler", "dask-worker"):
            service = services[name]
            command = [sys.executable, "-m", *service["entrypoint"], *service["command"]]
            part = ChildProcess(name, command, service.get("environment", {}), tmp_path / "dask.log")
            running.callback(part.stop)
            part.start()
            eventually(lambda service=service: healthy(service), 120, name)
        X, _, true = planted()
        anndata.AnnData(X.astype("float32")).write_h5ad(path := tmp_path / "cells.h5ad")
        settings = {
            "dask_address": f"tcp://127.0.0.1:{here['8786']}",
            "data_roots": tmp_path,
            "concurrency": 1,
        }
        http = running.enter_context(
            running.enter_context(Served(tmp_path / "service", **settings)).new_user()
        )
        job, result = run_job(http, {"matrix": {"path": str(path)}, "k": 4})
        assert result["blocks"]["on_cluster"], result["warnings"]
        assert (np.corrcoef(true.T, array(http, job, "shares").T)[:4, 4:].max(axis=1) > 0.97).all()


def healthy(service):
    kind, *command = service["healthcheck"]["test"]
    command = command[0] if kind == "CMD-SHELL" else [sys.executable, *command[1:]]
    return subprocess.run(command, shell=kind == "CMD-SHELL", capture_output=True).returncode == 0


def test_the_compose_files_commands_and_environment_run_as_plain_processes(tmp_path):
    postgres_port, redis_port, api_port = free_port(), free_port(), free_port()
    text = re.sub(r"\$\{(\w+):\?[^}]*\}", lambda match: SECRETS[match[1]], COMPOSE)
    here = {
        "@postgres:5432": f"@127.0.0.1:{postgres_port}",
        "@redis:6379": f"@127.0.0.1:{redis_port}",
        "0.0.0.0": "127.0.0.1",
        "8000": api_port,
        "/tmp/alive": tmp_path / "alive",
    }
    text = re.sub("|".join(map(re.escape, here)), lambda match: str(here[match[0]]), text)
    services = yaml.safe_load(text)["services"]

    servers = Parts(tmp_path, apis=0, workers=0).servers
    with ExitStack() as running:

        def start(part):
            running.callback(part.stop)
            part.start()

        servers.make_socket_dir()
        running.callback(servers.remove_socket_dir)
        postgres, valkey = servers.postgres(), servers.valkey()
        postgres.command += [
            *services["postgres"]["command"][1:],
            "--listen_addresses=127.0.0.1",
            f"--port={postgres_port}",
        ]
        valkey.command += [
            *services["redis"]["command"][1:],
            "--bind",
            "127.0.0.1",
            "--port",
            str(redis_port),
        ]
        (tmp_path / "postgres" / "pg_hba.conf").write_text(
            "local all all trust\nhost all all 127.0.0.1/32 scram-sha-256\n"
        )
        start(postgres)
        start(valkey)
        local = f"host={servers.socket_dir} port={postgres_port} user=rulenmf dbname=postgres"
        eventually(lambda: psycopg.pq.PGconn.ping(local.encode()) == psycopg.pq.Ping.OK)
        with psycopg.connect(local, autocommit=True) as image:  # what the Postgres image does with these
            made = services["postgres"]["environment"]
            image.execute(f"ALTER USER {made['POSTGRES_USER']} PASSWORD '{made['POSTGRES_PASSWORD']}'")
            image.execute(f"CREATE DATABASE {made['POSTGRES_DB']}")

        migrate = services["migrate"]
        subprocess.run(
            rulenmf_command(*migrate["command"]), env=os.environ | migrate["environment"], check=True
        )
        assert not healthy(services["worker"])
        for name in ("worker", "api"):
            environment = services[name]["environment"] | {"RULENMF_CONCURRENCY": "1"}
            start(
                ChildProcess(
                    name, rulenmf_command(*services[name]["command"]), environment, tmp_path / "output.log"
                )
            )
        for name in ("api", "worker"):
            eventually(lambda name=name: healthy(services[name]), what=name)
        headers = {"Authorization": f"Bearer {SECRETS['RULENMF_ADMIN_KEY']}"}
        with httpx.Client(
            base_url=f"http://127.0.0.1:{api_port}", headers=headers, timeout=200, trust_env=False
        ) as http:
            run_job(http, small_job())
