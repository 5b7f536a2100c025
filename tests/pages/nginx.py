"""A real nginx in front of a service, set up as the manual says."""

import socket
import subprocess
from contextlib import contextmanager

from rulenmf_cli.processes import ChildProcess
from tests.harness import eventually, free_port
from tests.programs import program

_CONFIG = """
daemon off; master_process off; pid nginx.pid; error_log stderr;
events {}
http {
    access_log off;
    client_body_temp_path body; proxy_temp_path proxy;
    fastcgi_temp_path f; uwsgi_temp_path u; scgi_temp_path s;
    proxy_read_timeout 1s;  # stands for nginx's default of 60 s, which a long poll outlasts too
    server {
        listen 127.0.0.1:PORT TLS;
        location ELSEWHERE { return 418; }
        location PREFIX/ {
            proxy_pass UPSTREAM;
            proxy_http_version 1.1;
            proxy_set_header Host $http_host;
            proxy_set_header X-Forwarded-Proto $scheme;
            client_max_body_size 0;
            proxy_request_buffering off;
            proxy_read_timeout 1800s;
        }
    }
}
"""
_CERTIFICATE = "req -x509 -newkey rsa:2048 -nodes -subj /CN=127.0.0.1 -keyout key.pem -out cert.pem"


@contextmanager
def proxied(folder, upstream, prefix="", *, tls=False):
    """Gives the service's address through the proxy. With `tls`, the certificate is self-signed."""
    port = free_port()
    if tls:
        subprocess.run(
            [program("openssl"), *_CERTIFICATE.split()], cwd=folder, check=True, capture_output=True
        )
    values = {
        "PORT": str(port),
        "TLS": "ssl; ssl_certificate cert.pem; ssl_certificate_key key.pem" if tls else "",
        "ELSEWHERE": "/" if prefix else "/elsewhere",
        "PREFIX": prefix,
        "UPSTREAM": upstream,
    }
    config = _CONFIG
    for name, value in values.items():
        config = config.replace(name, value)
    (folder / "nginx.conf").write_text(config)

    def listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    command = [program("nginx"), "-p", folder, "-c", "nginx.conf", "-e", "stderr"]
    nginx = ChildProcess("nginx", command, log_file=folder / "log")
    nginx.start()
    try:
        eventually(listening, what="nginx")
        yield f"{'https' if tls else 'http'}://127.0.0.1:{port}{prefix}"
    finally:
        nginx.stop()
