"""Callers that make every kind of call, on every kind of budget, over many days of an allocator's clock.

They stop together at each day's end. What they were told then fixes every balance exactly.
"""

import random
import threading
from collections import Counter
from dataclasses import dataclass
from datetime import datetime

from tests.chaos.audit import DOUBLE_CHARGE, HISTORY_DIFFERS, LOST_CHARGE, OVERSPEND
from tests.support.allocators import option, request
from tests.support.history import Reader, family_of, usage_as_counts, without_zeros
from tests.support.times import DAY
from tests.support.traffic import answered

MONDAY = datetime.fromisoformat("2030-01-28T00:00:00Z").timestamp()
MOST_DAYS, SHORTEST_DAY = 40, 600
BATCH_SIZES = (1, 1, 1, 5, 20, 100, 300)
HELD_SHARE, CHANGING_SHARE, FORCED_SHARE, ENDED_SHARE = 0.2, 0.02, 0.005, 0.3
HOLD_SECONDS = (600, 7_200, 1.5 * DAY)
USERS = 200
# Requests end by this share of a day, so that by midnight a rolling day has let go of the day before.
LAST_REQUEST = 0.9
_CHANGES = ("replaces", "amends")
_PAGE = 1000


@dataclass(slots=True)
class Sale:
    day: int
    lines: list  # each is an account, the day that was charged, and an amount
    usage: list  # likewise, with each family in total
    is_forced: bool  # or settled upwards, which no limit stops either
    expires_at: float
    is_settled: bool = False
    is_released: bool = False

    def counts(self, now):
        return not self.is_released and (self.is_settled or now < self.expires_at)

    def lines_for(self, use, day):
        totals = Counter()
        for name, amount in use.items():
            totals[family_of(name)] += amount
        return _continued(self.lines, use, day), _continued(self.usage, totals, day)


def _continued(earlier, use, day):
    """As far as it goes, a use stays on the days that were charged. The rest goes to this one."""
    rest, lines = dict(use), []
    for name, charged_on, amount in earlier:
        if name in rest:
            lines.append((name, charged_on, min(amount, rest[name])))
            rest[name] -= lines[-1][2]
    return lines + [(name, day, amount) for name, amount in rest.items() if amount]


_NOTHING = Sale(0, [], [], False, 0)


