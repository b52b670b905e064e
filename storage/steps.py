"""Every atomic step, with its arguments. Each runs the Lua file of its name, which says what it does.

A step that takes a `revision` raises `Stale` if that is an old one.
"""

from collections.abc import Sequence
from typing import Any

from storage.connection import Argument, Connection
from storage.scripts import script

# An allocator


@script(uses_ledger=True, must_last=True)
async def create(
    redis: Connection,
    name: str,
    /,
    *,
    uid: bytes,
    spec: bytes,
    limits: bytes,
    clock: bytes,
    window_start: float | None,
    window_seconds: float | None,
    retention_seconds: float | None,
    journal_entries: int | None,
    zone_version: str,
    offsets: bytes,
    hour_offsets: bytes,
    learns: bool,
) -> Any: ...


@script(uses_ledger=True, must_last=True)
async def amend(
    redis: Connection,
    name: str,
    /,
    *,
    revision: bytes,
    new_revision: bytes,
    spec: bytes,
    limits: bytes,
    calendars: bytes,
    learns: bool,
    sets_horizon: bool,
    moves: bytes,
    extras: bytes,
    references: bytes,
    most_members: int,
    now: float | None,
    journal_entries: int | None,
    callers: bytes,
    words: bytes,
    nonce: bytes,
) -> Any: ...


@script(reads_only=True)
async def describe(redis: Connection, name: str, /, *, known_revision: bytes) -> Any: ...


@script(reads_only=True)
async def summarise(redis: Connection, name: str, /) -> Any: ...


@script(uses_ledger=True, must_last=True)
async def next_period(
    redis: Connection, name: str, /, *, period: int, callers: bytes, words: bytes
) -> Any: ...


@script()
async def set_zone(
    redis: Connection,
    name: str,
    /,
    *,
    revision: bytes,
    zone_version: str,
    offsets: bytes,
    hour_offsets: bytes,
) -> Any: ...


@script(must_last=True)
async def delete(redis: Connection, name: str, /) -> Any: ...


# Its ledger


@script(uses_ledger=True, must_last=True)
async def commit(
    redis: Connection,
    name: str,
    resend_within_seconds: float | None,
    /,
    *,
    revision: bytes,
    rule: str,
    dry_run: bool,
    is_purchase: bool,
    first_sent_in: int,
    viewed_in: int,
    most_requests: int | None,
    most_members: int,
    requests: bytes,
    options: bytes,
    uses: bytes,
    option_ids: bytes,
    references: bytes,
    timings: bytes,
    progress: float | None,
    replaces: str | None,
    amends: bool,
    detailed: bytes,
    candidates: bytes,
    room_bytes: int,
    first_times: int,
    recent_seconds: bytes,
    callers: bytes,
    resume: bytes,
    ids: Sequence[str],
) -> Any: ...


@script(uses_ledger=True, must_last=True)
async def settle(
    redis: Connection,
    name: str,
    /,
    *,
    revision: bytes,
    most_members: int,
    rows: bytes,
    callers: bytes,
    ids: Sequence[str],
) -> Any: ...


@script(uses_ledger=True, must_last=True)
async def credit(
    redis: Connection,
    name: str,
    /,
    *,
    revision: bytes,
    id: str,
    head: bytes,
    use: bytes,
    references: bytes,
    most_members: int,
    callers: bytes,
    words: bytes,
) -> Any: ...


@script(uses_ledger=True, reads_only=True)
async def view(
    redis: Connection,
    name: str,
    /,
    *,
    revision: bytes,
    is_status: bool,
    wanted: bytes,
    references: bytes,
    time: float | None,
    replaces: str | None,
    first_times: int,
    resume: bytes,
) -> Any: ...


@script(uses_ledger=True, reads_only=True)
async def find_decision(redis: Connection, name: str, /, *, revision: bytes, period: int, id: str) -> Any: ...


@script(uses_ledger=True, reads_only=True)
async def find_holds(redis: Connection, name: str, /, *, revision: bytes, after: bytes, most: int) -> Any: ...


