"""The whole service under one supervisor, as `serve` and `demo` run it."""

import fcntl
import logging
import os
import signal
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NoReturn, Self

import httpx

from rulenmf_cli.embedded import EmbeddedServers
from rulenmf_cli.processes import ChildProcess, listen, rulenmf_command
from rulenmf_migrations import migrate
from rulenmf_store.database import Database, unavailable_as_setup_error
from rulenmf_store.errors import SetupError
from rulenmf_store.keys import new_secret
from rulenmf_store.logs import configure_logging
from rulenmf_store.settings import load_settings

log = logging.getLogger(__name__)

_STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
_START_SECONDS = 600


class Supervisor:
    """Runs all the service's processes. Entering waits until a job would run; leaving stops them.

    Use it from the main thread. Port 0 takes a free port. `quiet` sends the logs to the data folder.
    """

    def __init__(self, data_dir: Path, host: str, port: int, *, quiet: bool = False) -> None:
        self.data_dir = data_dir.resolve()
        self.url = self.admin_key = ""
        self.key_file: Path | None = None
        self.key_is_new = False
        self._address, self._quiet = (host, port), quiet
        self._settings = load_settings()
        self._parts: list[ChildProcess] = []
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        try:
            self._start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        for each in _STOP_SIGNALS:
            signal.signal(each, signal.SIG_IGN)  # a second Ctrl-C must not leave half of the parts running
        self._cleanup.close()

    def supervise(self) -> NoReturn:
        """Restart any part that dies, until a signal ends the process."""
        configure_logging(self._settings)
        while True:
            time.sleep(0.2)
            for part in self._parts:
                if not part.running:
                    _restart(part)

    def _start(self) -> None:
        for each in _STOP_SIGNALS:
            self._cleanup.callback(signal.signal, each, signal.getsignal(each))
            if not (each == signal.SIGHUP and signal.getsignal(each) == signal.SIG_IGN):  # under nohup
                signal.signal(each, lambda *_: sys.exit(0))
        self._lock_data_dir()
        listener = self._cleanup.enter_context(listen(*self._address))
        host, port = listener.getsockname()[:2]
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
        self.url = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"

        environment = self._start_servers()
        self._migrate(environment["RULENMF_DATABASE_URL"])
        self.admin_key = environment["RULENMF_ADMIN_KEY"] = self._admin_key()
        log_file = self.data_dir / "service.log" if self._quiet else None
        self._run(ChildProcess("worker", rulenmf_command("worker"), environment, log_file))
        # The socket stays ours, so callers wait through a restart of the API and are not refused.
        fd = listener.fileno()
        self._run(
            ChildProcess("api", rulenmf_command("api", f"--fd={fd}"), environment, log_file, pass_fds=[fd])
        )
        self._wait_until_ready()

    def _lock_data_dir(self) -> None:
        try:
            self.data_dir.mkdir(0o700, parents=True, exist_ok=True)
            lock = self._cleanup.enter_context((self.data_dir / "lock").open("w"))
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise SetupError(
                f"Another `rulenmf serve` is using {self.data_dir}. Stop it, or choose another --data-dir."
            ) from None
        except OSError as error:
            raise SetupError(f"Cannot use {self.data_dir} as the data folder: {error.strerror}.") from None

    def _start_servers(self) -> dict[str, str]:
        """Start each server whose URL is not set. Returns the settings that tell the other parts of them."""
        settings, embedded = self._settings, EmbeddedServers(self.data_dir)
        embedded.make_socket_dir()
        self._cleanup.callback(embedded.remove_socket_dir)
        database_url = settings.url("database") if settings.database_url else embedded.database_url
        broker_url = settings.url("broker") if settings.broker_url else embedded.broker_url
        environment = {"RULENMF_DATABASE_URL": database_url, "RULENMF_BROKER_URL": broker_url}
        if settings.broker_url is None:
            self._run(embedded.valkey())
        if settings.database_url is None:
            self._run(embedded.postgres())
            environment["RULENMF_DATABASE_DISK"] = os.getenv("RULENMF_DATABASE_DISK") or str(self.data_dir)
        return environment

    def _migrate(self, url: str) -> None:
        database = Database(url)
        if self._settings.database_url is None:  # recovery after a crash can take long
            database.with_retry(lambda session: session.connection(), give_up=self._require_running)
        with unavailable_as_setup_error():
            migrate(database)
        database.engine.dispose()

    def _admin_key(self) -> str:
        if self._settings.admin_key:
            return self._settings.admin_key.get_secret_value()
        self.key_file = self.data_dir / "admin-key"
        self.key_is_new = not (self.key_file.exists() and self.key_file.read_text().strip())
        if self.key_is_new:
            with os.fdopen(os.open(self.key_file, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "w") as file:
                file.write(new_secret() + "\n")
        return self.key_file.read_text().strip()

    def _run(self, part: ChildProcess) -> None:
        self._cleanup.callback(part.stop)
        part.start()
        self._parts.append(part)

    def _require_running(self) -> bool:
        for part in self._parts:
            if not part.running:
                raise SetupError(f"The {part.name} process could not start.\n{part.log_tail()}".strip())
        return False

    def _wait_until_ready(self) -> None:
        deadline, detail = time.monotonic() + _START_SECONDS, "The API does not answer."
        with httpx.Client(trust_env=False, timeout=10) as http:
            while time.monotonic() < deadline:
                self._require_running()
                with suppress(httpx.TransportError):
                    if not (detail := http.get(f"{self.url}/readyz").json()["detail"]):
                        return
                time.sleep(0.1)
        raise SetupError(f"The service was not ready after {_START_SECONDS // 60} minutes. {detail}")


def _restart(part: ChildProcess) -> None:
    if part.process:
        log.warning("%s exited with %s; starting it again", part.name, part.process.returncode)
    part.stop()
    time.sleep(0.5)
    try:
        part.start()
    except OSError as error:  # a full disk or too little memory may pass, so the next round tries again
        log.warning("cannot start %s: %s", part.name, error)
