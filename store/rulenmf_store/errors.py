"""What the store refuses, apart from bad input. The API gives each its status."""


class SetupError(Exception):
    """The service cannot start as configured."""


class UnauthenticatedError(Exception):
    """No key, or one that is unknown, expired or revoked."""


class ForbiddenError(Exception):
    """The caller may see this, but not do that to it."""


class NotFoundError(Exception):
    """It does not exist, or it is someone else's: the caller is not told which."""


class ConflictError(Exception):
    """Not possible in the present state."""


class QueueFullError(Exception):
    """The user has too many jobs waiting."""


class DamagedError(Exception):
    """Stored bytes do not match their checksum."""


class FileNotHeldError(Exception):
    """A file was sent as its digest, but the user has no table that was read from it."""

    def __init__(self, field: str) -> None:
        super().__init__(f"The service does not hold the file given in '{field}'. Send the file itself.")
        self.field = field


class QuotaExceededError(Exception):
    """The user would store more than the quota allows."""


class DiskFullError(Exception):
    """The database's disk has no room for this."""
