"""Child processes that do not outlive their parent."""

import ctypes
import os
import signal
import socket
import subprocess
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from rulenmf_store.errors import SetupError

_PR_SET_PDEATHSIG = 1


@dataclass
class ChildProcess:
    """One server of the service. It can be started again after it has ended."""

    name: str
    command: Sequence[str | Path]
    environment: Mapping[str, str] = field(default_factory=dict)
    log_file: Path | None = None  # without one, it shares our output
    stop_signal: signal.Signals = signal.SIGTERM
    before_start: Callable[[], None] = lambda: None
    pass_fds: Sequence[int] = ()
    process: "subprocess.Popen[bytes] | None" = None

    @property
    def running(self) -> bool:
        return self.process is not None and self.process.poll() is None

    def start(self) -> None:
        """Start it. Call from a long-lived thread: Linux signals the child when that thread ends."""
        self.before_start()
        with ExitStack() as files:
            output = files.enter_context(self.log_file.open("ab")) if self.log_file else None
            self.process = subprocess.Popen(
                self.command,
                env={**os.environ, **self.environment},
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                pass_fds=self.pass_fds,
                start_new_session=True,  # Ctrl-C reaches only the parent, which stops the parts in order
                preexec_fn=_on_parent_death(self.stop_signal),
            )

    def stop(self, seconds: float = 20) -> None:
        """Send `stop_signal`, wait at most this long, and then kill whatever is left of its process group."""
        if self.process is None:
            return
        self.process.send_signal(self.stop_signal)
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(seconds)
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()
        self.process = None

    def log_tail(self) -> str:
        lines = self.log_file.read_text(errors="replace").splitlines() if self.log_file else []
        return "\n".join(lines[-10:])


def rulenmf_command(*arguments: str) -> list[str]:
    """`rulenmf` under this same Python. With -P, no file in the working folder can stand in for a module."""
    return [sys.executable, "-P", "-m", "rulenmf_cli", *arguments]


def listen(host: str, port: int) -> socket.socket:
    """A listening socket, IPv4 or IPv6. Port 0 takes a free port. Raises SetupError."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family, backlog=2048)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error
        raise SetupError(
            f"Cannot listen on {host}:{port}: {cause}. Choose another --port or --host."
        ) from None


def _on_parent_death(send: signal.Signals) -> Callable[[], object] | None:
    if sys.platform != "linux":
        return None
    return partial(ctypes.CDLL(None).prctl, _PR_SET_PDEATHSIG, int(send))
