"""The ledger as plainly as it can be said: it keeps every decision, and adds a balance up when asked.

It shares no code with the product. Its clock is in UTC.
"""

from collections import Counter
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, timedelta
from typing import NamedTuple

LABELS = {"minute": "%F %R", "hour": "%F %H", "day": "%F", "month": "%Y-%m", "never": ""}
RETRY_SECONDS = 300


class Line(NamedTuple):
    account: str
    span: object  # a period's number, a calendar's label, or for a rolling limit the time of the charge
    amount: object


@dataclass
class Decision:
    body: dict  # without its time
    period: int
    time: float
    spans: dict  # of every account, when it was made
    option: str | None = None
    reason: str = "priced_out"
    value: int = 0
    lines: list = field(default_factory=list)
    usage: list = field(default_factory=list)  # lines too: a resource, a family or `value`, and an hour
    growth: dict = field(default_factory=dict)
    expires_at: float | None = None
    is_settled: bool = False
    is_released: bool = False
    has_expired: bool = False
    reply: dict | None = None
    settlement: dict | None = None

    @property
    def use(self):
        use = {}
        for account, _, amount in self.lines:
            use[account] = use.get(account, 0) + amount
        return use


def billing_day(start, time):
    """The latest day, up to this time, on which a month that counts from `start` began."""
    day, wanted = datetime.fromtimestamp(time, UTC).date(), date.fromisoformat(start).day
    while not (day.day == wanted or (day.day < wanted and (day + timedelta(1)).day == 1)):
        day -= timedelta(1)
    return day


