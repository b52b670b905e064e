"""Bodies of samples: spooled to disk as they come, and read by a child process."""

import asyncio
from functools import partial

from starlette.requests import Request

from api.formats.parsing import validate
from api.formats.readers import Format, Reading, ReadOptions, charset_of_media_type, format_of_media_type
from api.http.problems import UnsupportedBody
from api.http.wire import is_gzipped, limited, received
from service.core.errors import Invalid, Unavailable
from service.core.limits import Limits
from service.jobs.scratch import Scratch
from service.jobs.sources import Upload

# What curl and others send when nobody named a type.
_UNNAMED = ("", "application/x-www-form-urlencoded")
_WRITE_BYTES = 2**20


async def receive(
    request: Request, into: Scratch, field: str, options: ReadOptions, limits: Limits
) -> Upload | None:
    """None for an empty body. Gzip stays compressed until it is read."""
    declared_gzip, pending = is_gzipped(request), bytearray()
    try:
        async for chunk in limited(request, received(request), limits.training_bytes):
            pending += chunk
            if len(pending) >= _WRITE_BYTES:
                await asyncio.to_thread(into.file.write, pending)
                pending.clear()
        into.file.write(pending)
        if not into.file.tell():
            return None
        into.file.seek(0)
    except OSError:
        raise Unavailable("the service has no temporary disk space for the body", "overloaded") from None
    if declared_gzip and into.file.read(2) != b"\x1f\x8b":
        raise Invalid("the body is not valid gzip", "malformed_gzip")
    content_type = request.headers.get("content-type", "")
    if not options.encoding and (charset := charset_of_media_type(content_type)):
        options = validate(ReadOptions, options.model_dump() | {"encoding": charset}, limits)
    return Upload(
        into, partial(Reading, format=_format(content_type), limits=limits, options=options, field=field)
    )


def _format(content_type: str) -> Format | None:
    """None leaves it to the content."""
    if content_type.partition(";")[0].strip() in _UNNAMED:
        return None
    if (format := format_of_media_type(content_type)) is None:
        raise UnsupportedBody("Content-Type: send application/json, application/x-ndjson or text/csv")
    return format
