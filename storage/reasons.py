"""The driver's errors as ours, with the server's own reason where that is safe to show."""

import os
import re
from collections.abc import Iterable
from socket import gaierror
from typing import Any

from redis import exceptions
from redis.asyncio.sentinel import MasterNotFoundError

from storage.errors import Refused, Stale, StorageError

DRIVER_ERRORS = (exceptions.RedisError, exceptions.RedisClusterException, OSError)
MOVING = (
    exceptions.AskError,
    exceptions.TryAgainError,
    exceptions.ClusterError,
    exceptions.SlotNotCoveredError,
)

_REFUSAL = re.compile(r"ALLOTMENT (\w+)")
# How Redis 7.0, later versions and our own scripts say that a script's command is not permitted.
_DENIED_IN_SCRIPT = re.compile("can't run this command|can't access|ACL failure|^ALLOTMENT denied")
_FAULTS: tuple[tuple[Any, str, str], ...] = (
    ((TimeoutError, exceptions.TimeoutError), "timeout", "Redis did not answer in time"),
    (exceptions.BusyLoadingError, "loading", "Redis is still loading its data"),
    (exceptions.ReadOnlyError, "read_only", "Redis is read-only"),
    (exceptions.OutOfMemoryError, "full", "Redis is out of memory"),
    (MOVING, "moving", "the Redis cluster is down, or is moving this allocator"),
    (MasterNotFoundError, "unreachable", "no Sentinel that accepts the login names a live Redis primary"),
)
_NO_WRITES = {"MISCONF": "it cannot save to its disk", "NOREPLICAS": "too few of its replicas are in touch"}

# redis-py puts a pipeline's command, with its arguments, before what the server said.
_PIPELINE_NOTE = re.compile(r"\ACommand # .* of pipeline caused error: ", re.DOTALL)
# A server quotes what it repeats of a command. Of that, only the name of an unknown command is kept.
_BEFORE_QUOTING = re.compile(r"""unknown command ['`]\w+['`]|(?:[^'"`]|(?<=\w)'(?=(?:t|s|re)\b))*""")
_REASON_CHARACTERS = 240
_TELLING_CHARACTERS = 8  # of a password, which a server may cut short as it repeats it


def translated(cause: Exception, passwords: Iterable[str]) -> StorageError:
    """Raises a script's own refusal."""
    if isinstance(cause, StorageError):
        return cause
    text = str(cause)
    if isinstance(cause, exceptions.NoPermissionError) or _DENIED_IN_SCRIPT.search(text):
        return StorageError("denied", "Redis denied the service a command or a key, which /readyz names")
    if isinstance(cause, exceptions.ResponseError) and (refusal := _REFUSAL.match(text)):
        raise (Stale if refusal[1] in ("stale", "miscounted") else Refused)(refusal[1]) from None
    if isinstance(cause, exceptions.RedisClusterException) and isinstance(cause.__cause__, DRIVER_ERRORS):
        return translated(cause.__cause__, passwords)
    if "CERTIFICATE_VERIFY_FAILED" in text:
        return StorageError("denied", "Redis's TLS certificate is not trusted, or is for another host")
    for classes, kind, detail in _FAULTS:
        if isinstance(cause, classes):
            return StorageError(kind, detail)
    if not is_reply(cause):
        return StorageError("unreachable", f"Redis cannot be reached{_systems_reason(cause)}")
    code = getattr(cause, "status_code", None) or "ERR"
    if code in _NO_WRITES:
        return StorageError("read_only", f"Redis takes no writes, since {_NO_WRITES[code]}")
    said = _servers_reason(code, text, passwords)
    if isinstance(cause, exceptions.AuthenticationError):
        return StorageError("denied", f"Redis refused the service's login ({said})")
    return StorageError("refused", f"Redis refused the service ({said})")


def is_reply(cause: Exception) -> bool:
    """Whether the server said this. redis-py raises some of its replies as failures to connect."""
    is_worded = isinstance(cause, exceptions.ResponseError | exceptions.AuthenticationError)
    return is_worded or bool(getattr(cause, "status_code", None))


def _servers_reason(code: str, text: str, passwords: Iterable[str]) -> str:
    before_quoting = _BEFORE_QUOTING.match(_PIPELINE_NOTE.sub("", text))
    reason = before_quoting[0].removeprefix(code) if before_quoting else ""
    if any(password[:_TELLING_CHARACTERS] in reason for password in passwords):
        return code
    if len(reason) > _REASON_CHARACTERS:
        reason = reason[:_REASON_CHARACTERS].rpartition(". ")[0] or reason[:_REASON_CHARACTERS]
    return " ".join([code, *reason.split()]).rstrip(".,:")


def _systems_reason(cause: BaseException) -> str:
    """Never the driver's words, which name the host: in a mistyped URL, that may be part of a password."""
    error = cause if isinstance(cause, OSError) else cause.__cause__
    if isinstance(error, gaierror):
        return " (its host name is not known)"
    if type(error).__module__ == "ssl":
        return " (the TLS handshake failed)"
    return f" ({os.strerror(error.errno)})" if isinstance(error, OSError) and error.errno else ""
