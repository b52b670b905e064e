"""In any sequence of calls, the service agrees with a plain model of the ledger, and never overspends."""

from collections import Counter
from dataclasses import dataclass, field
from decimal import Decimal

import msgspec
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from tests.support.allocators import Allocator, exact, refused

encode = msgspec.json.Encoder(decimal_format="number").encode
amounts = st.sampled_from(["0", "0.000000001", "0.1", "0.999999999", "1", "2", "100000000000.000000001"]).map(
    Decimal
)
limits = st.sampled_from(["0", "0.3", "2", "3", "100000000002"]).map(Decimal)
uses = st.dictionaries(st.sampled_from("ab"), amounts)
workers = st.integers(0, 1)


@dataclass
class Entry:
    options: list
    decision: dict
    charged: dict
    settled: bool = False
    released: bool = False

    def replay(self):
        return self.decision | {"replayed": True} | ({"released": True} if self.released else {})


@dataclass
class Period:
    limits: dict
    used: Counter = field(default_factory=Counter)
    entries: dict = field(default_factory=dict)
    stopped: bool = False

    def short(self, use):
        return [
            name for name, amount in use.items() if amount and self.used[name] + amount > self.limits[name]
        ]

    def over(self, name):
        return max(self.used[name] - self.limits[name], 0)

    def recharge(self, entry, use):
        self.used.subtract(entry.charged)
        self.used.update(use)
        entry.charged = use


class Ledger(RuleBasedStateMachine):
    def __init__(self, clients):
        super().__init__()
        first = Allocator(clients[0])
        self.workers = [first, first.through(clients[1])]

    @initialize(a=limits, b=limits, on_exhaustion=st.sampled_from(["stop", "skip", "next_best"]))
    def create(self, a, b, on_exhaustion):
        self.on_exhaustion, self.periods, self.version = on_exhaustion, [Period({"a": a, "b": b})], 1
        self.workers[0].create({"a": float(a), "b": float(b)}, on_exhaustion=on_exhaustion).unpriced()

    def post(self, worker, route, **body):
        return self.workers[worker].post(route, content=encode(body))

    def expected(self, period, offered):
        if period.stopped or not offered:
            return None, "stopped" if period.stopped else "priced_out"
        for place, use in enumerate(offered if self.on_exhaustion == "next_best" else offered[:1]):
            if not period.short(use):
                return place, "fallback" if place else "chosen"
        period.stopped = self.on_exhaustion == "stop"
        return None, "exhausted"

    @rule(worker=workers, id=st.sampled_from("pqrstuvwxyz"), offered=st.lists(uses, max_size=3))
    def decide(self, worker, id, offered):
        # Values this far apart leave no doubt about the order of preference.
        options = [
            {"id": place, "value": 1000 ** (3 - place), "use": use} for place, use in enumerate(offered)
        ]
        period, reply = self.periods[-1], self.post(worker, "decide", id=id, options=options)
        if id in period.entries:
            if options == period.entries[id].options:
                assert exact(reply) == period.entries[id].replay()
            else:
                refused(reply, 409, "id_conflict")
            return
        decision, (place, reason) = exact(reply), self.expected(period, offered)
        use = {} if place is None else offered[place]
        assert (decision["reason"], decision["use"], decision["replayed"]) == (reason, use, False)
        assert (decision["period"], decision["policy"]) == (len(self.periods), self.version)
        assert not period.short(decision["use"])
        period.entries[id] = Entry(options, decision, use)
        period.used.update(use)

    def kept(self):
        numbers = range(max(len(self.periods) - 1, 1), len(self.periods) + 1)
        return [(number, id) for number in numbers for id in self.periods[number - 1].entries]

    def pick(self, data):
        number, id = data.draw(st.sampled_from(self.kept()))
        return self.periods[number - 1], self.periods[number - 1].entries[id], {"id": id, "period": number}

    @precondition(kept)
    @rule(worker=workers, data=st.data())
    def retry(self, worker, data):
        _, entry, which = self.pick(data)
        assert exact(self.post(worker, "decide", options=entry.options, **which)) == entry.replay()

    @precondition(kept)
    @rule(worker=workers, data=st.data(), use=uses)
    def settle(self, worker, data, use):
        period, entry, which = self.pick(data)
        reply = self.post(worker, "settle", use=use, **which)
        if entry.settled:
            assert reply.status_code == (200 if +Counter(use) == +Counter(entry.settled["use"]) else 409)
        elif entry.released or entry.decision["option"] is None:
            refused(reply, 409)
        else:
            before = {name: period.over(name) for name in use}
            period.recharge(entry, use)
            entry.settled = exact(reply)
            assert entry.settled["overage"] == +Counter(
                {name: period.over(name) - before[name] for name in use}
            )

    @precondition(kept)
    @rule(worker=workers, data=st.data())
    def release(self, worker, data):
        period, entry, which = self.pick(data)
        assert exact(self.post(worker, "release", **which))["replayed"] == entry.released
        period.recharge(entry, {})
        entry.released = True

    @rule(worker=workers, name=st.sampled_from("ab"), limit=limits)
    def change_limit(self, worker, name, limit):
        self.workers[worker].patch(resources={name: float(limit)})
        self.periods[-1].limits[name] = limit

    @precondition(lambda self: self.version < 3)
    @rule(worker=workers)
    def retrain(self, worker):
        self.version += 1
        assert exact(self.workers[worker].post("train"))["version"] == self.version

    @rule(worker=workers, step=st.integers(0, 1))
    def start_period(self, worker, step):
        assert self.post(worker, "periods", period=len(self.periods) + step).status_code == 200
        self.periods += [Period(dict(self.periods[-1].limits))] * step

    @invariant()
    def status_agrees(self):
        period, ledger = self.periods[-1], exact(self.workers[0].http.get(self.workers[0].path))["ledger"]
        assert (ledger["requests"], ledger["stopped"]) == (len(period.entries), period.stopped)
        for name, limit in period.limits.items():
            balance = ledger["resources"][name]
            assert (balance["used"], balance["remaining"]) == (
                period.used[name],
                max(limit - period.used[name], 0),
            )

    def teardown(self):
        self.workers[0].http.delete(self.workers[0].path)


def test_the_service_agrees_with_the_model(service, replica):
    run_state_machine_as_test(
        lambda: Ledger([service.http, replica.http]),
        settings=settings(max_examples=20, stateful_step_count=50),
    )
