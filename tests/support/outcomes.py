"""Traffic whose use comes back, and a caller that settles each outcome when it falls due."""

import heapq
import random
from datetime import date, timedelta
from itertools import groupby

from tests.support.allocators import ok, option, request
from tests.support.times import DAY, seconds

MONDAY = date(2030, 1, 7)


def jobs(seed, start=0, count=400):
    """One a second, for one GPU and 2 to 10 seconds."""
    draw = random.Random(seed)
    return [
        request(
            option("run", draw.randint(1, 10), gpu=1)
            | {"outcome": {"use": {}, "seconds": draw.randint(2, 10)}},
            time=start + k,
        )
        for k in range(count)
    ]


def calls(seed, start=0):
    """Each reserves 0.50 and costs about 0.10."""
    draw = random.Random(seed)

    def call():
        outcome = {"use": {"usd": round(draw.uniform(0.05, 0.15), 3)}, "seconds": 1}
        return option("call", round(draw.uniform(1, 2), 3), usd=0.5) | {"outcome": outcome}

    return [request(call(), time=start + k) for k in range(300)]


def bookings(seed, first_day, days):
    """Short stays. Cheap ones are booked far ahead, Saturdays are wanted most, and some cancel."""
    draw, made = random.Random(seed), []
    for day in range(first_day, first_day + days):
        for _ in range(24):
            lead = draw.randint(0, 20)
            lead += (5 - day - lead) % 7 if draw.random() < 0.25 else 0
            nights = [f"night:{MONDAY + timedelta(day + lead + k)}" for k in range(draw.randint(1, 2))]
            stay = option(
                "stay",
                round(len(nights) * draw.uniform(0.7, 1.3) * (200 - 6 * lead)),
                **dict.fromkeys(nights, 1),
            )
            if draw.random() < 0.2:
                stay["outcome"] = {"value": 0, "use": {}, "seconds": 1 + draw.random() * lead * DAY}
            made.append(request(stay, time=seconds(f"{MONDAY + timedelta(day)}T12:00:00Z")))
    return made


def rushes(seed, first_day, days):
    """Each day has a rush at nine, and another at an hour that nothing foretells."""
    draw, times = random.Random(seed), []
    for day in range(first_day, first_day + days):
        for start, hours, count in ((0, 24, 20), (9, 1, 40), (draw.uniform(11, 21), 2, 50)):
            times += [day * DAY + 3600 * (start + hours * draw.random()) for _ in range(count)]
    return [request(option("run", draw.randint(1, 10), gpu=1), time=round(time)) for time in sorted(times)]


def blind(requests):
    return [
        each | {"options": [{key: one[key] for key in ("id", "value", "use")} for one in each["options"]]}
        for each in requests
    ]


class Caller:
    def __init__(self, allocator, learns=False):
        self._allocator, self._learns = allocator, learns
        self._due, self._count = [], 0

    def play(self, requests):
        """Gives each request's final value, which is None if it was refused."""
        values = []
        for time, moment in groupby(requests, lambda each: each["time"]):
            self.settle_until(time)
            moment = [each | {"id": k} for k, each in enumerate(moment, self._count)]
            self._count += len(moment)
            for asked, decision in zip(moment, self._allocator.batch(blind(moment)), strict=True):
                chosen = next((each for each in asked["options"] if each["id"] == decision["option"]), {})
                outcome = dict(chosen.get("outcome", {}))
                values.append(outcome.get("value", chosen.get("value")))
                if outcome:
                    heapq.heappush(self._due, (time + outcome.pop("seconds"), asked["id"], outcome))
            if self._learns:
                self._allocator.learning()
        return values

    def settle_until(self, time):
        due = []
        while self._due and self._due[0][0] <= time:
            _, id, outcome = heapq.heappop(self._due)
            due.append({"id": id, **outcome})
        if due:
            slots = ok(self._allocator.post("settle/batch", {"settlements": due}))["settlements"]
            assert not any("error" in slot for slot in slots), slots


def total(values):
    return sum(filter(None, values))
