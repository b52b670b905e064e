import asyncio
from itertools import accumulate

import pytest

from service.allocators.catalogue import Catalogue
from service.deciding import decide
from service.deciding.decider import Decider
from service.deciding.keeping import Keeping
from storage.connection import Connection
from tests.support.traffic import as_requests, seat


def test_a_fault_that_one_call_provokes_fails_no_other_in_its_group(allocator, redis_server, monkeypatch):
    allocator.create({"seats": 9}, mode="paced").unpriced()
    flatten, group_sizes = decide.flatten, []

    def faulty(requests, spec):
        group_sizes.append(len(requests))
        if any(request.id == "poison" for request in requests):
            raise ZeroDivisionError
        return flatten(requests, spec)

    async def decide_at_once():
        redis = Connection(redis_server.url)
        decider = Decider(Catalogue(redis, 2**20), 100, Keeping(0, lambda name: None))
        calls = [
            decider.decide(allocator.name, as_requests([seat(id)]), 1) for id in ("a", "b", "poison", "c")
        ]
        try:
            return await asyncio.gather(*calls, return_exceptions=True)
        finally:
            await redis.close()

    monkeypatch.setattr(decide, "flatten", faulty)
    (a,), (b,), poison, (c,) = asyncio.run(decide_at_once())
    assert (a.reason, b.reason, c.reason, type(poison)) == ("chosen", "chosen", "chosen", ZeroDivisionError)
    assert (max(group_sizes), allocator.used("seats")) == (4, 3)


@pytest.mark.parametrize(
    ("mode", "calls", "size", "most"),
    [("independent", 8, 300, 6), ("paced", 8, 300, 3), ("independent", 20, 1, 1), ("paced", 1_500, 1, 2)],
)
def test_commits_overlap_for_a_crowd_and_more_for_batches_unless_prices_follow_the_ledger(
    allocator, redis_server, monkeypatch, mode, calls, size, most
):
    allocator.create({"seats": 2_000}, mode=mode).unpriced()
    commit, steps = decide.commit, []

    async def counted(*arguments):
        steps.append(1)
        try:
            await asyncio.sleep(0.2)  # so that every lane gets this far
            return await commit(*arguments)
        finally:
            steps.append(-1)

    async def decide_at_once():
        redis = Connection(redis_server.url)
        decider = Decider(Catalogue(redis, 2**20), 10_000, Keeping(0, lambda name: None))
        batches = [as_requests([seat(f"{batch}-{k}") for k in range(size)]) for batch in range(calls)]
        try:
            await decider.decide(allocator.name, as_requests([seat("first")]), 1)
            await asyncio.gather(*(decider.decide(allocator.name, batch, 1) for batch in batches))
        finally:
            await redis.close()

    monkeypatch.setattr(decide, "commit", counted)
    asyncio.run(decide_at_once())
    assert max(accumulate(steps)) == most
    assert 0 < allocator.used("seats") <= 2_000
