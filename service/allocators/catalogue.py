"""A worker's copies of allocators and their policies.

A copy may be out of date at any moment. That is safe, because every script checks the copy's revision.
"""

import asyncio
from collections import OrderedDict
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import msgspec

from service.allocators.archive import SERVING
from service.allocators.recount import recount
from service.core import zones
from service.core.errors import Conflict
from service.core.spec import Spec
from service.paper.guarantee import outdated
from service.policy.fixed_prices import untrained_policy
from service.policy.policy import Policy
from storage import allocators, layout
from storage.allocators import Description
from storage.connection import Connection
from storage.errors import Refused, Stale, StorageError
from storage.learning import Pulse
from storage.ledger import Revision
from storage.policies import Place, StoredPolicy

Result = TypeVar("Result")

MOST_ATTEMPTS = 8
# Python objects take about this many bytes for each byte of a spec's JSON.
_SPEC_GROWTH = 16
_ENTRY_BYTES = 8_192


class Training(NamedTuple):
    """The user's own latest training. Its samples stay, whatever refits follow."""

    place: Place
    report: dict[str, Any]
    period: int  # in which it was published, or 0 if that is unknown


@dataclass(eq=False)
class Allocator:
    revision: Revision
    uid: bytes
    stated: Spec  # as the user gave it
    spec: Spec  # with the horizon that serves, which a training may have set
    version: int
    serving: Place | None
    report: dict[str, Any] | None  # of the policy that serves
    training: Training | None
    period: int  # the latest that this worker has seen
    now: float  # and likewise its time
    size_bytes: int
    loading: asyncio.Task[Policy] | None = None
    pulse: Pulse | None = None  # from this worker's latest commit, if it learns
    recounting: asyncio.Task[None] | None = None
    stride: int | None = None  # how many requests to rank at once, since commits have been cut short

    @property
    def name(self) -> str:
        return self.revision.name

    @property
    def can_decide(self) -> bool:
        """Untrained, it takes requests as they come. `strict` is the paper's, which needs samples."""
        return bool(self.serving or self.spec.learn or (self.spec.admission and self.spec.mode != "strict"))