class Callers:
    def __init__(self, rig, seed, decisions, callers, id_prefix):
        self._seed, self._callers, self._id_prefix = seed, callers, id_prefix
        self._a_day = max(decisions // MOST_DAYS, SHORTEST_DAY)
        # Each runs out before its span ends.
        self._limits = {
            "week": self._a_day,
            "day": self._a_day // 3,
            "ever": decisions // 40,
            "user:*": self._a_day // USERS + 1,
            "key:*": self._a_day // USERS + 1,
            "bill": self._a_day // 2,
            "wallet:*": 0,
        }
        resets = {"week": "period", "day": "day", "user:*": "day", "bill": "week"}
        resources = {
            name: {"max": most, "resets": resets.get(name, "never")} for name, most in self._limits.items()
        }
        resources["key:*"]["rolling_seconds"] = DAY
        resources["bill"]["start"] = "2030-01-31"
        self.allocator = rig.new_allocator(
            resources, decisions, clock="requests", window={"every": "week"}, journal_entries=20 * self._a_day
        )
        self._journal = Reader(lambda **query: answered(lambda: self.allocator.get("events", **query)))
        self._reasons = Counter()  # by day
        self._day, self._todays, self._extras = 0, {}, {}
        self._sales, self._credits = {}, Counter()
        self._evening = threading.Barrier(callers, self._end_day)
        self._counting = threading.Lock()
        self._stopping = False
        self.count = 0
        self.tally = Counter()
        self.broken = {}

    def stop(self):
        self._stopping = True

    def call_until_stopped(self, caller):
        try:
            draw, own, made = random.Random(f"{self._seed}-{caller}"), [], 0
            while self._day is not None:
                if self._stopping or len(self._todays) >= self._a_day:
                    self._evening.wait()
                    own = (
                        [id for id in own if id in self._sales and self._sales[id].day >= self._day - 2]
                        if self._day
                        else []
                    )
                    continue
                ids = [f"{self._id_prefix}{caller}-{made + k}" for k in range(draw.choice(BATCH_SIZES))]
                made += len(ids)
                own += self._decide([self._request(draw, id, own, caller) for id in ids])
                own += self._end([_take(draw, own) for _ in ids if draw.random() < ENDED_SHARE and own], draw)
                if draw.random() < 0.2:
                    self._credit(f"{ids[0]}-paid", f"wallet:{caller}", draw.randint(1, 9))
                if draw.random() < 0.1:
                    self._top_up(
                        draw.choice([f"user:{caller}", *["day", "week"] * (caller == 0)]), draw.randint(1, 9)
                    )
        except BaseException:
            self._evening.abort()
            raise

    def _request(self, draw, id, own, caller):
        user = {f"user:{draw.randrange(USERS)}": 1}
        kind = draw.random()
        return request(
            option("all", 3, week=1, day=1, ever=draw.randint(1, 2), **user),
            option("prepaid", 2.5, bill=1, **{f"wallet:{caller}": 1}),
            option("daily", 2, day=draw.randint(1, 3), **user),
            option("weekly", 1, week=draw.randint(1, 3), bill=1, **{f"key:{draw.randrange(USERS)}": 1}),
            id=id,
            time=MONDAY + DAY * (self._day + min(len(self._todays) / self._a_day, LAST_REQUEST)),
            **({"hold_seconds": draw.choice(HOLD_SECONDS)} if draw.random() < HELD_SHARE else {}),
            **({draw.choice(_CHANGES): _take(draw, own)} if kind < CHANGING_SHARE and own else {}),
            **({"force": True} if kind > 1 - FORCED_SHARE else {}),
        )

    def _decide(self, requests):
        """Gives the ids of those that got an option."""
        if len(requests) == 1 and not _earlier(requests[0]):
            slots = [self._post("decide", requests[0])]
        else:
            slots = self._post("decide/batch", {"requests": requests})["decisions"]
        for asked, slot in zip(requests, slots, strict=True):
            if "error" in slot:
                self._expect_expired(_earlier(asked), slot)
                continue
            self._todays[asked["id"]] = asked, slot
            self._count(slot["reason"], *(field for field in ("replayed", "expires_at") if slot.get(field)))
            if slot["option"]:
                expires_at = (
                    datetime.fromisoformat(slot["expires_at"]).timestamp()
                    if "hold_seconds" in asked
                    else 1e300
                )
                owned = self._sales[asked["amends"]] if "amends" in asked else _NOTHING
                lines, is_forced = (
                    owned.lines_for(slot["use"], self._day),
                    owned.is_forced or "force" in asked,
                )
                self._sales[asked["id"]] = Sale(self._day, *lines, is_forced, expires_at)
                self._count(*(field for field in (*_CHANGES, "force") if field in asked))
                if _earlier(asked):
                    self._sales[_earlier(asked)].is_released = True
        with self._counting:
            self.count += len(slots)
        return [slot["id"] for slot in slots if slot.get("option")]

    def _end(self, ids, draw):
        """Gives the ids that were settled, and may be released on some later day."""
        to_settle = [id for id in ids[::2] if not self._sales[id].is_settled]
        settlements = [self._settlement(id, draw) for id in to_settle]
        releases = [{"id": id} for id in ids[1::2] + ids[:1]]
        for route, field, asked in (
            ("settle", "settlements", settlements),
            ("release", "releases", releases),
        ):
            slots = self._post(f"{route}/batch", {field: asked})[field] if asked else ()
            for each, slot in zip(asked, slots, strict=True):
                sale = self._sales[slot["id"]]
                if "error" in slot and each.get("force"):
                    self.broken[LOST_CHARGE] = f"{sale} got {slot}"
                elif "error" in slot:
                    self._expect_expired(slot["id"], slot)
                elif route == "settle":
                    lines = sale.lines_for(slot["use"], sale.day)
                    sale.is_forced |= each["force"] or not set(slot["use"]) <= {
                        line[0] for line in sale.lines
                    }
                    (sale.lines, sale.usage), sale.is_settled = lines, True
                else:
                    sale.is_released = True
                self._count(field, *[f"{field} across days"] * (sale.day < self._day))
        return [id for id in to_settle if self._sales[id].is_settled and not self._sales[id].is_released]

    def _settlement(self, id, draw):
        use = dict.fromkeys((name for name, _, _ in self._sales[id].lines), draw.randint(0, 1))
        if draw.random() < 0.2:  # onto budgets that the decision may not have touched
            use |= {"day": 1, f"user:{draw.randrange(USERS)}": 1, f"key:{draw.randrange(USERS)}": 1}
        return {"id": id, "use": use, "force": draw.random() < 0.2}

    def _credit(self, id, wallet, amount):
        """Delivered twice, as a webhook may be."""
        replies = [self._post("credits", {"id": id, "resource": wallet, "amount": amount}) for _ in range(2)]
        if not replies[1]["replayed"]:
            self.broken[DOUBLE_CHARGE] = f"a credit was added twice: {replies}"
        self._credits[wallet] += amount
        self._count("credits")

    def _expect_expired(self, id, slot):
        is_past = self._sales[id].expires_at < MONDAY + DAY * (self._day + 1)
        if not (is_past and slot["error"]["code"] in ("already_released", "unknown_decision")):
            self.broken[LOST_CHARGE] = f"{self._sales[id]} got {slot}"

    def _top_up(self, name, more):
        span = (name, _span(name, self._day))
        extra = self._extras[span] = self._extras.get(span, 0) + more
        answered(
            lambda: self.allocator.http.patch(
                self.allocator.path, json={"resources": {name: {"extra": extra}}}
            )
        )
        self._count("top-ups")

    def _count(self, *kinds):
        with self._counting:
            self.tally.update(kinds)

    def _post(self, route, body, **params):
        return answered(lambda: self.allocator.post(route, body, params=params))

    def _end_day(self):
        now = MONDAY + DAY * (self._day + 1) - 1
        answered(lambda: self.allocator.http.patch(self.allocator.path, json={"now": now}))
        self._audit_balances(now)
        self._audit_decisions(now)
        self._audit_history(now)
        self._todays = {}
        self._day = None if self._stopping else self._day + 1

    def _audit_balances(self, now):
        told, unforced = Counter(), Counter()
        for sale in self._sales.values():
            for name, day, amount in sale.lines if sale.counts(now) else ():
                if _span(name, day) == _span(name, self._day):
                    told[name] += amount
                    unforced[name] += amount * (not sale.is_forced)
        rows = answered(lambda: self.allocator.get("resources"))["resources"]
        for family in ("user", "key", "wallet"):
            page = answered(lambda family=family: self.allocator.get("resources", family=family, limit=_PAGE))
            rows += page["resources"]
            told[f"{family}:*"] = sum(
                amount for name, amount in told.items() if name.startswith(f"{family}:")
            )
        held = {row["name"]: row for row in rows}
        for name in held.keys() | told.keys() | self._credits.keys():
            row = held.get(name, {"used": 0})
            more = self._extras.get((name, _span(name, self._day)), 0), self._credits[name]
            most = self._limits[name.partition(":")[0] + ":*" if ":" in name else name]
            if unforced[name] > most + sum(more):
                self.broken[OVERSPEND] = f"day {self._day}: callers were given {unforced[name]} of {name}"
            if (row["used"], row.get("extra", 0), row.get("credit", 0)) != (told[name], *more):
                evidence = f"day {self._day}: {row}, but callers were told {told[name]}, and {more} more"
                self.broken[DOUBLE_CHARGE if row["used"] > told[name] else LOST_CHARGE] = evidence

    def _audit_decisions(self, now):
        """Totals could hide a loss behind a double charge, so the day's decisions are asked for again."""
        made = sorted(self._todays.values(), key=lambda pair: (bool(_earlier(pair[0])), "force" in pair[0]))
        for first in range(0, len(made), _PAGE):
            page = made[first : first + _PAGE]
            replays = self._post("decide/batch", {"requests": [asked for asked, _ in page]}, dry_run=True)
            for (_, decision), replay in zip(page, replays["decisions"], strict=True):
                sale = self._sales.get(decision["id"])
                since = {"replayed": True} | ({"released": True} if sale and not sale.counts(now) else {})
                # A retry may have met its hold expired, and a forced settlement may have revived it since.
                stands = {field: told for field, told in decision.items() if field != "released"}
                if replay != stands | since:
                    self.broken[LOST_CHARGE] = f"{decision} now reads {replay}"

    def _audit_history(self, now):
        self._reasons.update((MONDAY + DAY * self._day, slot["reason"]) for _, slot in self._todays.values())
        by_account, by_day = Counter(), self._reasons.copy()
        for sale in filter(lambda sale: sale.counts(now), self._sales.values()):
            for name, _, amount in sale.lines:
                by_account[name] += amount
            for name, day, amount in sale.usage:
                by_day[MONDAY + DAY * day, name] += amount
        usage = usage_as_counts(answered(lambda: self.allocator.get("usage"))["usage"])
        compared = {"usage": ({key: amount for key, amount in usage.items() if key[1] != "value"}, by_day)}
        try:
            decided = Counter(each["id"] for each in self._journal.news() if each["kind"] == "decision")
        except AssertionError as refusal:
            self.broken[HISTORY_DIFFERS] = f"day {self._day}: the journal was refused: {refusal}"
            return
        value = sum(amount for key, amount in usage.items() if key[1] == "value")
        compared |= {
            "the journal's decisions": (decided, Counter(self._todays.keys())),
            "the journal's changes": (self._journal.use, by_account),
            "the journal's totals": (
                {"credits": self._journal.kinds["credit"], "value": self._journal.value},
                {"credits": self.tally["credits"], "value": value},
            ),
        }
        for what, (held, told) in compared.items():
            if differing := without_zeros(held).items() ^ without_zeros(told).items():
                self.broken[HISTORY_DIFFERS] = f"day {self._day}, {what}: {sorted(differing)[:6]}"


def _span(name, day):
    """Day 0 is a Monday, and a `bill` renews on Thursdays."""
    by_kind = {"week": day // 7, "bill": (day - 3) // 7, "ever": 0, "wallet": 0}
    return by_kind.get(name.partition(":")[0], day)


def _earlier(request):
    return request.get("replaces") or request.get("amends")


def _take(draw, ids):
    """Removes one at random."""
    place = draw.randrange(len(ids))
    ids[place], ids[-1] = ids[-1], ids[place]
    return ids.pop()
