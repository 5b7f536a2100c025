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
