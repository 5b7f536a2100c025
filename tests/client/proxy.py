"""A proxy on loopback that misbehaves as told, in front of a service that the test started."""

import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

import httpx


class Answer(NamedTuple):
    """Reply in the service's place."""

    status: int
    headers: tuple = ()
    content: bytes = b"<html>A proxy's own page</html>"


class LoseReply(NamedTuple):
    """Pass the request on, call `then`, and hang up without a word."""

    then: object = None


class BreakOff(NamedTuple):
    """Pass the request on, and hang up after half of the reply."""


class Proxy(ThreadingHTTPServer):
    """Each request takes the next of `faults`; None, or none left, passes it on."""

    def __init__(self, upstream, *faults):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.upstream, self.faults, self.seen = upstream, list(faults), []
        self.http = httpx.Client(base_url=upstream, trust_env=False, timeout=200)
        self.url = f"http://127.0.0.1:{self.server_address[1]}"

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()
        self.http.close()


class _Handler(BaseHTTPRequestHandler):
    def _handle(self):
        content = self.rfile.read(int(self.headers.get("content-length", 0)))
        request = self.server.http.build_request(
            self.command, self.path, headers=self.headers.items(), content=content
        )
        self.server.seen.append(request)
        fault = self.server.faults.pop(0) if self.server.faults else None
        if isinstance(fault, Answer):
            return self._reply(*fault)
        with suppress(httpx.TransportError):  # the service is away: hang up
            reply = self.server.http.send(request)
            if fault is None:
                headers = [("content-type", reply.headers.get("content-type", ""))]
                self._reply(reply.status_code, headers, reply.content)
            elif isinstance(fault, BreakOff):
                self._reply(reply.status_code, (), reply.content, len(reply.content) // 2)
            elif fault.then:
                fault.then(reply)
        return None

    do_GET = do_POST = do_PATCH = do_DELETE = _handle

    def _reply(self, status, headers, content, sent=None):
        self.send_response(status)
        for name, value in (*headers, ("content-length", len(content))):
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(content[:sent])

    def log_message(self, *_):
        pass
