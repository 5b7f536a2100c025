"""Proxies and certificates, on servers that these tests start on loopback."""

import os
import socket
import ssl
import threading
from contextlib import contextmanager, suppress
from socketserver import StreamRequestHandler, ThreadingTCPServer

import httpx
import pytest
import trustme

from rulenmf_cli.main import main
from rulenmf_client import Client, InputError, UnavailableError
from rulenmf_client._network import proxy_for
from tests.client.proxy import Proxy

# Only our proxies are ever given this name, and they send everything to the test's own server.
NAME = "rulenmf.test"


@pytest.fixture(autouse=True)
def environment(monkeypatch):
    for name in list(os.environ):
        if name.lower().endswith("_proxy") or name.startswith("SSL_CERT_"):
            monkeypatch.delenv(name)
    return monkeypatch.setenv


@pytest.fixture(scope="module")
def ca():
    return trustme.CA()


@pytest.fixture
def ca_file(ca, tmp_path):
    ca.cert_pem.write_to_path(file := tmp_path / "ca.pem")
    return file


@pytest.fixture
def https(service, ca):
    """The port of the service behind TLS."""
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    ca.issue_cert("localhost", NAME).configure_cert(context)
    front = Proxy(service.url)
    front.socket = context.wrap_socket(front.socket, server_side=True)
    with front:
        yield front.server_address[1]


def socks5(client):
    client.rfile.read(client.rfile.read(2)[1])
    client.wfile.write(b"\x05\x00")
    host = client.rfile.read(client.rfile.read(5)[4]).decode()
    client.rfile.read(2)
    client.wfile.write(b"\x05\x00\x00\x01" + bytes(6))
    return host


def http_connect(client):
    host = client.rfile.readline().split()[1].decode().partition(":")[0]
    while client.rfile.readline().strip():
        pass
    client.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
    return host


@contextmanager
def tunnel(handshake, port):
    """A proxy that always leads to `port` on loopback. Gives its address, and the hosts asked of it."""
    asked = []

    def copy(source, target):
        with suppress(OSError):
            while data := source.recv(65536):
                target.sendall(data)
            target.shutdown(socket.SHUT_WR)

    class Handler(StreamRequestHandler):
        def handle(self):
            asked.append(handshake(self))
            with socket.create_connection(("127.0.0.1", port)) as upstream:
                threading.Thread(target=copy, args=[self.request, upstream], daemon=True).start()
                copy(upstream, self.request)

    with ThreadingTCPServer(("127.0.0.1", 0), Handler) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield f"127.0.0.1:{server.server_address[1]}", asked
        server.shutdown()


def answers(url, key, **options):
    with Client(url, key, **options) as client:
        return client.jobs(status="failed", limit=1) is not None


@pytest.mark.parametrize("scheme", ["socks5", "socks5h", "socks"])
def test_a_socks_proxy(service, key, environment, scheme):
    with tunnel(socks5, int(service.port)) as (proxy, asked):
        environment("ALL_PROXY", f"{scheme}://{proxy}")
        environment("NO_PROXY", "[::1],fd00::/8,fe80::1%eth0,::1")
        assert answers(f"http://{NAME}", key)
        assert answers(service.url, key)
    assert asked == [NAME]


def test_https_through_a_proxy(https, key, environment, ca_file):
    with tunnel(http_connect, https) as (proxy, asked):
        environment("HTTPS_PROXY", proxy)
        environment("ALL_PROXY", "socks4://not-used")
        assert answers(f"https://{NAME}", key, verify=ca_file)
    assert asked == [NAME]


def test_a_proxy_that_fails_is_named_without_its_password(service, environment):
    with tunnel(lambda client: client.wfile.write(b"HTTP/1.1 400 No\r\n"), int(service.port)) as (proxy, _):
        environment("ALL_PROXY", f"socks5://me:secret@{proxy}")
        with pytest.raises(UnavailableError, match=f"through the proxy socks5://{proxy} .*SOCKS 5"):
            answers(f"http://{NAME}", "key")


@pytest.mark.parametrize("proxy", ["socks4://me:secret@127.0.0.1:1", "http://", "http://me:secret@[::1"])
def test_a_malformed_proxy_is_refused_before_any_request(environment, proxy):
    environment("all_proxy", proxy)
    with pytest.raises(InputError, match="ALL_PROXY must be like") as refusal:
        Client(f"http://{NAME}")
    assert "secret" not in str(refusal.value)


@pytest.mark.parametrize(
    ("url", "exempting", "others"),
    [
        (
            "https://nmf.lab.test",
            "* lab.test .lab.test *.LAB.test nmf.lab.test:443",
            "ab.test lab.test:80 ::1",
        ),
        (
            "http://nmf.lab.test:8000",
            "http://nmf.lab.test lab.test:8000",
            "https://nmf.lab.test [ 10.0.0.0/8",
        ),
        ("http://192.0.2.7", "192.0.2.7 192.0.2.0/24 192.0.2.7:80", "192.0.2.70 192.0.3.0/24 fd00::/8"),
        (
            "http://[fd00::7]:81",
            "fd00::7 [fd00:0::7] [fd00::7]:81 fd00::/8",
            "fd00::8 [fd00::7]:80 fe80::/10",
        ),
    ],
)
def test_no_proxy(environment, url, exempting, others):
    """No request is made."""
    environment("ALL_PROXY", "127.0.0.1:1")
    environment("NO_PROXY", others.replace(" ", ", "))
    assert proxy_for(httpx.URL(url))
    for entry in exempting.split():
        environment("NO_PROXY", f"[::1],{entry}")
        assert proxy_for(httpx.URL(url)) is None, entry


def test_a_certificate_is_checked_unless_that_is_turned_off(https, key, ca_file):
    url = f"https://localhost:{https}"
    for address, verify in ((url, None), (url.replace("localhost", "127.0.0.1"), ca_file)):
        with pytest.raises(UnavailableError, match="is not trusted") as refusal:
            answers(address, key, verify=verify)
        assert refusal.value.code == "untrusted_certificate"
    for verify in (ca_file, str(ca_file), ssl.create_default_context(cafile=ca_file), False):
        assert answers(url, key, verify=verify)


@pytest.mark.parametrize("variable", ["SSL_CERT_FILE", "RULENMF_VERIFY"])
def test_the_environment_names_a_ca(service, https, key, environment, ca_file, variable):
    url = f"https://localhost:{https}"
    environment(variable, str(ca_file))
    assert answers(url, key)
    ca_file.write_text("not a certificate")
    with pytest.raises(InputError, match=f"{variable} names: it holds no certificate"):
        Client(url)
    ca_file.unlink()
    with pytest.raises(InputError, match=f"{variable} names: No such file"):
        Client(url)
    assert answers(url, key, verify=False)
    assert answers(service.url, key)


def test_the_command_line_takes_verify(https, key, environment, ca_file, capsys):
    environment("RULENMF_URL", f"https://localhost:{https}")
    environment("RULENMF_API_KEY", key)
    for flags, code in (("", 3), (f"--verify={ca_file}", 0), ("--verify=false", 0), ("--verify=none.pem", 2)):
        with pytest.raises(SystemExit) as leaving:
            main(["jobs", *flags.split()])
        assert leaving.value.code == code
    errors = capsys.readouterr().err
    assert "CA file in --verify" in errors
    assert "rulenmf serve" not in errors
