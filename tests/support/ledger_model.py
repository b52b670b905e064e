"""The ledger as plainly as it can be said: it keeps every decision, and adds a balance up when asked.

It shares no code with the product. Its clock is in UTC.
"""

from collections import Counter
from dataclasses import dataclass, field
from datetime import UTC, datetime

LABELS = {"minute": "%F %R", "hour": "%F %H", "day": "%F", "month": "%Y-%m", "never": ""}
RETRY_SECONDS = 300


@dataclass
class Decision:
    body: dict  # without its time
    period: int
    time: float
    option: str | None = None
    reason: str = "priced_out"
    value: int = 0
    lines: list = field(default_factory=list)  # each is an account, a span and an amount
    expires_at: float | None = None
    is_settled: bool = False
    is_released: bool = False
    reply: dict | None = None
    settlement: dict | None = None

    @property
    def use(self):
        use = {}
        for account, _, amount in self.lines:
            use[account] = use.get(account, 0) + amount
        return use


class Model:
    def __init__(self, resources, on_exhaustion, has_daily_window, now):
        self.resources = {name: dict(own) for name, own in resources.items()}
        self.on_exhaustion, self.has_daily_window = on_exhaustion, has_daily_window
        self.now, self.period = now, 1
        self.decisions, self.extras, self.stopped_periods = [], {}, set()

    def family(self, account):
        return account.partition(":")[0] + ":*" if ":" in account else None

    def resource(self, account):
        return self.resources.get(account) or self.resources[self.family(account)]

    def span(self, account, period=None, time=None):
        resets = self.resource(account).get("resets", "period")
        if resets == "period":
            return period or self.period
        return datetime.fromtimestamp(time or self.now, UTC).strftime(LABELS[resets])

    def used(self, account, span=None):
        place = (account, span or self.span(account))
        standing = (each for each in self.decisions if not each.is_released)
        return sum(line[2] for each in standing for line in each.lines if line[:2] == place)

    def left(self, account):
        span = self.span(account)
        extra = self.extras.get((account, span), 0) + self.extras.get((self.family(account), span), 0)
        return self.resource(account)["max"] + extra - self.used(account)

    def outlasts_its_period(self, decision):
        return not decision.is_released and any(
            amount and span == self.span(account) and not isinstance(span, int)
            for account, span, amount in decision.lines
        )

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
                decision.is_released = True

    def first_answer(self, body):
        """The decision that this request repeats, or whose id it takes."""
        earlier = self.latest(body["id"])
        if earlier is None or earlier.period == self.period:
            return earlier
        if earlier.body != body or self.now - earlier.time > RETRY_SECONDS:
            return None
        has_replaced = "replaces" in body and earlier.option and self.must_be_kept(earlier)
        return earlier if has_replaced or self.outlasts_its_period(earlier) else None

    def decide(self, body):
        """Its options are in order of preference."""
        decision = Decision(body, self.period, self.now)
        replaced = self.latest(body["replaces"]) if "replaces" in body else None
        if replaced:
            replaced.is_released = True
        self._choose(decision)
        if replaced and not decision.option:
            replaced.is_released = False
        if decision.option and "hold_seconds" in body:
            decision.expires_at = self.now + body["hold_seconds"]
        self.decisions.append(decision)
        return decision

    def _choose(self, decision):
        options, is_forced = decision.body["options"], decision.body.get("force")
        if self.period in self.stopped_periods and not is_forced:
            decision.reason = "stopped"
            return
        for place, option in enumerate(options if self.on_exhaustion == "next_best" else options[:1]):
            if is_forced or all(
                amount <= self.left(name) for name, amount in option["use"].items() if amount
            ):
                decision.option, decision.value = option["id"], option["value"]
                decision.reason = "fallback" if place else "chosen"
                decision.lines = [(name, self.span(name), amount) for name, amount in option["use"].items()]
                return
            decision.reason = "exhausted"
            if self.on_exhaustion == "stop":
                self.stopped_periods.add(self.period)

    def settle(self, decision, use, value):
        """Gives how much further past their limits it has taken the present accounts."""
        before = {name: max(-self.left(name), 0) for name in use or ()}
        if use is not None:
            decision.lines = [
                (name, self.span(name, decision.period, decision.time), amount)
                for name, amount in use.items()
            ]
        decision.value = decision.value if value is None else value
        decision.is_settled = True
        return +Counter({name: max(-self.left(name), 0) - before[name] for name in before})
