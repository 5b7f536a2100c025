"""What the client raises. Each message is the service's own, where the service gave one."""


class RulenmfError(Exception):
    """The base of them all. `status` and `request_id` are the HTTP reply's, if there was one."""

    def __init__(self, message: str, status: int | None = None, request_id: str | None = None) -> None:
        super().__init__(message)
        self.status, self.request_id = status, request_id


class InputError(RulenmfError, ValueError):
    """Bad input, or input past a limit. The message names the cause and the place."""


class AccessError(RulenmfError):
    """The key is missing, unknown, expired or revoked, or its user may only read this."""


class NotFoundError(RulenmfError, LookupError):
    """It does not exist, or it is someone else's."""


class ConflictError(RulenmfError):
    """Not possible in the present state."""


class UnavailableError(RulenmfError, ConnectionError):
    """No service answers, or it stayed away for longer than the client's patience."""


class QueueFullError(RulenmfError):
    """Too many of your jobs were waiting, for longer than the client's patience."""


class JobFailedError(RulenmfError):
    """The job, or every job of the study, failed."""


class JobCancelledError(RulenmfError):
    """The job or the study was cancelled."""


class WaitTimeoutError(RulenmfError, TimeoutError):
    """The job or the study had not ended in the time given. It goes on."""
