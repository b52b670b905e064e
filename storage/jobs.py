"""Asynchronous trainings, where any worker can look them up."""

import struct
from typing import Literal, NamedTuple

import msgspec

from storage import steps
from storage.connection import Connection
from storage.policies import Ticket

MOST_JOBS = 32
EXPIRY_SECONDS = 24 * 60 * 60

State = Literal["running", "done", "failed"]


class Job(NamedTuple):
    silent_seconds: float  # since its worker last wrote
    state: State
    number: float  # the progress, or once it is done the policy's version
    detail: str  # JSON: the report, or the error


async def put(redis: Connection, ticket: Ticket, state: State, progress: float, detail: bytes = b"") -> None:
    """A job that has ended stays as it ended. Publishing its policy is what marks it done."""
    await steps.put_job(
        redis,
        ticket.name,
        uid=ticket.uid,
        id=ticket.policy_id,
        state=state,
        progress=progress,
        detail=detail,
        most_jobs=MOST_JOBS,
        expiry_seconds=EXPIRY_SECONDS,
    )


async def find(redis: Connection, name: str, id: str) -> Job:
    now, packed = await steps.find_job(redis, name, id=id)
    written, *job = msgspec.msgpack.decode(packed)
    return Job(struct.unpack("<d", now)[0] - written, *job)