class Model:
    def __init__(self, resources, accounts, on_exhaustion, has_daily_window, now):
        self.resources, self.accounts = {name: dict(own) for name, own in resources.items()}, accounts
        self.on_exhaustion, self.has_daily_window = on_exhaustion, has_daily_window
        self.now, self.period = now, 1
        self.decisions, self.stopped_periods = [], set()
        self.extras, self.credits = {}, {}  # lines, by account and by id

    def family(self, account):
        return account.partition(":")[0] + ":*" if ":" in account else None

    def resource(self, account):
        return self.resources.get(account) or self.resources[self.family(account)]

    def span(self, account):
        own = self.resource(account)
        if "rolling_seconds" in own:
            return float(self.now)
        if "start" in own:
            return own.get("moves", 0), billing_day(own["start"], self.now)
        if "resets" not in own:
            return self.period
        return datetime.fromtimestamp(self.now, UTC).strftime(LABELS[own["resets"]])

    def counts(self, line):
        if length := self.resource(line.account).get("rolling_seconds"):
            sixtieth = length / 60
            return self.now < (line.span // sixtieth + 1) * sixtieth + length
        return line.span == self.span(line.account)

    def standing_lines(self, account):
        standing = (each for each in self.decisions if not each.is_released)
        return [line for each in standing for line in each.lines if line.account == account]

    def used(self, account):
        return sum(line.amount for line in self.standing_lines(account) if self.counts(line))

    def limit(self, account):
        more = [self.extras.get(account), self.extras.get(self.family(account)), *self.credits.values()]
        own = [line for line in more if line and line.account in (account, self.family(account))]
        return self.resource(account)["max"] + sum(line.amount for line in own if self.counts(line))

    def left(self, account):
        return self.limit(account) - self.used(account)

    def outlasts_its_period(self, decision):
        lasting = (line for line in decision.lines if not isinstance(line.span, int))
        return not decision.is_released and any(line.amount and self.counts(line) for line in lasting)

    def is_open_hold(self, decision):
        return decision.expires_at is not None and not decision.is_settled and not decision.is_released

    def must_be_kept(self, decision):
        is_recent = decision.period >= self.period - 1
        return is_recent or self.outlasts_its_period(decision) or self.is_open_hold(decision)

    def latest(self, id):
        return next((each for each in reversed(self.decisions) if each.body["id"] == id), None)

    def move_to(self, time):
        if self.has_daily_window:
            self.period += int(time // 86_400 - self.now // 86_400)
        self.now = time
        for decision in self.decisions:
            if self.is_open_hold(decision) and decision.expires_at <= time:
                decision.is_released = decision.has_expired = True

    def first_answer(self, body):
        """The decision that this request repeats, or whose id it takes."""
        earlier = self.latest(body["id"])
        if earlier is None or earlier.period == self.period:
            return earlier
        if earlier.body != body or self.now - earlier.time > RETRY_SECONDS:
            return None
        target = self.latest(body.get("replaces") or body.get("amends"))
        would_fail = target and target.is_released and self.must_be_kept(earlier)
        return earlier if would_fail or self.outlasts_its_period(earlier) else None

    def decide(self, body):
        """Its options are in order of preference."""
        decision = Decision(body, self.period, self.now, {name: self.span(name) for name in self.accounts})
        replaced, amended = self.latest(body.get("replaces")), self.latest(body.get("amends"))
        if replaced:
            replaced.is_released = True
        self._choose(decision, amended.lines if amended else None)
        self._count(decision, amended.usage if amended else [])
        if earlier := replaced or amended:
            earlier.is_released = bool(decision.option)
        if decision.option and "hold_seconds" in body:
            decision.expires_at = self.now + body["hold_seconds"]
        self.decisions.append(decision)
        return decision

    def _count(self, decision, owned):
        totals = Counter(value=decision.value)
        for account, amount in decision.use.items():
            totals[self.family(account) or account] += amount
        kept, growth = _divided(totals, owned)
        decision.usage = kept + [
            Line(name, decision.time // 3600 * 3600, more) for name, more in growth.items()
        ]

    def usage(self):
        """By hour, and by resource, family, `value` or reason."""
        counts = Counter((each.time // 3600 * 3600, each.reason) for each in self.decisions)
        for decision in self.decisions:
            for name, hour, amount in [] if decision.is_released else decision.usage:
                counts[hour, name] += amount
        return counts

    def _choose(self, decision, owned):
        is_forced = decision.body.get("force")
        is_stopped = self.period in self.stopped_periods and not is_forced
        for place, option in enumerate(decision.body["options"]):
            kept, growth = _divided(option["use"], owned or [])
            if is_stopped or (place and self.on_exhaustion != "next_best"):
                is_taken = owned is not None and not any(growth.values())
            else:
                is_taken = is_forced or all(more <= self.left(name) for name, more in growth.items() if more)
            if is_taken:
                decision.option, decision.value, decision.growth = option["id"], option["value"], growth
                decision.reason = "fallback" if place and not is_stopped else "chosen"
                decision.lines = kept + [Line(name, self.span(name), more) for name, more in growth.items()]
                return
        decision.reason = "stopped" if is_stopped else "exhausted"
        if self.on_exhaustion == "stop":
            self.stopped_periods.add(self.period)

    def settle(self, decision, use, value):
        """Gives how much further past their limits it has taken the present accounts."""
        use = decision.use if use is None else use
        before = {name: max(-self.left(name), 0) for name in use}
        kept, growth = _divided(use, decision.lines)
        decision.lines = kept + [Line(name, decision.spans[name], more) for name, more in growth.items()]
        decision.value = decision.value if value is None else value
        decision.is_settled, decision.is_released = True, False
        self._count(decision, decision.usage)
        return +Counter({name: max(-self.left(name), 0) - before[name] for name in use})

    def credit(self, id, account, amount):
        """Gives the credit that stands under this id, and whether it is new."""
        is_new = id not in self.credits or not self.counts(self.credits[id])
        if is_new:
            self.credits[id] = Line(account, self.span(account), amount)
        return self.credits[id], is_new


def _divided(use, lines):
    """The part of a use that these lines cover, the oldest first, and by account the rest."""
    kept, rest = [], dict(use)
    for line in lines:
        if line.account in use:
            kept.append(line._replace(amount=min(line.amount, rest[line.account])))
            rest[line.account] -= kept[-1].amount
    return kept, rest
