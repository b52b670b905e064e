"""The queues of `decide` calls: checking their requests, and committing them in groups."""

import os
from collections.abc import Callable
from contextlib import suppress
from itertools import chain

from service.allocators.catalogue import Allocator, Catalogue, check_can_decide
from service.allocators.refusals import EXPECTED
from service.black_boxes import black_box
from service.core.errors import AllotmentError
from service.core.limits import MOST_NAMED_USES, Limits
from service.core.request import Request, check_requests, first_alike, has_times, repeats_an_option_id
from service.core.spec import Spec
from service.deciding.calls import NO_FLAGS, Call, Flags, Share, gathered, hand_out, scripts
from service.deciding.decide import Group, Unsuited, decide
from service.deciding.decisions import Slot
from service.deciding.keeping import Keeping
from service.deciding.queue import LANES, Queues
from storage.errors import Stale
from storage.layout import pack_callers

Calls = list[Call[Request, Slot]]
_LEAST_USE_BYTES = len('"a":1,')


class Decider(Queues[Request, Slot]):
    def __init__(
        self,
        catalogue: Catalogue,
        most_queued: int,
        keeping: Keeping,
        most_members: int = Limits.members,
        on_decided: Callable[[list[Slot]], None] = lambda slots: None,
    ) -> None:
        super().__init__(catalogue, most_queued)
        self._keeping = keeping
        self._on_decided = on_decided
        self._most_members = most_members

    async def decide(
        self,
        name: str,
        requests: list[Request],
        size_bytes: int,
        *,
        place: Callable[[int], str] | None = None,
        flags: Flags = NO_FLAGS,
        has_left: Callable[[], bool] = lambda: False,
    ) -> list[Slot]:
        """A call's requests are decided in order. One that does not suit the spec refuses them all.

        Once the caller `has_left`, no further commit is begun for it.
        """
        if not requests:
            check_can_decide(await self._catalogue.fresh(name))
            return []
        return await self.submit(name, requests, size_bytes, place, flags, has_left)

    def _most_lanes(self, name: str) -> int:
        """More keep the worker busy while Redis syncs, but would age paced views, or crowd the LP thread."""
        copy = self._catalogue.peek(name)
        is_free = copy and copy.spec.mode != "paced" and not black_box(copy.spec.algorithm).SLOW
        return 2 * LANES if is_free else LANES

    async def _serve(self, name: str, calls: Calls) -> None:
        """The first attempt trusts the cached copy of the allocator. Only a fresh copy may refuse a call."""
        requests = list(chain.from_iterable(call.items for call in calls))
        _give_ids(requests)
        allocator = await self._catalogue.cached(name)
        first_sent_in = allocator.period
        if not black_box(allocator.spec.algorithm).SLOW:
            calls = self._not_overdue(calls)
        if allocator.can_decide and _seem_to_suit(calls, requests, allocator.spec):
            with suppress(Stale, Unsuited):
                return await self._commit(allocator, calls, first_sent_in)

        async def commit_checked(allocator: Allocator) -> None:
            check_can_decide(allocator)
            await self._commit(allocator, _suited(calls, allocator.spec), first_sent_in)

        return await self._catalogue.retrying(name, commit_checked)

    async def _commit(self, allocator: Allocator, calls: Calls, first_sent_in: int) -> None:
        for shares in scripts(calls, _parts_of):
            try:
                slots = await decide(
                    self._catalogue, allocator, self._group(shares, first_sent_in), self._keeping
                )
            except (*EXPECTED, Unsuited):
                raise
            except Exception as error:
                await self._commit_apart(allocator, [call for call, _ in shares], first_sent_in, error)
                continue
            if not shares[0][0].flags.dry_run:
                self._on_decided(slots)
            hand_out(shares, slots)

    async def _commit_apart(
        self, allocator: Allocator, calls: Calls, first_sent_in: int, error: Exception
    ) -> None:
        """After a fault of ours, so that it fails only the call that provokes it."""
        if len(calls) == 1:
            calls[0].fail(error)
            return
        for call in calls:
            await self._commit(allocator, [call], first_sent_in)

    def _group(self, shares: list[Share[Request, Slot]], first_sent_in: int) -> Group:
        explained: set[int] = set()
        detailed: list[int] = []
        first = 0
        for call, count in shares:
            if call.flags.explain:
                explained.update(range(first, first + count))
            if call.flags.detail:
                detailed += range(first, first + count)
            first += count

        def is_abandoned() -> bool:
            return all(call.has_left() for call, _ in shares)

        return Group(
            *gathered(shares),
            explained,
            detailed,
            shares[0][0].flags.dry_run,
            first_sent_in,
            self._most_members,
            is_abandoned,
            lambda: pack_callers((call.key_name, count) for call, count in shares),
        )


def _parts_of(request: Request) -> int:
    return sum(1 + len(option.use) for option in request.options)


def _seem_to_suit(calls: Calls, requests: list[Request], spec: Spec) -> bool:
    """A call that takes one commit needs little checking: ranking finds the rest before any charge."""
    is_one_commit = all(call.fits_one_script for call in calls) and first_alike(requests) == len(requests)
    is_one_commit &= requests[0].amends is None
    is_one_commit &= (
        all(call.size_bytes < _LEAST_USE_BYTES * MOST_NAMED_USES for call in calls) or not spec.named
    )
    if is_one_commit and spec.clock == "server" and not has_times(requests):
        return not repeats_an_option_id(requests)
    try:
        check_requests(requests, spec, None)
    except AllotmentError:
        return False
    return True


def _suited(calls: Calls, spec: Spec) -> Calls:
    """Fails the calls that do not suit the spec."""
    suited = []
    for call in calls:
        try:
            check_requests(call.items, spec, call.place)
            suited.append(call)
        except AllotmentError as error:
            call.fail(error)
    return suited


def _give_ids(requests: list[Request]) -> None:
    if nameless := [request for request in requests if request.id is None]:
        for request, id in zip(nameless, os.urandom(16 * len(nameless)).hex(" ", 16).split(), strict=True):
            request.id = id
