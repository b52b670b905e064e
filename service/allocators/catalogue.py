"""A worker's copies of allocators and their policies.

A copy may be out of date at any moment. That is safe, because every script checks the copy's revision.
"""

import asyncio
from collections import OrderedDict
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import msgspec

from service.allocators.archive import SERVING
from service.core.errors import Conflict
from service.core.spec import Spec
from service.method.guarantee import outdated
from service.method.policy import Policy
from storage import allocators
from storage.allocators import Description
from storage.connection import Connection
from storage.errors import Refused, Stale
from storage.ledger import Revision
from storage.policies import StoredPolicy

Result = TypeVar("Result")

MOST_ATTEMPTS = 8
# Python objects take about this many bytes for each byte of a spec's JSON.
_SPEC_GROWTH = 16
_ENTRY_BYTES = 8_192


@dataclass(eq=False)
class Allocator:
    revision: Revision
    uid: bytes
    spec: Spec
    version: int
    policy_id: bytes | None
    report: dict[str, Any] | None
    period: int  # the latest that this worker has seen
    size_bytes: int
    loading: asyncio.Task[Policy] | None = None

    @property
    def name(self) -> str:
        return self.revision.name


class Catalogue:
    def __init__(self, redis: Connection, most_bytes: int) -> None:
        self.redis = redis
        self._most_bytes = most_bytes
        self._copies: OrderedDict[str, Allocator] = OrderedDict()

    async def cached(self, name: str) -> Allocator:
        if copy := self._copies.get(name):
            self._copies.move_to_end(name)
            return copy
        return await self.fresh(name)

    async def fresh(self, name: str) -> Allocator:
        copy = self._copies.get(name)
        try:
            revision, period, stored = await allocators.describe(
                self.redis, name, copy.revision.token if copy else b""
            )
        except Refused:
            self.forget(name)
            raise
        meanwhile = self._copies.get(name)
        if meanwhile and meanwhile.revision == revision:
            copy = meanwhile
        elif stored:
            spec = msgspec.json.decode(stored.spec, type=Spec)
            report = _report(stored, spec, revision)
            size = _ENTRY_BYTES + _SPEC_GROWTH * len(stored.spec)
            copy = Allocator(
                revision, stored.uid, spec, stored.version, stored.policy_id, report, period, size
            )
            self._copies[name] = copy
            self._copies.move_to_end(name)
            self._evict()
        assert copy is not None  # Redis leaves the description out only if it was given the revision
        copy.period = period
        return copy

    async def retrying(self, name: str, action: Callable[[Allocator], Awaitable[Result]]) -> Result:
        """Run the action on a fresh copy, and again whenever the allocator changes under it."""
        for _ in range(MOST_ATTEMPTS - 1):
            try:
                return await action(await self.fresh(name))
            except Stale:
                continue
        return await action(await self.fresh(name))

    async def policy(self, allocator: Allocator) -> Policy:
        """Loaded once, however many calls wait for it."""
        loading = allocator.loading
        if loading is None or (loading.done() and (loading.cancelled() or loading.exception())):
            loading = allocator.loading = asyncio.create_task(self._load(allocator))
        return loading.result() if loading.done() else await asyncio.shield(loading)

    async def stored_policy(self, allocator: Allocator) -> StoredPolicy:
        return await StoredPolicy.open(self.redis, allocator.name, trained(allocator))

    def forget(self, name: str) -> None:
        self._copies.pop(name, None)

    async def _load(self, allocator: Allocator) -> Policy:
        arrays = await (await self.stored_policy(allocator)).arrays(SERVING)
        policy = await asyncio.to_thread(Policy, allocator.spec, arrays)
        allocator.size_bytes += sum(array.nbytes for array in arrays.values())
        self._evict()
        return policy

    def _evict(self) -> None:
        """Least recently used first. The newest stays even if it alone is past the bound."""
        total = sum(copy.size_bytes for copy in self._copies.values())
        while total > self._most_bytes and len(self._copies) > 1:
            total -= self._copies.popitem(last=False)[1].size_bytes


def _report(stored: Description, spec: Spec, revision: Revision) -> dict[str, Any] | None:
    if not stored.report:
        return None
    report = {"version": stored.version, **msgspec.json.decode(stored.report)}
    # A report of format 1 has no digest. There, publishing sets the revision, and only a PATCH moves it on.
    digest = report.get("spec_digest")
    is_current = digest == spec.limits_digest if digest else revision.token == stored.policy_id
    return report if is_current else report | {"guarantee": outdated(report["guarantee"])}


def trained(allocator: Allocator) -> bytes:
    """The id of its policy."""
    if allocator.policy_id is None:
        raise Conflict("the allocator has no policy yet; POST samples to /train first", "not_trained")
    return allocator.policy_id