@script(reads_only=True)
async def scan_accounts(
    redis: Connection,
    name: str,
    /,
    *,
    revision: bytes,
    kind: int,
    in_joined: bool,
    pattern: str,
    cursor: bytes,
    count: int,
) -> Any: ...


@script(uses_ledger=True, reads_only=True)
async def scan_charges(redis: Connection, name: str, /, *, revision: bytes, cursor: bytes) -> Any: ...


@script(uses_ledger=True, must_last=True)
async def repair(redis: Connection, name: str, /, *, revision: bytes, balances: bytes) -> Any: ...


@script(uses_ledger=True)
async def tidy(redis: Connection, name: str, /) -> Any: ...


@script(uses_ledger=True, must_last=True)
async def put_quote(
    redis: Connection,
    name: str,
    /,
    *,
    revision: bytes,
    id: str,
    head: bytes,
    prices: bytes,
    first_times: int,
    recent_seconds: bytes,
) -> Any: ...


@script(uses_ledger=True, reads_only=True)
async def find_quote(redis: Connection, name: str, /, *, revision: bytes, id: str) -> Any: ...


# Its history


@script(uses_ledger=True, reads_only=True)
async def read_usage(
    redis: Connection, name: str, /, *, revision: bytes, kind: int, first: int | None, last: int | None
) -> Any: ...


@script(uses_ledger=True, reads_only=True)
async def read_events(
    redis: Connection, name: str, /, *, revision: bytes, after: int | None, most: int
) -> Any: ...


# Trainings and surveys, which outlive revisions


@script(reads_only=True)
async def take_ticket(redis: Connection, name: str, /, *, uid: bytes) -> Any: ...


@script()
async def stage_policy(
    redis: Connection,
    name: str,
    /,
    *,
    uid: bytes,
    policy_id: bytes,
    ticket: bytes,
    field: str,
    content: bytes,
    expiry_seconds: int,
) -> Any: ...


@script(uses_ledger=True, must_last=True)
async def publish_policy(
    redis: Connection,
    name: str,
    /,
    *,
    uid: bytes,
    policy_id: bytes,
    ticket: bytes,
    fields: int,
    report: bytes,
    last_sample_time: float | None,
) -> Any: ...


@script()
async def discard_policy(redis: Connection, name: str, /, *, policy_id: bytes) -> Any: ...


@script()
async def put_job(
    redis: Connection,
    name: str,
    /,
    *,
    uid: bytes,
    id: bytes,
    state: str,
    progress: float,
    detail: bytes,
    most_jobs: int,
    expiry_seconds: int,
) -> Any: ...


@script(reads_only=True)
async def find_job(redis: Connection, name: str, /, *, id: str) -> Any: ...


@script(must_last=True)
async def begin_survey(
    redis: Connection, name: str, /, *, uid: bytes, id: str, fields: Sequence[Argument]
) -> Any: ...


@script(must_last=True)
async def answer_survey(
    redis: Connection,
    name: str,
    /,
    *,
    uid: bytes,
    id: str,
    step: int,
    answer: bytes,
    used: bytes,
    closed: bool,
) -> Any: ...


# Refits


@script(uses_ledger=True, reads_only=True)
async def read_learning(redis: Connection, name: str, /, *, revision: bytes) -> Any: ...


@script()
async def claim_refit(
    redis: Connection, name: str, /, *, revision: bytes, lease: bytes, refits_seen: int, lease_seconds: float
) -> Any: ...


@script(uses_ledger=True)
async def stage_refit(
    redis: Connection,
    name: str,
    /,
    *,
    revision: bytes,
    lease: bytes,
    field: str,
    content: bytes,
    expiry_seconds: int,
) -> Any: ...


@script(uses_ledger=True, must_last=True)
async def finish_refit(
    redis: Connection,
    name: str,
    /,
    *,
    revision: bytes,
    lease: bytes,
    period: int,
    refits: int,
    due: bytes,
    findings: bytes,
    eras: int,
    fields: int | None,
    report: bytes,
    horizon: int,
) -> Any: ...


@script()
async def abandon_refit(
    redis: Connection, name: str, /, *, lease: bytes, failures: int, pause_seconds: float
) -> Any: ...
