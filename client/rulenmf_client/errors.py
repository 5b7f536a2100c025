"""What the client raises. Each message is the service's own, where the service gave one."""


class RulenmfError(Exception):
    """The base class of the client's errors.

    `code` is a snake_case word for the kind of fault, and `field` is the request's field to change. Programs
    can rely on both, while the message's wording may change. `status` and `request_id` come from the HTTP
    reply. Each of the four is None where it does not apply.
    """

    code: str | None = None

    def __init__(
        self,
        message: str,
        status: int | None = None,
        request_id: str | None = None,
        *,
        field: str | None = None,
        code: str | None = None,
    ) -> None:
        super().__init__(message)
        self.status, self.request_id, self.field = status, request_id, field
        if code or status:  # a class's own code is for what the client refuses by itself
            self.code = code


class InputError(RulenmfError, ValueError):
    """Bad input, or input past a limit. The message names the cause and the place."""

    code = "invalid_input"


class StorageFullError(RulenmfError):
    """Your quota is used up (`code` is `quota_exceeded`), or the service's disk is full (`disk_full`)."""


class AccessError(RulenmfError):
    """The key is missing, unknown, expired or revoked, or its user may only read this."""


class NotFoundError(RulenmfError, LookupError):
    """It does not exist, or it is someone else's."""


class ConflictError(RulenmfError):
    """The request is not possible in the present state of the job, study or dataset."""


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
