"""What users can read of learning: its state, and the kept requests."""

import asyncio
from typing import Any

import msgspec
import numpy as np

from service.allocators.catalogue import Allocator, Catalogue
from service.core.accounts import Accounts
from service.core.request import Outcome
from service.deciding.keeping import can_start, is_due
from service.policy.policy import Policy
from service.refit_jobs.refitting import Refitter
from service.refits import kept
from service.refits.corrections import Drift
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
    spec, everything = allocator.spec, kept.unpack(members)
    period_seconds = policy.period_seconds if policy else np.nan
    needs_time = spec.follows_a_calendar or any(one.outcome for one in everything)
    if everything and policy and policy.expectations:
        _add_estimates(everything, Accounts(spec), policy.expectations)
    samples = []
    for period, some in kept.by_period(everything).items():
        length = spec.horizon if period == allocator.period else some[-1].place + 1
        for one, progress in zip(
            some, kept.progress_of(some, spec, length, period_seconds).tolist(), strict=True
        ):
            for option in one.request.options:
                if one.outcome and option.id == one.chosen:
                    option.outcome = one.outcome
            t = {} if one.request.t is None else {"t": one.request.t}
            time = {"time": one.time} if needs_time or one.request.time is not None else {}
            samples.append({"options": one.request.options, **t, **time, "progress": progress})
    return _encode_lines(samples)


def _add_estimates(everything: list[kept.Kept], accounts: Accounts, expectations: Expectations) -> None:
    """An option that was not taken has no outcome. With no estimate, a training would take it as spent."""
    samples = kept.as_samples(everything, accounts, np.zeros(len(everything)))
    finals = expectations.finals(samples, accounts.resource[samples.batch.resource])
    values, amounts, seconds = (iter(each.tolist()) for each in finals)
    for one in everything:
        for option in one.request.options:
            use = {name: next(amounts) for name in option.use}
            estimate = Outcome(next(values), use, max([next(seconds) for _ in use], default=0.0))
            if option.id != one.chosen and not option.expected:
                option.expected = estimate
