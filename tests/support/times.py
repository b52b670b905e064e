"""Allocators whose clock the test sets, and the requests that move it."""

from datetime import datetime

from tests.support.allocators import ok, option, request

DAY = 86_400


def seconds(text):
    return datetime.fromisoformat(text).timestamp()


def on_its_own_clock(allocator, resources, **spec):
    return allocator.create(resources, clock="requests", **spec).unpriced()


def ask(allocator, time, id=None, value=1, use=None, **fields):
    return allocator.decide(option(value=value, **(use or {})), time=time, id=id, **fields)


def tick(allocator, time):
    ok(allocator.post("decide", request(time=time)))


def balance(allocator, resource):
    return ok(allocator.get(f"resources/{resource}"))


def pages(allocator, route, field, **query):
    found, after = [], ""
    while after is not None:
        page = ok(allocator.get(route, after=after, **query))
        assert len(page[field]) <= query.get("limit", 100)
        found += page[field]
        after = page["next"]
    return found
