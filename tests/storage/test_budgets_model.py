"""In any sequence of calls and times, the service's ledger and the backtest's twin agree."""

import uuid
from datetime import datetime
from decimal import Decimal

import msgspec
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from api.formats.decoding import RequestDecoder
from api.formats.parsing import parse
from api.formats.schemas.specs import SpecBody
from service.core.amounts import from_billionths
from service.core.limits import Limits
from service.replay.ledger import Ledger
from tests.support.allocators import Allocator, exact, refused

encode = msgspec.json.Encoder(decimal_format="number").encode
decode = RequestDecoder(Limits()).request

RESOURCES = {
    "each": {"max": 3},
    "hour": {"max": 2, "resets": "hour"},
    "month": {"max": 5, "resets": "month"},
    "ever": {"max": 6, "resets": "never"},
    "user:*": {"max": 2, "resets": "day"},
    "user:vip": {"max": 4, "resets": "day"},
    "seat:*": {"max": 1},
    "bill": {"max": 3, "resets": "day", "start": "2030-03-01T02:30"},
    "key:*": {"max": 2, "rolling_seconds": 5400},
}
ACCOUNTS = ["each", "hour", "month", "ever", "bill", "user:a", "user:b", "user:vip", "seat:1", "key:a"]
PERIODIC = ("each", "seat:1")
# The night on which Berlin's clocks go forward, and two days later a month ends.
START = datetime.fromisoformat("2030-03-30T21:00:00+01:00").timestamp()

amounts = st.sampled_from(["0", "0.000000001", "0.999999999", "1", "1", "2"]).map(Decimal)
uses = st.dictionaries(st.sampled_from(ACCOUNTS), amounts, min_size=1, max_size=3)
steps = st.sampled_from([0, 0, 0, 1, 59, 1800, 3600, 7200, 50_000])
workers = st.integers(0, 1)


def shown(billionths):
    return {name: from_billionths(amount) for name, amount in billionths.items()}


