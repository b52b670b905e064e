"""Who makes the present call, so that the journal can say so."""

from contextvars import ContextVar

# The name of the caller's key, or "" where it has none. Whatever queues a call reads it at once.
KEY_NAME: ContextVar[str] = ContextVar("KEY_NAME", default="")
