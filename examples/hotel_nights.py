"""Sell hotel nights: refuse a cheap early booking when a better one is likely to want the room."""

import os
import random
from datetime import UTC, datetime, timedelta
from typing import Any
from uuid import uuid4

from allotment import Client

ROOMS, BOOKINGS_A_DAY, DAY_SECONDS = 12, 24, 86_400
NOW = datetime.now(UTC)
rng = random.Random(0)


def stay(first_day: int, nights: int, value: float) -> dict[str, Any]:
    """It takes one room on each of its nights. No night is declared: each is a member of `night:*`."""
    use = {f"night:{NOW.date() + timedelta(first_day + k)}": 1 for k in range(nights)}
    return {"id": "accept", "value": round(value), "use": use}


def bookings(days: range) -> list[dict[str, Any]]:
    """Those who book late pay more, and one in five cancels."""
    made = []
    for day in sorted([*days] * BOOKINGS_A_DAY):
        lead, nights = rng.randint(0, 20), rng.randint(1, 3)
        option = stay(day + lead, nights, nights * (200 - 6 * lead) * rng.uniform(0.7, 1.3))
        if rng.random() < 0.2:
            option["outcome"] = {"value": 0, "use": {}, "seconds": rng.random() * lead * DAY_SECONDS}
        made.append({"time": (NOW + timedelta(day)).isoformat(), "options": [option]})
    return made


with Client(os.environ.get("ALLOTMENT_URL", "http://127.0.0.1:8000"), os.getenv("ALLOTMENT_KEY")) as client:
    name = f"hotel-{uuid4().hex[:6]}"
    client.create(name, resources={"night:*": ROOMS}, season_days=7, mode="paced")
    client.train(name, bookings(range(-28, 0)))  # the last four weeks

    results = client.backtest(name, bookings(range(42)))["results"]
    print(f"In the coming weeks it would earn {results['paced']['objective']:,.0f}.")
    print(f"First come, first served would earn {results['greedy']['objective']:,.0f}.")

    held = client.decide(name, {"options": [stay(10, 2, 520)], "hold_seconds": 900})
    client.settle(name, held.id)  # the guest has paid
    moved = client.decide(name, {"options": [stay(11, 3, 750)], "replaces": held.id})
    print(f"After a change of dates, {len(client.members(name, 'night').resources)} nights have a booking.")
    client.release(name, moved.id)  # a cancellation gives them back
