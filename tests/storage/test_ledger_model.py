"""No sequence of calls overspends or charges twice: after each, the service agrees with a plain model."""

import copy
import os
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

from tests.support.allocators import Allocator, exact, refused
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

amounts = st.sampled_from(["1", "2", "1", "0", "0.000000001", "0.999999999", "100000000000.000000001"])
uses = st.dictionaries(st.sampled_from(ACCOUNTS), amounts.map(Decimal), min_size=1, max_size=3)
steps = st.sampled_from([0, 0, 0, 1, 61, 118.5, 200, "to midnight", DAY, 4 * DAY])
workers = st.integers(0, 1)
ages = st.sampled_from([0, 0, 0, 1, 1, 2, 3, 5, 8, 13])  # how many decisions ago


class Ledger(RuleBasedStateMachine):
    def __init__(self, clients):
        super().__init__()
        first = Allocator(clients[0])
        self.workers = [first, first.through(clients[1])]
        self.count = self.steps = 0

    @initialize(
        on_exhaustion=st.sampled_from(["next_best", "skip", "next_best", "stop"]),
        has_window=st.booleans(),
        mode=st.sampled_from(["independent", "paced"]),
    )
    def create(self, on_exhaustion, has_window, mode):
        spec = {"on_exhaustion": on_exhaustion, "window": {"every": "day"} if has_window else None}
        self.workers[0].create(RESOURCES, clock="requests", mode=mode, **spec).unpriced().patch(now=START)
        self.model = Model(RESOURCES, ACCOUNTS, on_exhaustion, has_window, START)

    def post(self, worker, route, **body):
        return self.workers[worker].post(route, content=encode(body))

    def patch(self, worker, **body):
        allocator = self.workers[worker]
        allocator.http.patch(allocator.path, content=encode(body)).raise_for_status()

    def time_after(self, step):
        now = self.model.now
        return now + (DAY - 2 - now % DAY) % DAY if step == "to midnight" else now + step

    def earlier(self, age):
        return self.model.decisions[-1 - age % len(self.model.decisions)]

    def ask(self, worker, body, step):
        """Only a new decision changes anything, the clock included."""
        time = self.time_after(step)
        reply = self.post(worker, "decide", **body, time=time)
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

    @rule(
        worker=workers,
        step=steps,
        offered=st.lists(uses, min_size=1, max_size=2),
        kind=st.sampled_from(["plain", "plain", "force", "replaces", "amends", "amends", "reuse"]),
        hold_seconds=st.sampled_from([None, None, 60, 100_000]),
        age=ages,
    )
    def decide(self, worker, step, offered, kind, hold_seconds, age):
        self.count += 1
        # Values this far apart leave no doubt about the order of preference.
        options = [
            {"id": f"o{k}", "value": 1000 ** (2 - k) + self.count, "use": use}
            for k, use in enumerate(offered)
        ]
        body = {"id": f"r{self.count}", "options": options}
        body |= {"hold_seconds": hold_seconds} if hold_seconds else {}
        body |= {"force": True} if kind == "force" else {}
        if kind in ("replaces", "amends", "reuse") and self.model.decisions:
            id = self.earlier(age).body["id"]
            is_unique = sum(each.body["id"] == id for each in self.model.decisions) == 1
            is_named = any(
                id in (each.body.get("replaces"), each.body.get("amends")) for each in self.model.decisions
            )
            if kind != "reuse" and is_unique:
                body[kind] = id
                # Mostly on the same accounts, as a change is.
                if kind == "amends":
                    options[0]["use"] = self.earlier(age).use | options[0]["use"]
            elif kind == "reuse" and not is_named:
                body["id"] = id
        self.ask(worker, body, step)

    @precondition(lambda self: self.model.decisions)
    @rule(worker=workers, step=steps, age=ages)
    def retry(self, worker, step, age):
        self.ask(worker, self.model.latest(self.earlier(age).body["id"]).body, step)

    def end(self, worker, route, decision, **fields):
        """None if the service has forgotten a decision that it may forget."""
        which = {"id": decision.body["id"], "period": decision.period}
        if self.model.latest(which["id"]) is decision and self.model.must_be_kept(decision) and worker:
            del which["period"]
        reply = self.post(worker, route, **which, **fields)
        if reply.json().get("code") != "period_closed":
            return reply
        assert not self.model.must_be_kept(decision)
        return None

    @precondition(lambda self: self.model.decisions)
    @rule(
        worker=workers,
        age=ages,
        use=uses | st.none() | st.just({}),
        value=st.sampled_from([None, 0, 7]),
        force=st.booleans(),
    )
    def settle(self, worker, age, use, value, force):
        decision = self.earlier(age)
        asked = decision.settlement or {"value": value, "force": force} | (
            {} if use is None else {"use": use}
        )
        if not (reply := self.end(worker, "settle", decision, **asked)):
            return
        if decision.is_settled:
            assert exact(reply)["replayed"]
        elif (decision.is_released and not (force and decision.has_expired)) or not decision.option:
            refused(reply, 409, "already_released" if decision.is_released else "nothing_to_settle")
        else:
            overage, told = self.model.settle(decision, use, value), exact(reply)
            decision.settlement = asked
            assert (told["use"], told["value"], told["replayed"]) == (decision.use, decision.value, False)
            # An earlier period has limits of its own.
            is_last_period = any(
                isinstance(span, int) and span < self.model.period for _, span, _ in decision.lines
            )
            assert {
                name: amount
                for name, amount in told["overage"].items()
                if not (is_last_period and name in PERIODIC)
            } == {
                name: amount for name, amount in overage.items() if not (is_last_period and name in PERIODIC)
            }

    @precondition(lambda self: self.model.decisions)
    @rule(worker=workers, age=ages)
    def release(self, worker, age):
        decision = self.earlier(age)
        if reply := self.end(worker, "release", decision):
            assert (exact(reply)["use"], exact(reply)["replayed"]) == (decision.use, decision.is_released)
            decision.is_released = True

    @rule(worker=workers, step=steps)
    def let_time_pass(self, worker, step):
        self.model.move_to(self.time_after(step))
        self.patch(worker, now=self.model.now)

    @precondition(lambda self: not self.model.has_daily_window)
    @rule(worker=workers, is_next=st.booleans())
    def start_period(self, worker, is_next):
        self.model.period += is_next
        assert exact(self.post(worker, "periods", period=self.model.period))["period"] == self.model.period

    @rule(worker=workers, name=st.sampled_from([*ACCOUNTS, "user:*"]), most=st.sampled_from([0, 1, 3, 8]))
    def change_a_limit(self, worker, name, most):
        """For a member, this declares it."""
        self.patch(worker, resources={name: most})
        self.model.resources[name] = self.model.resource(name) | {"max": most}

    @rule(worker=workers, name=st.sampled_from([*ACCOUNTS, "user:*"]), extra=st.sampled_from([0, 1, 3]))
    def top_up(self, worker, name, extra):
        self.patch(worker, resources={name: {"extra": extra}})
        self.model.extras[name] = Line(name, self.model.span(name), extra)

    @rule(worker=workers, name=st.sampled_from(MEMBERS))
    def make_a_member_ordinary(self, worker, name):
        self.patch(worker, resources={name: None})
        self.model.resources.pop(name, None)

    @rule(worker=workers, start=st.sampled_from(["2029-12-31", "2030-01-02"]))
    def move_a_start(self, worker, start):
        self.patch(worker, resources={"bill": {"start": start}})
        own = self.model.resources["bill"]
        self.model.resources["bill"] = own | {
            "start": start,
            "moves": own.get("moves", 0) + (start != own["start"]),
        }

    @rule(
        worker=workers,
        id=st.sampled_from("pqrs"),
        name=st.sampled_from([name for name in ACCOUNTS if name != "bill"]),
        amount=st.sampled_from(["2", "0.5", "-1.5"]).map(Decimal),
    )
    def credit(self, worker, id, name, amount):
        standing, is_new = self.model.credit(id, name, amount)
        if not is_new and worker:
            name, amount = standing.account, standing.amount
        reply = self.post(worker, "credits", id=id, resource=name, amount=amount)
        if (standing.account, standing.amount) == (name, amount):
            told = exact(reply)
            assert (told["replayed"], told["remaining"]) == (not is_new, max(self.model.left(name), 0))
        else:
            refused(reply, 409, "id_conflict")

    @invariant()
    def balances_agree(self):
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

    def teardown(self):
        self.workers[0].http.delete(self.workers[0].path)


def test_the_service_agrees_with_the_model(service, replica):
    run_state_machine_as_test(
        lambda: Ledger([service.http, replica.http]),
        settings=settings(
            max_examples=int(os.environ.get("TEST_MODEL_RUNS", 12)),
            stateful_step_count=100,
            phases=[Phase.generate],
        ),
    )
