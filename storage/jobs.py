"""Asynchronous trainings, where any worker can look them up."""

import struct
from typing import Literal, NamedTuple

import msgspec

from storage.connection import Connection
from storage.policies import Ticket
from storage.scripts import Script

MOST_JOBS = 32
EXPIRY_SECONDS = 24 * 60 * 60

State = Literal["running", "done", "failed"]

_PUT = Script("put_job")
_FIND = Script("find_job", reads_only=True)


class Job(NamedTuple):
    silent_seconds: float  # since its worker last wrote
    state: State
    number: float  # the progress, or once it is done the policy's version
    detail: str  # JSON: the report, or the error


async def put(redis: Connection, ticket: Ticket, state: State, progress: float, detail: bytes = b"") -> None:
    """A job that has ended stays as it ended. Publishing its policy is what marks it done."""
    await redis.script(
        _PUT, ticket.name, ticket.uid, ticket.policy_id, state, progress, detail, MOST_JOBS, EXPIRY_SECONDS
    )


async def find(redis: Connection, name: str, id: str) -> Job:
    now, packed = await redis.script(_FIND, name, id)
    written, *job = msgspec.msgpack.decode(packed)
    return Job(struct.unpack("<d", now)[0] - written, *job)
