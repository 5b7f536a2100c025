"""Each form of RULENMF_BROKER_URL, against a real server."""

import subprocess
from contextlib import contextmanager

import pytest
from redis import Redis

from rulenmf_cli.embedded import EmbeddedServers
from rulenmf_store.broker import QUEUE, Broker, celery_app, is_reachable, require_trusted
from rulenmf_store.errors import SetupError
from tests.harness import Parts, eventually, free_port, run_job, small_job
from tests.programs import missing, program

PASSWORD, IN_A_URL = "p@ss/w+rd", "p%40ss%2Fw%2Brd"


@contextmanager
def redis_server(folder, *options):
    """Gives the path of its Unix socket."""
    servers = EmbeddedServers(folder)
    servers.make_socket_dir()
    server, socket = servers.valkey(), servers.socket_dir / "valkey.sock"
    server.command += ["--bind", "127.0.0.1", *map(str, options)]
    server.start()
    try:
        eventually(lambda: socket.exists() or not server.running)
        if not server.running and "tls-port" in server.log_tail():
            missing("this Redis was built without TLS")
        assert server.running, server.log_tail()
        yield socket
    finally:
        server.stop()
        servers.remove_socket_dir()


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    port = free_port()
    with redis_server(tmp_path_factory.mktemp("redis"), "--port", port, "--requirepass", PASSWORD) as socket:
        yield {"socket": socket, "host": f"127.0.0.1:{port}", "password": IN_A_URL}


@pytest.fixture(scope="module")
def tls(tmp_path_factory):
    """A server whose certificate, for `localhost`, was signed by the authority `ca` and not by `other`."""
    folder, port = tmp_path_factory.mktemp("tls"), free_port()

    def certificate(name, options):
        request = f"req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN={name} {options}"
        files = ["-keyout", f"{name}.key", "-out", f"{name}.pem"]
        subprocess.run([program("openssl"), *request.split(), *files], cwd=folder, check=True)
        return folder / f"{name}.pem"

    ca, other = (certificate(name, "-addext keyUsage=keyCertSign") for name in ("ca", "other"))
    signed = "-CA ca.pem -CAkey ca.key -addext subjectAltName=DNS:localhost -addext basicConstraints=CA:FALSE"
    own = certificate("server", signed)
    files = ["--tls-cert-file", own, "--tls-key-file", own.with_suffix(".key")]
    with redis_server(folder, "--tls-port", port, "--tls-auth-clients", "no", *files):
        yield {"port": port, "ca": ca, "other": other}


@pytest.mark.parametrize(
    ("url", "database"),
    [
        ("unix://:{password}@{socket}", 0),
        ("unix://:{password}@{socket}?db=3", 3),
        ("unix://{socket}?db=3&password={password}", 3),
        ("redis+socket://:{password}@{socket}?db=4", 4),
        ("redis+socket://:{password}@{socket}?virtual_host=5", 5),
        ("redis://:{password}@{host}", 0),
        ("redis://default:{password}@{host}/6", 6),
        ("redis://:{password}@{host}?db=7", 7),
        ("redis://{host}/8?username=default&password={password}", 8),
        ("redis://:{password}@{host}/9;redis://:{password}@{host}/10", 9),
    ],
)
def test_messages_go_to_the_database_that_the_url_names(plain, url, database):
    with Redis(unix_socket_path=str(plain["socket"]), password=PASSWORD, db=database) as redis:
        redis.flushall()
        broker = Broker(url.format(**plain))
        broker.top_up(2)
        broker.close()
        assert redis.llen(QUEUE) == 2
        assert list(redis.info("keyspace")) == [f"db{database}"]


@pytest.mark.parametrize(
    ("url", "message"),
    [
        ("amqp://:secret@localhost", "must look like"),
        ("localhost:6379", "must look like"),
        ("redis://:secret/x@localhost/0", "special character"),
        ("redis://:secret@localhost/queue", "by its number"),
        ("redis://:secret@localhost/1?db=2", "one Redis database"),
        ("unix://:secret@/run/redis.sock?db=-1", "by its number"),
        ("rediss://:secret@localhost?ssl_cert_reqs=no", "`required` or `none`"),
        ("rediss://:secret@localhost?ssl_ca_certs=/no/such.pem", "Cannot read /no/such.pem"),
    ],
)
def test_a_mistaken_url_is_explained_without_its_password(url, message):
    with pytest.raises(SetupError, match=message) as refusal:
        celery_app(url)
    assert "secret" not in str(refusal.value)


@pytest.mark.parametrize(
    "url",
    [
        "rediss://localhost:{port}/0",
        "rediss://localhost:{port}/0?ssl_ca_certs={other}",
        "rediss://127.0.0.1:{port}/0?ssl_ca_certs={ca}",
        "redis://127.0.0.1:{port}/0?ssl_ca_certs={ca}",
    ],
)
def test_a_certificate_of_an_unknown_authority_or_another_host_is_refused(tls, url):
    assert not is_reachable(url.format(**tls))
    with pytest.raises(SetupError, match=r"not trusted.*ssl_ca_certs"):
        require_trusted(url.format(**tls))


@pytest.mark.parametrize(
    "url",
    [
        "rediss://localhost:{port}/0?ssl_ca_certs={ca}",
        "rediss://localhost:{port}/0?ssl_ca_certs={ca}&ssl_cert_reqs=CERT_REQUIRED",
        "rediss://127.0.0.1:{port}/0?ssl_ca_certs={ca}&ssl_check_hostname=false",
        "rediss://127.0.0.1:{port}/0?ssl_cert_reqs=none",
        "rediss://127.0.0.1:{port}/0?ssl_cert_reqs=CERT_NONE",
    ],
)
def test_the_url_can_name_the_authority_or_opt_out(tls, url):
    assert is_reachable(url.format(**tls))


def test_the_machines_authorities_are_trusted(tls, monkeypatch):
    monkeypatch.setenv("SSL_CERT_FILE", str(tls["ca"]))
    assert is_reachable(f"rediss://localhost:{tls['port']}")


def test_a_redis_that_is_down_does_not_stop_a_worker_from_starting(tmp_path):
    url = f"unix://{tmp_path}/none"
    require_trusted(url)
    assert not is_reachable(url)


def test_a_job_runs_over_tls_and_a_worker_says_why_it_refuses_a_server(tls, tmp_path):
    untrusted = f"rediss://localhost:{tls['port']}/2"
    with Parts(tmp_path, broker_url=f"{untrusted}?ssl_ca_certs={tls['ca']}", concurrency=1) as lab:
        with lab.http() as http:
            run_job(http, small_job())
        refused = lab.command("worker", broker_url=untrusted)
    assert refused.returncode == 1
    assert "certificate of the Redis server is not trusted" in refused.stderr
