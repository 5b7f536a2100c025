"""Exit codes, and which error gives which. Pipelines depend on them."""

from enum import IntEnum

from rulenmf.errors import InputError
from rulenmf_cli.saving import SaveError
from rulenmf_store import errors as store


class Exit(IntEnum):
    """Documented in docs/cli.md. A number never changes its meaning."""

    OK = 0
    FAILED = 1
    BAD_INPUT = 2  # as for a mistake in the command itself
    UNAVAILABLE = 3
    NO_ACCESS = 4
    NOT_FOUND = 5
    CANCELLED = 6
    NOT_ENDED = 7
    INTERRUPTED = 130


def of_status(status: str) -> Exit:
    ended = {"succeeded": Exit.OK, "failed": Exit.FAILED, "cancelled": Exit.CANCELLED}
    return ended.get(status, Exit.NOT_ENDED)


def of_error(error: Exception) -> Exit | None:
    """The exit code for an expected error; None for a bug, which deserves its traceback."""
    import rulenmf_client as client

    kinds: dict[Exit, tuple[type[Exception], ...]] = {
        Exit.BAD_INPUT: (InputError, client.InputError),
        Exit.UNAVAILABLE: (client.UnavailableError, client.QueueFullError),
        Exit.NO_ACCESS: (client.AccessError,),
        Exit.NOT_FOUND: (client.NotFoundError, store.NotFoundError),
        Exit.CANCELLED: (client.JobCancelledError,),
        Exit.NOT_ENDED: (client.WaitTimeoutError,),
        Exit.FAILED: (client.RulenmfError, store.SetupError, SaveError, MemoryError),
    }
    return next((code for code, errors in kinds.items() if isinstance(error, errors)), None)
