"""Redis, through Celery. A message says only "run what is waiting"; Postgres holds the truth."""

import os
import ssl

from celery import Celery
from kombu import Connection

from rulenmf_store.broker_url import celery_url
from rulenmf_store.errors import SetupError

QUEUE = "rulenmf"
RUN_JOBS = "rulenmf.run_jobs"
_SOCKET_SECONDS = 3  # without a timeout, a frozen Redis hangs whoever talks to it


def celery_app(url: str) -> Celery:
    """An app on this Redis URL. It does not connect yet. Raises SetupError for a malformed URL."""
    # Celery prefers these to its configuration, and they may be set for another of the lab's programs.
    for name in [name for name in os.environ if name.startswith(("CELERY_BROKER", "CELERY_RESULT"))]:
        del os.environ[name]
    app = Celery("rulenmf", broker=celery_url(url), set_as_current=False)
    app.conf.update(
        task_default_queue=QUEUE,
        task_ignore_result=True,
        task_publish_retry=False,
        broker_transport_options={
            "socket_timeout": _SOCKET_SECONDS,
            "socket_connect_timeout": _SOCKET_SECONDS,
        },
    )
    return app


def is_reachable(url: str) -> bool:
    """Whether Redis replies on a new connection, within a few seconds."""
    return _connection_error(url) is None


def require_trusted(url: str) -> None:
    """Raises SetupError if Redis's TLS certificate is refused. Unlike an outage, that will not pass."""
    error = _connection_error(url)
    while error and not isinstance(error, ssl.SSLCertVerificationError):
        error = error.__cause__ or error.__context__
    if isinstance(error, ssl.SSLCertVerificationError):
        raise SetupError(
            f"The TLS certificate of the Redis server is not trusted: {error.verify_message.rstrip('.')}. "
            "In RULENMF_BROKER_URL, use the host name that is in the certificate. If your own authority "
            "signed it, add ?ssl_ca_certs=/path/to/ca.pem. To skip the check, add ?ssl_cert_reqs=none."
        )


def _connection_error(url: str) -> BaseException | None:
    broker = Broker(url)
    try:
        broker.top_up(0)
    except Exception as error:
        return error
    broker.close()
    return None


class Broker:
    """Publishes the messages that wake workers. Not thread-safe."""

    def __init__(self, url: str) -> None:
        self._app = celery_app(url)
        self._connection: Connection | None = None

    def top_up(self, messages: int) -> None:
        """Publish until at least this many messages wait, so that they never pile up."""
        try:
            if self._connection is None:
                self._connection = self._app.connection_for_write(transport_options={"max_retries": 0})
            waiting = self._connection.default_channel.queue_declare(QUEUE).message_count
            for _ in range(messages - waiting):
                self._app.send_task(RUN_JOBS, connection=self._connection)
        except Exception:
            self.close()
            raise

    def close(self) -> None:
        """Drop the connection. The next `top_up` opens another."""
        if self._connection is not None:
            self._connection.collect()  # unlike release(), it does not talk to the server
            self._connection = None
