"""No sequence of calls overspends or charges twice: after each, the service agrees with a plain model.

Calls are drawn evenly from a seed. Hypothesis spends a dozen runs on degenerate cases, and finds nothing.
"""

import copy
import os
import random
from collections import Counter
from decimal import Decimal

import msgspec
import pytest

from tests.support.allocators import Allocator, exact, refused
from tests.support.history import Reader, usage, usage_as_counts, without_zeros
from tests.support.ledger_model import Line, Model
from tests.support.times import DAY, seconds

encode = msgspec.json.Encoder(decimal_format="number").encode

RESOURCES = {
    "each": {"max": 3},
    "large": {"max": 100_000_000_002},
    "minute": {"max": 2, "resets": "minute"},
    "day": {"max": 3, "resets": "day"},
    "month": {"max": 5, "resets": "month"},
    "ever": {"max": 6, "resets": "never"},
    "bill": {"max": 4, "resets": "month", "start": "2029-12-31"},
    "rolling": {"max": 3, "rolling_seconds": 180},
    "user:*": {"max": 2, "resets": "day"},
    "key:*": {"max": 2, "rolling_seconds": 90_000},
    "seat:*": {"max": 1},
}
MEMBERS = ["user:a", "user:b", "key:a", "seat:1"]
ACCOUNTS = [name for name in RESOURCES if "*" not in name] + MEMBERS
PERIODIC = ("each", "large", "seat:1")
START = seconds("2030-01-30T23:58:00Z")

AMOUNTS = ["1", "1", "1", "2", "2", "0", "0.000000001", "0.999999999", "100000000000.000000001"]
STEPS = [0, 0, 0, 0, 1, 3, 61, 118.5, 200, "to midnight", "to midnight", DAY, 4 * DAY]
AGES = [0, 0, 0, 1, 1, 2, 3, 5, 8, 13]  # how many decisions ago
CALLS_IN_A_RUN, CALLS_BETWEEN_AUDITS = 80, 10


