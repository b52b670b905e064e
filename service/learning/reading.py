"""What users can read of learning: its state, and the kept requests."""

import asyncio
from typing import Any

import msgspec

from service.allocators.catalogue import Allocator, Catalogue
from service.deciding.keeping import can_start, is_due
from service.forecast import kept
from service.forecast.corrections import Drift
from service.learning.refitting import Refitter
from storage import learning

_encode_lines = msgspec.json.Encoder(decimal_format="number").encode_lines


async def describe(catalogue: Catalogue, refitter: Refitter, name: str) -> dict[str, Any]:
    async def read(allocator: Allocator) -> dict[str, Any]:
        state = await learning.read(catalogue.redis, allocator.revision)
        pulse = state.pulse
        if can_start(allocator.spec, pulse):
            refitter.wake(name)  # its worker may have died, and no commit come since
        is_pausing = pulse.busy_until > pulse.now and not state.is_leased
        is_running = pulse.busy_until > pulse.now and state.is_leased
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
            "history": history,
        }

    return await catalogue.retrying(name, read)


async def kept_samples(catalogue: Catalogue, name: str) -> bytes:
    """As NDJSON, in order of arrival, each with its progress through its own period."""
    allocator = await catalogue.fresh(name)
    members = await learning.kept_requests(catalogue.redis, name)
    return await asyncio.to_thread(_as_samples, members, allocator.spec.horizon, allocator.period)


def _as_samples(members: list[bytes], horizon: int, current_period: int) -> bytes:
    samples = []
    for period, some in kept.by_period(kept.unpack(members)).items():
        length = horizon if period == current_period else some[-1].place + 1
        for one, progress in zip(some, kept.progress_of(some, horizon, length).tolist(), strict=True):
            t = {} if one.request.t is None else {"t": one.request.t}
            samples.append({"options": one.request.options, **t, "progress": progress})
    return _encode_lines(samples)
