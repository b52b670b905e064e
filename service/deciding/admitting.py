"""The queues of a proxy's checks. Each becomes a request by the same spec that its commit goes by."""

import asyncio
import math
import os
import time
from collections.abc import Callable, Hashable
from contextlib import suppress
from weakref import WeakKeyDictionary

from service.allocators.catalogue import Allocator, Catalogue, check_can_decide
from service.core.admission import MOST_ADMITTED_USES, Headers, Template, UnfitHeader
from service.core.errors import Conflict
from service.core.limits import Limits
from service.core.request import Request
from service.deciding.calls import Call, hand_out, scripts
from service.deciding.decide import decide
from service.deciding.decider import Calls, Decider
from service.deciding.decisions import Decision, Slot
from service.deciding.keeping import Keeping
from storage.errors import Refused, Stale, StorageError
from storage.ledger import Revision

# What a check counts for in a group: about the JSON of a request with the most uses that it may have.
_SIZE_BYTES = 32 * MOST_ADMITTED_USES

_Call = Call[Request, Slot]


class _Check(Request, gc=False):
    headers: Headers = {}  # noqa: RUF012  msgspec copies it


class Admitter(Decider):
    def __init__(
        self,
        catalogue: Catalogue,
        most_queued: int,
        keeping: Keeping,
        limits: Limits,
        on_decided: Callable[[list[Slot]], None],
    ) -> None:
        super().__init__(catalogue, most_queued, keeping, limits.members, on_decided)
        self._name_characters = limits.name_characters
        self._templates: WeakKeyDictionary[Allocator, Template] = WeakKeyDictionary()
        # When each use that was refused in this second will fit.
        self._fit_times: dict[Revision, dict[Hashable, float]] = {}
        self._fit_times_in = 0

    def admit(self, name: str, headers: Headers) -> asyncio.Future[list[Slot]]:
        """The id is our own, since a caller who could repeat one would pass for free."""
        return self.submit(name, [_Check([], os.urandom(16).hex(), headers=headers)], _SIZE_BYTES)

    async def _serve(self, name: str, calls: Calls) -> None:
        """As for any request, only a fresh copy of the allocator may refuse a call."""
        allocator = await self._catalogue.cached(name)
        first_sent_in, calls = allocator.period, self._not_overdue(calls)
        with suppress(Stale, Conflict, UnfitHeader):
            template = self._template(allocator)
            for call in calls:
                _fill_in(call.items[0], template)
            return await self._commit(allocator, calls, first_sent_in)

        async def commit_checked(allocator: Allocator) -> None:
            template = self._template(allocator)
            for call in calls:
                try:
                    _fill_in(call.items[0], template)
                except UnfitHeader as error:
                    call.fail(error)
            await self._commit(allocator, calls, first_sent_in)

        return await self._catalogue.retrying(name, commit_checked)

    def _template(self, allocator: Allocator) -> Template:
        if not (template := self._templates.get(allocator)):
            spec = allocator.spec
            if not spec.admission:
                raise Conflict("the allocator's spec has no `admission`; add one to it", "no_admission")
            check_can_decide(allocator)
            template = self._templates[allocator] = Template(spec.admission, spec, self._name_characters)
        return template

    async def _commit(self, allocator: Allocator, calls: Calls, first_sent_in: int) -> None:
        for shares in scripts(calls, lambda request: 1):
            group = self._group(shares, first_sent_in)
            slots = await decide(self._catalogue, allocator, group, self._keeping)
            self._on_decided(slots)
            exhausted = [
                (call, slot)
                for (call, _), slot in zip(shares, slots, strict=False)
                if type(slot) is Decision and slot.reason == "exhausted"
            ]
            if exhausted:
                with suppress(Refused, StorageError):  # the refusals stand, though the wait is unknown
                    await self._add_waits(allocator, exhausted)
            hand_out(shares, slots)

    async def _add_waits(self, allocator: Allocator, exhausted: list[tuple[_Call, Decision]]) -> None:
        """Detail is dear, so it is read afterwards, and about once a second for a caller who keeps asking."""
        second, now = int(time.monotonic()), allocator.now
        if self._fit_times_in != second:
            self._fit_times_in, self._fit_times = second, {}
        fits_at = self._fit_times.setdefault(allocator.revision, {})
        uses = [tuple(call.items[0].options[0].use.items()) for call, _ in exhausted]
        unknown = {
            use: call for use, (call, _) in zip(uses, exhausted, strict=True) if fits_at.get(use, now) <= now
        }
        if unknown:
            group = self._group([(call, 1) for call in unknown.values()], allocator.period)
            again = group._replace(detailed=range(len(unknown)), dry_run=True)
            for use, slot in zip(
                unknown, await decide(self._catalogue, allocator, again, self._keeping), strict=False
            ):
                wait = slot.retry_after_seconds if isinstance(slot, Decision) else None
                fits_at[use] = allocator.now + wait if isinstance(wait, float) else math.inf
        for use, (_, decision) in zip(uses, exhausted, strict=True):
            if fits_at.get(use, math.inf) < math.inf:
                decision.retry_after_seconds = fits_at[use] - allocator.now


def _fill_in(check: Request, template: Template) -> None:
    assert isinstance(check, _Check)
    check.options = [template.option(check.headers)]