class Catalogue:
    def __init__(self, redis: Connection, most_bytes: int) -> None:
        self.redis = redis
        self._most_bytes = most_bytes
        self._copies: OrderedDict[str, Allocator] = OrderedDict()

    def peek(self, name: str) -> Allocator | None:
        return self._copies.get(name)

    async def cached(self, name: str) -> Allocator:
        if copy := self._copies.get(name):
            self._copies.move_to_end(name)
            return copy
        return await self.fresh(name)

    async def fresh(self, name: str) -> Allocator:
        copy = self._copies.get(name)
        try:
            revision, period, now, stored = await allocators.describe(
                self.redis, name, copy.revision.token if copy else b""
            )
        except Refused:
            self.forget(name)
            raise
        meanwhile = self._copies.get(name)
        if meanwhile and meanwhile.revision == revision:
            copy = meanwhile
        elif stored:
            copy = _allocator(revision, period, now, stored)
            self._copies[name] = copy
            self._copies.move_to_end(name)
            self._evict()
            await self._agree_on_zone(copy, stored)
        assert copy is not None  # Redis leaves the description out only if it was given the revision
        copy.period = period
        copy.now = now
        return copy

    async def retrying(self, name: str, action: Callable[[Allocator], Awaitable[Result]]) -> Result:
        """Run the action on a fresh copy, and again whenever the allocator changes under it."""
        for _ in range(MOST_ATTEMPTS - 1):
            allocator = await self.fresh(name)
            try:
                return await action(allocator)
            except Stale as stale:
                if stale.reason == "miscounted":
                    with suppress(Stale):
                        await self._recount(allocator)
        return await action(await self.fresh(name))

    async def policy(self, allocator: Allocator) -> Policy:
        """Loaded once, however many calls wait for it."""
        loading = allocator.loading
        if loading is None or (loading.done() and (loading.cancelled() or loading.exception())):
            loading = allocator.loading = asyncio.create_task(self._load(allocator))
        return loading.result() if loading.done() else await asyncio.shield(loading)

    async def stored_training(self, allocator: Allocator) -> StoredPolicy:
        return await StoredPolicy.open(self.redis, training_of(allocator).place)

    async def trained_policy(self, allocator: Allocator) -> Policy:
        """That of the user's own training, even while a refit's serves."""
        if allocator.serving == training_of(allocator).place:
            return await self.policy(allocator)
        arrays = await (await self.stored_training(allocator)).arrays(SERVING)
        return await asyncio.to_thread(Policy, allocator.spec, arrays)

    def forget(self, name: str) -> None:
        self._copies.pop(name, None)

    async def _recount(self, allocator: Allocator) -> None:
        """Once, however many calls wait for it."""
        if allocator.recounting is None or allocator.recounting.done():
            allocator.recounting = asyncio.create_task(
                recount(self.redis, allocator.revision, allocator.spec)
            )
        await asyncio.shield(allocator.recounting)

    async def _agree_on_zone(self, allocator: Allocator, stored: Description) -> None:
        """A time zone's rules change by law. Whichever of Redis and this worker has the newer gives them."""
        zone, version = allocator.spec.timezone, (stored.zone_version or b"").decode()
        if stored.offsets:
            zones.adopt(zone, zones.Rules(version, zones.Offsets(*layout.read_offsets(stored.offsets))))
        if zone != "UTC" and zones.rules_of(zone).version > version:
            with suppress(Refused, StorageError):
                await allocators.set_zone(self.redis, allocator.revision, packed_zone(zone))

    async def _load(self, allocator: Allocator) -> Policy:
        check_can_decide(allocator)
        if not allocator.serving:
            return untrained_policy(allocator.spec)
        arrays = await (await StoredPolicy.open(self.redis, allocator.serving)).arrays(SERVING)
        policy = await asyncio.to_thread(Policy, allocator.spec, arrays)
        allocator.size_bytes += sum(array.nbytes for array in arrays.values())
        self._evict()
        return policy

    def _evict(self) -> None:
        """Least recently used first. The newest stays even if it alone is past the bound."""
        total = sum(copy.size_bytes for copy in self._copies.values())
        while total > self._most_bytes and len(self._copies) > 1:
            total -= self._copies.popitem(last=False)[1].size_bytes


def _allocator(revision: Revision, period: int, now: float, stored: Description) -> Allocator:
    stated = msgspec.json.decode(stored.spec, type=Spec)
    training = serving = report = None
    if stored.policy_id and stored.report:
        version = int(stored.trained_version or 0) if stored.refit_id else stored.version
        serving = Place(revision.name, stored.policy_id, is_refit=False)
        report = {"version": version, **msgspec.json.decode(stored.report)}
        training = Training(serving, report, int(stored.trained_period or 0))
    if stored.refit_id and stored.refit_report:
        serving = Place(revision.name, stored.refit_id, is_refit=True)
        report = {"version": stored.version, **msgspec.json.decode(stored.refit_report)}

    horizon = int(stored.learned_horizon or 0) or (0 if stated.season_days else stated.horizon)
    horizon = horizon or (report["horizon"] if report else 0)
    spec = stated.with_horizon(horizon)
    if report:
        # A report of format 1 has no digest. Its revision is its id until a PATCH moves that on.
        digest = report.get("spec_digest")
        if not (digest == spec.limits_digest if digest else revision.token == stored.policy_id):
            report = report | {"guarantee": outdated(report["guarantee"])}
    size = _ENTRY_BYTES + _SPEC_GROWTH * len(stored.spec)
    return Allocator(
        revision, stored.uid, stated, spec, stored.version, serving, report, training, period, now, size
    )


def packed_zone(timezone: str) -> allocators.Zone:
    rules = zones.rules_of(timezone)
    packed = (layout.pack_offsets(each.since, each.seconds) for each in (rules.offsets, rules.hour_offsets))
    return allocators.Zone(rules.version, *packed)


def check_can_decide(allocator: Allocator) -> None:
    if not allocator.can_decide:
        raise Conflict("the allocator has no policy yet; POST samples to /train first", "not_trained")


def training_of(allocator: Allocator) -> Training:
    if allocator.training is None:
        raise Conflict("the allocator has not been trained yet; POST samples to /train first", "not_trained")
    return allocator.training
