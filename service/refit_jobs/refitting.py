"""Run the refits that fall due: a few at a time, each under a lease and in a child process.

Nothing here is state. If this worker dies, the lease ends, and the next commit on any worker finds the refit
still due.
"""

import asyncio
import logging
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, Literal

import msgspec

from service.allocators.archive import write_serving
from service.allocators.catalogue import Allocator, Catalogue
from service.allocators.refusals import EXPECTED
from service.black_boxes.protocol import Progress
from service.deciding.keeping import can_start
from service.jobs.processes import MOST_CHILDREN, Children
from service.jobs.scratch import Scratch
from service.refit_jobs.gathering import read_situation
from service.refits.refit import refit
from service.refits.situation import Refit, Situation
from storage import learning
from storage.allocators import new_token
from storage.codec import Manifest
from storage.errors import Refused, Stale, StorageError
from storage.learning import Lease, NewPolicy, State

LEASE_SECONDS, RENEWAL_SECONDS = 6.0, 1.5
# After a failure the pause doubles from the first to the longest.
FIRST_PAUSE_SECONDS, LONGEST_PAUSE_SECONDS = 1.0, 300.0
# A refit that falls due before the last has ended waits this many times as long as that one took.
REST_FACTOR = 3.0
MOST_FINDINGS = 64

Ending = Literal["published", "unchanged", "failed"]

log = logging.getLogger("allotment.learning")


class Refitter:
    def __init__(
        self, catalogue: Catalogue, children: Children, on_end: Callable[[Ending, float], None]
    ) -> None:
        self._catalogue = catalogue
        self._children = children
        self._on_end = on_end
        self._waiting: dict[str, None] = {}  # in order of arrival, each allocator once
        self._running: dict[str, asyncio.Task[None]] = {}
        self._resting: dict[str, asyncio.TimerHandle] = {}

    def wake(self, name: str) -> None:
        """Refit this allocator in its turn, if it is due then."""
        if name not in self._resting:
            self._waiting[name] = None
            self._start_next()

    async def close(self) -> None:
        self._waiting.clear()
        for rest in self._resting.values():
            rest.cancel()
        for task in (running := list(self._running.values())):
            task.cancel()
        await asyncio.gather(*running, return_exceptions=True)

    def _start_next(self) -> None:
        if len(self._running) >= MOST_CHILDREN["refit"]:
            return
        if name := next((name for name in self._waiting if name not in self._running), None):
            del self._waiting[name]
            self._running[name] = asyncio.create_task(self._take_turn(name))

    async def _take_turn(self, name: str) -> None:
        try:
            # Another worker has it, the allocator is gone, or Redis is. A later commit will wake it again.
            with suppress(Refused, StorageError):
                allocator, state = await self._read(name)
                if can_start(allocator.spec, state.pulse):
                    started = time.monotonic()
                    await self._refit_under_lease(allocator, state)
                    await self._rest_if_due_again(name, REST_FACTOR * (time.monotonic() - started))
        finally:
            del self._running[name]
            self._start_next()

    async def _read(self, name: str) -> tuple[Allocator, State]:
        async def read(allocator: Allocator) -> tuple[Allocator, State]:
            return allocator, await learning.read(self._catalogue.redis, allocator.revision)

        return await self._catalogue.retrying(name, read)

    async def _rest_if_due_again(self, name: str, seconds: float) -> None:
        """Or a busy allocator would refit without pause, and take the processor from its own decisions."""
        allocator, state = await self._read(name)
        if can_start(allocator.spec, state.pulse):
            self._waiting.pop(name, None)
            self._resting[name] = asyncio.get_running_loop().call_later(seconds, self._end_rest, name)

    def _end_rest(self, name: str) -> None:
        del self._resting[name]
        self.wake(name)

    async def _refit_under_lease(self, allocator: Allocator, state: State) -> None:
        lease = Lease(self._catalogue.redis, allocator.revision, new_token(), state.refits)
        await lease.hold(LEASE_SECONDS)
        started = time.monotonic()
        working = asyncio.create_task(self._refit(allocator, state, lease))
        try:
            while not (await asyncio.wait([working], timeout=RENEWAL_SECONDS))[0]:
                with suppress(StorageError):  # the refit may outlast a short outage
                    await lease.hold(LEASE_SECONDS)
            self._on_end(working.result(), time.monotonic() - started)
        except Exception as error:
            if isinstance(error, Stale) or (isinstance(error, Refused) and error.reason == "lease_lost"):
                await lease.abandon(state.failures, 0)
                return
            self._on_end("failed", time.monotonic() - started)
            facts = {"allocator": allocator.name, "cause": str(error)}
            log.warning("refit failed", extra=facts, exc_info=not isinstance(error, EXPECTED))
            pause = min(FIRST_PAUSE_SECONDS * 2 ** min(state.failures, 20), LONGEST_PAUSE_SECONDS)
            await lease.abandon(state.failures + 1, pause)
        finally:
            working.cancel()
            await asyncio.gather(working, return_exceptions=True)

    async def _refit(self, allocator: Allocator, state: State, lease: Lease) -> Ending:
        started = time.monotonic()
        situation = await read_situation(self._catalogue, allocator, state)
        with Scratch() as file:
            work = partial(_refit_and_write, situation, file)
            found, manifest = await self._children.run("refit", allocator.name, work)
            policy = None
            if manifest and found.report:
                report = found.report | {"seconds": round(time.monotonic() - started, 3)}
                policy = NewPolicy(manifest, file.file, msgspec.json.encode(report), found.report["horizon"])
            entry = _entry(situation, found, allocator.version + 1 if policy else None)
            findings = [*msgspec.json.decode(state.findings), entry][-MOST_FINDINGS:]
            era = situation.era + situation.view.period - state.pulse.period + found.begins_an_era
            await lease.finish(situation.view.period, era, found.due, msgspec.json.encode(findings), policy)
        return "published" if policy else "unchanged"


def _refit_and_write(
    situation: Situation, into: Scratch, progress: Progress
) -> tuple[Refit, Manifest | None]:
    found = refit(situation)
    return found._replace(arrays=None), write_serving(found.arrays, into.file) if found.arrays else None


def _entry(situation: Situation, found: Refit, version: int | None) -> dict[str, Any]:
    return {
        "period": situation.view.period,
        "progress": found.finding.progress,
        "requests": 0 if situation.is_opening else situation.view.requests,
        "live_share": found.finding.live_share,
        "drift": found.finding.drift._asdict(),
        "policy": version,
    }
