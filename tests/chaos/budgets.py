"""Callers that hold, replace, force, settle, release and top up, over many days of an allocator's own clock.

They stop together at each day's end. What they were told then fixes every balance exactly.
"""

import random
import threading
from collections import Counter
from dataclasses import dataclass
from datetime import datetime

from tests.chaos.audit import DOUBLE_CHARGE, LOST_CHARGE, OVERSPEND
from tests.support.allocators import option, request
from tests.support.times import DAY
from tests.support.traffic import answered

MONDAY = datetime.fromisoformat("2030-01-28T00:00:00Z").timestamp()
MOST_DAYS, SHORTEST_DAY = 40, 600
BATCH_SIZES = (1, 1, 1, 5, 20, 100, 300)
HELD_SHARE, REPLACING_SHARE, FORCED_SHARE, ENDED_SHARE = 0.2, 0.01, 0.005, 0.3
HOLD_SECONDS = (600, 7_200, 1.5 * DAY)
USERS = 200
_PAGE = 1000


@dataclass(slots=True)
class Sale:
    day: int
    use: dict
    is_forced: bool
    expires_at: float
    is_settled: bool = False
    is_released: bool = False

    def counts(self, now):
        return not self.is_released and (self.is_settled or now < self.expires_at)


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
        }
        resets = {"week": "period", "day": "day", "ever": "never", "user:*": "day"}
        resources = {name: {"max": most, "resets": resets[name]} for name, most in self._limits.items()}
        self.allocator = rig.new_allocator(resources, decisions, clock="requests", window={"every": "week"})
        self._day, self._todays, self._extras = 0, {}, {}
        self._sales = {}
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
                own += self._decide([self._request(draw, id, own) for id in ids])
                self._end([_take(draw, own) for _ in ids if draw.random() < ENDED_SHARE and own], draw)
                if draw.random() < 0.1:
                    self._top_up(
                        draw.choice([f"user:{caller}", *["day", "week"] * (caller == 0)]), draw.randint(1, 9)
                    )
        except BaseException:
            self._evening.abort()
            raise

    def _request(self, draw, id, own):
        user = {f"user:{draw.randrange(USERS)}": 1}
        kind = draw.random()
        return request(
            option("all", 3, week=1, day=1, ever=draw.randint(1, 2), **user),
            option("daily", 2, day=draw.randint(1, 3), **user),
            option("weekly", 1, week=draw.randint(1, 3)),
            id=id,
            time=MONDAY + DAY * (self._day + min(len(self._todays) / self._a_day, 0.999)),
            **({"hold_seconds": draw.choice(HOLD_SECONDS)} if draw.random() < HELD_SHARE else {}),
            **({"replaces": _take(draw, own)} if kind < REPLACING_SHARE and own else {}),
            **({"force": True} if kind > 1 - FORCED_SHARE else {}),
        )

    def _decide(self, requests):
        """Gives the ids of those that got an option."""
        if len(requests) == 1 and "replaces" not in requests[0]:
            slots = [self._post("decide", requests[0])]
        else:
            slots = self._post("decide/batch", {"requests": requests})["decisions"]
        for asked, slot in zip(requests, slots, strict=True):
            if "error" in slot:
                self._expect_expired(asked["replaces"], slot)
                continue
            self._todays[asked["id"]] = asked, slot
            self._count(slot["reason"], *(field for field in ("replayed", "expires_at") if slot.get(field)))
            if slot["option"]:
                expires_at = (
                    datetime.fromisoformat(slot["expires_at"]).timestamp()
                    if "hold_seconds" in asked
                    else 1e300
                )
                self._sales[asked["id"]] = Sale(self._day, slot["use"], "force" in asked, expires_at)
                self._count(*(field for field in ("replaces", "force") if field in asked))
                if "replaces" in asked:
                    self._sales[asked["replaces"]].is_released = True
        with self._counting:
            self.count += len(slots)
        return [slot["id"] for slot in slots if slot.get("option")]

    def _end(self, ids, draw):
        settlements = [
            {"id": id, "use": dict.fromkeys(self._sales[id].use, draw.randint(0, 1))} for id in ids[::2]
        ]
        releases = [{"id": id} for id in ids[1::2] + ids[:1]]
        for route, field, asked in (
            ("settle", "settlements", settlements),
            ("release", "releases", releases),
        ):
            for slot in self._post(f"{route}/batch", {field: asked})[field] if asked else ():
                sale = self._sales[slot["id"]]
                if "error" in slot:
                    self._expect_expired(slot["id"], slot)
                elif route == "settle":
                    sale.use, sale.is_settled = slot["use"], True
                else:
                    sale.is_released = True
                self._count(field)

    def _expect_expired(self, id, slot):
        is_past = self._sales[id].expires_at < MONDAY + DAY * (self._day + 1)
        if not (is_past and slot["error"]["code"] in ("already_released", "unknown_decision")):
            self.broken[LOST_CHARGE] = f"{self._sales[id]} got {slot}"

    def _top_up(self, name, more):
        span = (name, self._day // 7 if name == "week" else self._day)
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
        self._todays = {}
        self._day = None if self._stopping else self._day + 1

    def _audit_balances(self, now):
        told, unforced = Counter(), Counter()
        for sale in self._sales.values():
            for name, amount in sale.use.items() if sale.counts(now) else ():
                is_this_span = sale.day // 7 == self._day // 7 if name == "week" else sale.day == self._day
                if name == "ever" or is_this_span:
                    told[name] += amount
                    unforced[name] += amount * (not sale.is_forced)
        rows = answered(lambda: self.allocator.get("resources"))["resources"]
        rows += answered(lambda: self.allocator.get("resources", family="user", limit=_PAGE))["resources"]
        held = {row["name"]: row for row in rows}
        told["user:*"] = sum(amount for name, amount in told.items() if name.startswith("user:"))
        for name in held.keys() | told.keys():
            row = held.get(name, {"used": 0})
            extra = self._extras.get((name, self._day // 7 if name == "week" else self._day), 0)
            if unforced[name] > self._limits.get(name, self._limits["user:*"]) + extra:
                self.broken[OVERSPEND] = f"day {self._day}: callers were given {unforced[name]} of {name}"
            if (row["used"], row.get("extra", 0)) != (told[name], extra):
                evidence = f"day {self._day}: {row}, but callers were told {told[name]} and {extra} extra"
                self.broken[DOUBLE_CHARGE if row["used"] > told[name] else LOST_CHARGE] = evidence

    def _audit_decisions(self, now):
        """Totals could hide a loss behind a double charge, so the day's decisions are asked for again."""
        made = sorted(self._todays.values(), key=lambda pair: ("replaces" in pair[0], "force" in pair[0]))
        for first in range(0, len(made), _PAGE):
            page = made[first : first + _PAGE]
            replays = self._post("decide/batch", {"requests": [asked for asked, _ in page]}, dry_run=True)
            for (_, decision), replay in zip(page, replays["decisions"], strict=True):
                sale = self._sales.get(decision["id"])
                since = {"replayed": True} | ({"released": True} if sale and not sale.counts(now) else {})
                if replay != decision | since:
                    self.broken[LOST_CHARGE] = f"{decision} now reads {replay}"


def _take(draw, ids):
    """Removes one at random."""
    place = draw.randrange(len(ids))
    ids[place], ids[-1] = ids[-1], ids[place]
    return ids.pop()
