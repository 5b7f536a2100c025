"""The API's process."""

import gc
import logging
import socket

import pyarrow as pa
import uvicorn
from joblib import cpu_count

from rulenmf_api.app import create_app
from rulenmf_api.service import Service
from rulenmf_store.logs import configure_logging
from rulenmf_store.settings import Settings

log = logging.getLogger(__name__)


def run_api(settings: Settings, listener: socket.socket) -> None:
    """Serve the API until SIGTERM or SIGINT."""
    configure_logging(settings)
    pa.set_cpu_count(min(cpu_count(), 4))  # for reading uploads; Arrow would take the limit meant for BLAS
    service = Service(settings)
    service.database.require_schema()

    class Server(uvicorn.Server):
        async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
            service.waiter.release_all()
            await super().shutdown(sockets)

    config = uvicorn.Config(
        create_app(service),
        log_config=None,
        access_log=False,
        server_header=False,
        timeout_keep_alive=75,  # longer than a proxy's, which would otherwise reuse a closing connection
        timeout_graceful_shutdown=5,
        ws="none",
    )
    gc.freeze()  # otherwise each full collection walks every imported module, and stalls all requests
    log.info("listening on %s:%d", *listener.getsockname()[:2])
    Server(config).run([listener])
