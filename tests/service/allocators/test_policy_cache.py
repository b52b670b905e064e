"""A worker loads a policy once, keeps a bounded number, and answers as any other worker would."""

import asyncio

from service.allocators.catalogue import Catalogue
from storage.connection import Connection
from tests.support.allocators import option, request
from tests.support.service import Service

SAMPLES = [request(option(value=k, a=1), t=k) for k in range(200)]


def with_catalogue(url, most_bytes, action):
    async def run():
        redis = Connection(url)
        try:
            return await action(Catalogue(redis, most_bytes))
        finally:
            await redis.close()

    return asyncio.run(run())


async def policy_of(catalogue, allocator):
    return await catalogue.policy(await catalogue.cached(allocator.name))


def test_a_policy_is_loaded_once_however_many_calls_wait(allocator, redis_server):
    async def ask_at_once(catalogue):
        return await asyncio.gather(*(policy_of(catalogue, allocator) for _ in range(20)))

    allocator.create({"a": 50}).train(SAMPLES)
    assert len(set(with_catalogue(redis_server.url, 2**30, ask_at_once))) == 1


def test_past_its_bound_the_cache_drops_the_policy_used_longest_ago(new_allocator, redis_server):
    first, second = (new_allocator().create({"a": 50}).unpriced() for _ in range(2))

    async def first_is_kept(catalogue):
        before, _, after = [await policy_of(catalogue, allocator) for allocator in (first, second, first)]
        return before is after

    assert with_catalogue(redis_server.url, 2**30, first_is_kept)
    assert not with_catalogue(redis_server.url, 1, first_is_kept)


def test_a_new_worker_gives_the_same_answers_from_redis_alone(allocator, redis_server, tmp_path):
    allocator.create({"a": 50}, horizon=200).train(SAMPLES)
    live = [request(option(value=100 + k, a=1), id=k) for k in range(100)]
    expected = allocator.batch(live, dry_run=True, explain=True)
    with Service(tmp_path, redis_server.url) as newcomer:
        assert allocator.through(newcomer.http).batch(live, explain=True) == expected
    assert 0 < sum(decision["reason"] == "priced_out" for decision in expected) < 100
