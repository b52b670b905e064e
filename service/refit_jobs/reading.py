"""What users can read of learning: its state, and the kept requests."""

import asyncio
from typing import Any

import msgspec
import numpy as np

from service.allocators.catalogue import Allocator, Catalogue
from service.core.accounts import Accounts
from service.core.request import Outcome, Request
from service.core.samples import Samples
from service.deciding.keeping import can_start, is_due
from service.policy.policy import Policy
from service.refit_jobs.refitting import Refitter
from service.refits import kept
from service.refits.corrections import Drift
from service.refits.history import Unpacker
from service.translation.expectations import Expectations
from storage import learning

_encode_lines = msgspec.json.Encoder(decimal_format="number").encode_lines


async def describe(catalogue: Catalogue, refitter: Refitter, name: str) -> dict[str, Any]:
    async def read(allocator: Allocator) -> dict[str, Any]:
        state = await learning.read(catalogue.redis, allocator.revision)
        pulse = state.pulse
        if can_start(allocator.spec, pulse):
            refitter.wake(name)  # its worker may have died, and no commit come since
        is_pausing = pulse.busy_seconds > 0 and not state.is_leased
        is_running = pulse.busy_seconds > 0 and state.is_leased
        history = msgspec.json.decode(state.findings)
        latest: dict[str, Any] = next((one for one in reversed(history) if one["live_share"] is not None), {})
        return {
            "refitting": is_running or (is_due(allocator.spec, pulse) and not is_pausing),
            "refits": state.refits,
            "failures": state.failures,
            "kept": state.kept,
            "kept_bytes": state.kept_bytes,
            "live_share": latest.get("live_share", 0.0),
            "drift": latest.get("drift", Drift()._asdict()),
            "check": (allocator.report or {}).get("check"),
            "history": history,
        }

    return await catalogue.retrying(name, read)


async def kept_samples(catalogue: Catalogue, name: str) -> bytes:
    """As NDJSON, in order of arrival, each with its progress through its own period."""

    async def read(allocator: Allocator) -> bytes:
        policy = await catalogue.policy(allocator) if allocator.serving else None
        members = await learning.kept_requests(catalogue.redis, name)
        return await asyncio.to_thread(_as_samples, members, allocator, policy)

    return await catalogue.retrying(name, read)


def _as_samples(members: list[bytes], allocator: Allocator, policy: Policy | None) -> bytes:
    spec, requests = allocator.spec, kept.as_requests(members)
    if not (everything := Unpacker(spec).unpack(members)):
        return b""
    period_seconds = policy.period_seconds if policy else np.nan
    needs_time = spec.follows_a_calendar or everything.has_outcomes
    if policy and policy.expectations:
        stated = everything.as_samples(Accounts(spec), np.zeros(len(everything)))
        _add_estimates(requests, stated, policy.expectations)
    progresses = np.concatenate(
        [
            some.progress(spec, spec.horizon if period == allocator.period else some.length, period_seconds)
            for period, some in everything.by_period().items()
        ]
    )
    samples = []
    for (request, _), at, progress in zip(
        requests, everything.time.tolist(), progresses.tolist(), strict=True
    ):
        t = {} if request.t is None else {"t": request.t}
        time = {"time": at} if needs_time or request.time is not None else {}
        samples.append({"options": request.options, **t, **time, "progress": progress})
    return _encode_lines(samples)


def _add_estimates(requests: list[tuple[Request, int]], samples: Samples, expectations: Expectations) -> None:
    """An option that was not taken has no outcome. With no estimate, a training would take it as spent."""
    finals = expectations.finals(samples, samples.accounts.resource[samples.batch.resource])
    values, amounts, seconds = (iter(each.tolist()) for each in finals)
    for request, chosen in requests:
        for place, option in enumerate(request.options):
            use = {name: next(amounts) for name in option.use}
            estimate = Outcome(next(values), use, max([next(seconds) for _ in use], default=0.0))
            if place != chosen and not option.expected:
                option.expected = estimate
