"""Reading usage and the journal, with every digit."""

from collections import Counter

from tests.support.allocators import exact
from tests.support.times import seconds


def usage(allocator, every="day", **query):
    reply = allocator.get("usage", every=every, **query)
    assert reply.status_code == 200, reply.text
    return exact(reply)["usage"]


def use_by_day(allocator):
    return {span["start"][:10]: span["use"] for span in usage(allocator)}


def usage_as_counts(spans):
    """By a span's start and a resource, `value` or a reason."""
    return {
        (seconds(span["start"]), name): amount
        for span in spans
        for name, amount in (span["use"] | span["reasons"] | {"value": span["value"]}).items()
        if amount
    }


def family_of(account):
    return account.partition(":")[0] + ":*" if ":" in account else account


def without_zeros(counts):
    return {name: amount for name, amount in counts.items() if amount}


class Reader:
    """Follows a journal, and adds it up."""

    def __init__(self, get):
        self._get, self.after = get, ""
        self.kinds, self.use, self.value = Counter(), Counter(), 0

    @classmethod
    def of(cls, allocator):
        return cls(lambda **query: exact(allocator.get("events", **query).raise_for_status()))

    def news(self, limit=1000):
        found = []
        while (page := self._get(after=self.after, limit=limit))["events"]:
            assert len(page["events"]) <= limit
            found += page["events"]
            self.after = page["next"]
        self.after = page["next"]
        for event in found:
            self.kinds[event["kind"]] += 1
            self.use.update(event["change"])
            self.value += event.get("value_change", 0)
        return found
