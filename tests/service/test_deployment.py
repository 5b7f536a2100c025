"""The Dockerfile and the compose file, as far as they can be tried without a Docker engine."""

import os
import re
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import httpx
import psycopg
import pytest
import yaml

from rulenmf_cli.processes import Part, listen, rulenmf_command
from tests.harness import Parts, eventually, run_job, small_job

ROOT = Path(__file__).parents[2]
COMPOSE = (ROOT / "docker-compose.yml").read_text()
SECRETS = {
    "POSTGRES_PASSWORD": "p@ss/word",
    "REDIS_PASSWORD": "0a1b2c",
    "RULENMF_ADMIN_KEY": "compose-admin-key",
}


@pytest.mark.parametrize(
    "command",
    ["hadolint Dockerfile", "check-jsonschema --builtin-schema vendor.compose-spec docker-compose.yml"],
)
def test_linters_pass(command):
    tool, *arguments = command.split()
    run = subprocess.run(
        [Path(sys.executable).with_name(tool), *arguments], cwd=ROOT, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stdout + run.stderr


def test_no_secret_has_a_default_and_only_the_api_is_published():
    assert {name for name, how in re.findall(r"\$\{(\w+)(:?.)", COMPOSE) if how != ":?"} == {
        "RULENMF_PUBLISH"
    }
    services = yaml.safe_load(COMPOSE)["services"]
    assert [name for name, service in services.items() if "ports" in service] == ["api"]
    assert [name for name, service in services.items() if "healthcheck" not in service] == ["migrate"]


def free_port():
    with listen("127.0.0.1", 0) as free:
        return free.getsockname()[1]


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
                Part(name, rulenmf_command(*services[name]["command"]), environment, tmp_path / "output.log")
            )
        for name in ("api", "worker"):
            eventually(lambda name=name: healthy(services[name]), what=name)
        headers = {"Authorization": f"Bearer {SECRETS['RULENMF_ADMIN_KEY']}"}
        with httpx.Client(
            base_url=f"http://127.0.0.1:{api_port}", headers=headers, timeout=200, trust_env=False
        ) as http:
            run_job(http, small_job())