class Budgets(RuleBasedStateMachine):
    def __init__(self, clients):
        super().__init__()
        first = Allocator(clients[0])
        self.workers = [first, first.through(clients[1])]
        self.ids = []

    @initialize(
        on_exhaustion=st.sampled_from(["skip", "next_best", "next_best", "stop"]),
        window=st.sampled_from([None, {"every": "day"}, {"every": "week"}]),
        mode=st.sampled_from(["independent", "paced"]),
    )
    def create(self, on_exhaustion, window, mode):
        spec = {"resources": RESOURCES, "horizon": 100, "clock": "requests", "timezone": "Europe/Berlin"}
        spec |= {"on_exhaustion": on_exhaustion, "window": window, "mode": mode}
        self.workers[0].create(**spec).unpriced()
        self.twin = Ledger(parse(SpecBody, encode(spec), Limits()).to_spec())
        self.workers[0].patch(now=START)
        self.twin.advance(START)

    def post(self, worker, route, **body):
        return self.workers[worker].post(route, content=encode(body))

    def findable(self):
        """The service may forget a decision two periods on, unless some of its use still counts."""

        def counts(entry):
            lasting = [
                amount
                for name, book, amount in entry.charge
                if not book.is_forgotten and name not in PERIODIC
            ]
            return any(lasting) and not entry.is_released

        entries = {id: self.twin.entries[id] for id in self.ids}
        return [id for id, entry in entries.items() if entry.period >= self.twin.period - 1 or counts(entry)]

    @rule(
        worker=workers,
        data=st.data(),
        batch=st.lists(
            st.tuples(
                steps,
                st.lists(uses, max_size=2),
                st.sampled_from([None, None, 60, 3600, 100_000]),
                st.sampled_from(["plain", "plain", "plain", "force", "replaces", "amends"]),
            ),
            min_size=1,
            max_size=4,
        ),
    )
    def decide(self, worker, data, batch):
        requests, expected = [], []
        for step, offered, hold_seconds, kind in batch:
            id, time = f"r{len(self.ids)}", self.twin.now + step
            # Values this far apart leave no doubt about the order of preference.
            options = [{"id": f"o{k}", "value": 1000 ** (2 - k), "use": use} for k, use in enumerate(offered)]
            asked = {
                "id": id,
                "options": options,
                "time": time,
                "hold_seconds": hold_seconds,
                "force": kind == "force",
            }
            self.twin.advance(time)
            standing = [each for each in self.findable() if not self.twin.entries[each].is_released]
            if kind in ("replaces", "amends") and standing:
                asked[kind] = data.draw(st.sampled_from(standing))
            request = decode(encode(asked))
            played = self.twin.decide(request.options, request)
            entry = self.twin.entries[id]
            self.ids.append(id)
            requests.append(asked)
            expected.append(
                (
                    played.option and played.option.id,
                    played.reason,
                    list(played.blocked_by),
                    entry.period,
                    shown(entry.overage),
                )
            )
        decisions = exact(self.post(worker, "decide/batch", requests=requests))["decisions"]
        told = [
            (d["option"], d["reason"], d["blocked_by"], d["period"], d.get("overage", {})) for d in decisions
        ]
        assert told == expected
        again = exact(self.post(1 - worker, "decide", **requests[-1]))
        assert again == decisions[-1] | {"replayed": True}

    @precondition(lambda self: self.findable())
    @rule(
        worker=workers,
        data=st.data(),
        use=st.none() | uses | st.just({}),
        value=st.sampled_from([None, 0, 7]),
    )
    def settle(self, worker, data, use, value):
        id = data.draw(st.sampled_from(self.findable()))
        stated = {"value": value} if use is None else {"value": value, "use": use}
        entry, reply = self.twin.entries[id], self.post(worker, "settle", id=id, **stated)
        if entry.is_settled:
            assert reply.status_code == 409 or exact(reply)["replayed"]
        elif entry.is_released or not entry.value:
            refused(reply, 409, "already_released" if entry.is_released else "nothing_to_settle")
        else:
            self.twin.settle(entry, value, use)
            told = exact(reply)
            assert (told["use"], told["value"], told["overage"]) == (
                shown(entry.use),
                entry.value,
                shown(entry.overage),
            )

    @precondition(lambda self: self.findable())
    @rule(worker=workers, data=st.data())
    def release(self, worker, data):
        id = data.draw(st.sampled_from(self.findable()))
        entry, told = self.twin.entries[id], exact(self.post(worker, "release", id=id))
        assert (told["use"], told["replayed"]) == (shown(entry.use), entry.is_released)
        self.twin.release(entry)

    @rule(worker=workers, name=st.sampled_from([*ACCOUNTS, "user:*"]), extra=st.sampled_from([0, 1, 2.5]))
    def top_up(self, worker, name, extra):
        self.workers[worker].patch(resources={name: {"extra": extra}})
        self.twin.top_up(name, extra)

    @rule(worker=workers, name=st.sampled_from(ACCOUNTS), amount=st.sampled_from([1, -0.5]))
    def credit(self, worker, name, amount):
        exact(self.post(worker, "credits", id=uuid.uuid4().hex, resource=name, amount=amount))
        self.twin.credit(name, amount)

    @precondition(lambda self: not self.twin.spec.window)
    @rule(worker=workers)
    def start_period(self, worker):
        self.twin.begin_period()
        assert exact(self.post(worker, "periods", period=self.twin.period))["period"] == self.twin.period

    @invariant()
    def balances_agree(self):
        allocator = self.workers[0]
        ledger = exact(allocator.http.get(allocator.path))["ledger"]
        balances = ledger["resources"] | {
            name: exact(allocator.get(f"resources/{name}")) for name in ACCOUNTS[5:]
        }
        for name in ACCOUNTS:
            left = from_billionths(max(self.twin.left_of(name), 0))
            assert (balances[name]["used"], balances[name]["remaining"]) == (
                from_billionths(self.twin.used_of(name)),
                left,
            )
        assert balances["user:*"]["used"] == balances["user:a"]["used"] + balances["user:b"]["used"]
        assert (ledger["requests"], ledger["value"]) == (self.twin.requests, self.twin.value)

    def teardown(self):
        self.workers[0].http.delete(self.workers[0].path)


def test_the_service_agrees_with_its_twin(service, replica):
    run_state_machine_as_test(
        lambda: Budgets([service.http, replica.http]),
        settings=settings(max_examples=15, stateful_step_count=40, phases=[Phase.generate]),
    )