class Ledger:
    def __init__(self, clients, seed):
        first, self.draw = Allocator(clients[0]), random.Random(seed)
        self.workers = [first, first.through(clients[1])]
        self.count = self.steps = self.worker = 0
        self.pick = self.draw.choice
        self.accounts = self.draw.sample(ACCOUNTS, 4)  # only a few, so that the calls meet each other
        on_exhaustion, has_window = self.pick(["next_best"] * 3 + ["skip", "stop"]), self.pick([True, False])
        spec = {"on_exhaustion": on_exhaustion, "window": {"every": "day"} if has_window else None}
        spec["mode"] = self.pick(["independent", "paced"])
        print("PUT", spec)
        first.create(RESOURCES, clock="requests", journal_entries=1000, **spec).unpriced().patch(now=START)
        self.model = Model(RESOURCES, ACCOUNTS, on_exhaustion, has_window, START)
        self.journal, self.credits, self.declared = Reader.of(self.workers[1]), 0, set()

    def run(self):
        calls = [*[self.decide] * 6, *[self.retry, self.settle, self.release] * 3, self.start_period]
        calls += [self.change_a_limit, self.top_up, self.credit, self.change_a_declaration]
        self.decide()
        for call in range(1, CALLS_IN_A_RUN + 1):
            self.worker = self.pick([0, 1])
            self.pick(calls)()
            self.check_balances()
            if call % CALLS_BETWEEN_AUDITS == 0:
                self.check_journal()
                self.check_usage(self.pick(["hour", "day"]))

    def post(self, route, **body):
        print("POST", route, body)  # pytest shows the calls that led to a failure
        return self.workers[self.worker].post(route, content=encode(body))

    def patch(self, **body):
        print("PATCH", body)
        allocator = self.workers[self.worker]
        allocator.http.patch(allocator.path, content=encode(body)).raise_for_status()

    def some_use(self):
        return {
            name: Decimal(self.pick(AMOUNTS)) for name in self.draw.sample(self.accounts, self.pick([1, 2]))
        }

    def next_time(self):
        now, step = self.model.now, self.pick(STEPS)
        return now + (DAY - 2 - now % DAY) % DAY if step == "to midnight" else now + step

    def let_time_pass(self):
        if (time := self.next_time()) > self.model.now:
            self.model.move_to(time)
            self.patch(now=time)

    def earlier(self):
        return self.model.decisions[-1 - self.pick(AGES) % len(self.model.decisions)]

    def ask(self, body):
        """Only a new decision changes anything, the clock included."""
        time = self.next_time()
        reply = self.post("decide", **body, time=time)
        then = copy.copy(self.model)
        then.decisions = list(map(copy.copy, then.decisions))
        then.move_to(time)
        first, target = then.first_answer(body), then.latest(body.get("replaces") or body.get("amends"))
        if first and first.body == body:
            since = {"replayed": True} | ({"released": True} if first.is_released else {})
            assert exact(reply) == first.reply | since
        elif first:
            refused(reply, 409, "id_conflict")
        elif target and not then.must_be_kept(target) and reply.status_code == 422:
            refused(reply, 422)
        elif target and target.is_released:
            refused(reply, 422, "already_released")
        else:
            self.model, decision = then, then.decide(body)
            decision.reply = told = exact(reply)
            assert (told["option"], told["reason"], told["use"]) == (
                decision.option,
                decision.reason,
                decision.use,
            )
            assert (told["period"], told["replayed"]) == (decision.period, False)
            over = {name: min(amount, -then.left(name)) for name, amount in decision.growth.items()}
            assert told.get("overage", {}) == {name: amount for name, amount in over.items() if amount > 0}
            assert body.get("force") or all(amount <= 0 for amount in over.values())
            if not body.get("force"):
                self.check_every_stretch(decision)

    def check_every_stretch(self, decision):
        """Any stretch that holds too much ends at some decision, so this looks at each of those."""
        model = self.model
        for name in [name for name, more in decision.growth.items() if more]:
            if length := model.resource(name).get("rolling_seconds"):
                within = [
                    line.amount for line in model.standing_lines(name) if line.span >= model.now - length
                ]
                assert sum(within) <= model.limit(name)

    def decide(self):
        self.count += 1
        offered = [self.some_use() for _ in range(self.pick([1, 2]))]
        kind = self.pick(["plain", "plain", "plain", "force", "replaces", "amends", "amends", "reuse"])
        hold_seconds = self.pick([None, None, None, 60, 100_000])
        # Values this far apart leave no doubt about the order of preference.
        options = [
            {"id": f"o{k}", "value": 1000 ** (2 - k) + self.count, "use": use}
            for k, use in enumerate(offered)
        ]
        body = {"id": f"r{self.count}", "options": options}
        body |= {"hold_seconds": hold_seconds} if hold_seconds else {}
        body |= {"force": True} if kind == "force" else {}
        if kind in ("replaces", "amends", "reuse") and self.model.decisions:
            id = (earlier := self.earlier()).body["id"]
            is_unique = sum(each.body["id"] == id for each in self.model.decisions) == 1
            is_named = any(
                id in (each.body.get("replaces"), each.body.get("amends")) for each in self.model.decisions
            )
            if kind != "reuse" and is_unique:
                body[kind] = id
                # Mostly on the same accounts, as a change is.
                if kind == "amends":
                    options[0]["use"] = earlier.use | options[0]["use"]
            elif kind == "reuse" and not is_named:
                body["id"] = id
        self.ask(body)

    def retry(self):
        self.ask(self.model.latest(self.earlier().body["id"]).body)

    def end(self, route, decision, **fields):
        """None if the service has forgotten a decision that it may forget."""
        which = {"id": decision.body["id"], "period": decision.period}
        if self.model.latest(which["id"]) is decision and self.model.must_be_kept(decision) and self.worker:
            del which["period"]
        reply = self.post(route, **which, **fields)
        if reply.json().get("code") != "period_closed":
            return reply
        assert not self.model.must_be_kept(decision)
        return None

    def settle(self):
        self.let_time_pass()
        decision, use = self.earlier(), self.pick([self.some_use(), self.some_use(), None, {}])
        value, force = self.pick([None, 0, 7]), self.pick([True, False])
        asked = decision.settlement or {"value": value, "force": force} | (
            {} if use is None else {"use": use}
        )
        if not (reply := self.end("settle", decision, **asked)):
            return
        if decision.is_settled:
            assert exact(reply)["replayed"]
        elif (decision.is_released and not (force and decision.has_expired)) or not decision.option:
            refused(reply, 409, "already_released" if decision.is_released else "nothing_to_settle")
        else:
            overage, told = self.model.settle(decision, use, value), exact(reply)
            decision.settlement = asked
            assert (told["use"], told["value"], told["replayed"]) == (decision.use, decision.value, False)
            # An earlier period has limits of its own, and so has a calendar whose start has since moved.
            spans = [span for _, span, _ in decision.lines]
            unchecked = PERIODIC * any(isinstance(span, int) and span < self.model.period for span in spans)
            moves = self.model.span("bill")[0]
            unchecked += ("bill",) * any(isinstance(span, tuple) and span[0] < moves for span in spans)
            for name in (told["overage"].keys() | overage.keys()) - set(unchecked):
                assert (name, told["overage"].get(name)) == (name, overage.get(name))

    def release(self):
        self.let_time_pass()
        decision = self.earlier()
        if reply := self.end("release", decision):
            assert (exact(reply)["use"], exact(reply)["replayed"]) == (decision.use, decision.is_released)
            decision.is_released = True

    def start_period(self):
        if not self.model.has_daily_window:
            self.model.period += self.pick([0, 1, 1])
            assert exact(self.post("periods", period=self.model.period))["period"] == self.model.period

    def change_a_limit(self):
        """For a member, this declares it."""
        name, most = self.pick([*self.accounts, "user:*"]), self.pick([0, 1, 3, 8, 8])
        self.patch(resources={name: most})
        self.declared |= {name} & set(MEMBERS)
        self.model.resources[name] = self.model.resource(name) | {"max": most}

    def top_up(self):
        name, extra = self.pick([*self.accounts, "user:*"]), self.pick([0, 1, 3])
        self.patch(resources={name: {"extra": extra}})
        self.model.extras[name] = Line(name, self.model.span(name), extra)

    def change_a_declaration(self):
        if (name := self.pick(self.accounts)) in MEMBERS:
            self.patch(resources={name: None})
            self.model.resources.pop(name, None)
        elif name == "bill":
            self.move_the_start(self.pick(["2029-12-31", "2030-01-02"]))

    def move_the_start(self, start):
        self.patch(resources={"bill": {"start": start}})
        own = self.model.resources["bill"]
        self.model.resources["bill"] = own | {
            "start": start,
            "moves": own.get("moves", 0) + (start != own["start"]),
        }

    def credit(self):
        id, amount = self.pick("pqrs"), Decimal(self.pick(["2", "0.5", "-1.5"]))
        name = self.pick([name for name in self.accounts if name != "bill"])
        standing, is_new = self.model.credit(id, name, amount)
        self.credits += is_new
        if not is_new and self.worker:
            name, amount = standing.account, standing.amount
        reply = self.post("credits", id=id, resource=name, amount=amount)
        if (standing.account, standing.amount) == (name, amount):
            told = exact(reply)
            assert (told["replayed"], told["remaining"]) == (not is_new, max(self.model.left(name), 0))
        else:
            refused(reply, 409, "id_conflict")

    def check_balances(self):
        allocator, model = self.workers[0], self.model
        status = exact(allocator.http.get(allocator.path))
        assert (seconds(status["now"]), status["period"]) == (model.now, model.period)
        ledger, decided = status["ledger"], [each for each in model.decisions if each.period == model.period]
        assert (ledger["requests"], ledger["value"]) == (len(decided), sum(each.value for each in decided))
        self.steps += 1
        member = MEMBERS[self.steps % len(MEMBERS)]
        balances = ledger["resources"] | {member: exact(allocator.get(f"resources/{member}"))}
        assert all(balance["used"] >= 0 for balance in balances.values())
        for name in balances.keys() & ACCOUNTS:
            told = balances[name]["used"], balances[name]["remaining"]
            assert (name, *told) == (name, model.used(name), max(model.left(name), 0))
        for family in ("user:*", "key:*", "seat:*"):
            members = [name for name in MEMBERS if model.family(name) == family]
            assert (family, balances[family]["used"]) == (family, sum(map(model.used, members)))

    def check_journal(self):
        # Holds that only a leap of the clock has passed stand until a second time agrees.
        self.model.move_to(self.model.now + 1)
        self.patch(now=self.model.now)
        journal, decisions = self.journal, self.model.decisions
        journal.news()
        standing, use = [each for each in decisions if not each.is_released], Counter()
        for decision in standing:
            use.update(decision.use)
        assert without_zeros(journal.use) == without_zeros(use)
        assert journal.value == sum(each.value for each in standing)
        assert [journal.kinds[kind] for kind in ("decision", "settlement", "expiry", "credit")] == [
            len(decisions),
            sum(each.is_settled for each in decisions),
            sum(each.has_expired for each in decisions),
            self.credits,
        ]

    def check_usage(self, every):
        # Amending a member that has been declared since may move its use to the present.
        unplaced = set(map(self.model.family, self.declared))
        length, told, counted = 3600 if every == "hour" else DAY, Counter(), Counter()
        served = usage_as_counts(usage(self.workers[0], every))
        for counts, sums in ((served, told), (self.model.usage(), counted)):
            for (start, name), amount in counts.items():
                sums[name not in unplaced and start // length, name] += amount * (name not in MEMBERS)
        assert all(amount > 0 for amount in served.values())
        assert without_zeros(told) == without_zeros(counted)


@pytest.mark.parametrize("seed", range(int(os.environ.get("TEST_MODEL_RUNS", 24))))
def test_the_service_agrees_with_the_model(service, replica, seed):
    ledger = Ledger([service.http, replica.http], seed)
    try:
        ledger.run()
    finally:
        service.http.delete(ledger.workers[0].path)
