"""What the store refuses, and why."""

from remstream.errors import RemstreamError


class UnavailableError(RemstreamError):
    """The database cannot be reached just now. A write that raised this may have committed."""


class NotFoundError(RemstreamError):
    """No such stream, group or refit."""


class ForbiddenError(RemstreamError):
    """The request's token does not allow it."""


class ConflictError(RemstreamError):
    """A request that contradicts what is stored."""


class OvertakenError(RemstreamError):
    """Another process has done this work, or it is no longer wanted."""
