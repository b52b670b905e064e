"""Route LLM calls under two budgets. A call reserves the most that it can cost, and is settled for less."""

import os
import random
from collections import Counter
from datetime import datetime, timedelta
from typing import Any
from uuid import uuid4

from allotment import Client

CALLS_A_DAY, DOLLARS_A_DAY = 200, 2
DOLLARS_A_TOKEN = {"large": 2e-5, "small": 2e-6}
MOST_WRITTEN = 1_000
MIDNIGHT = datetime(2030, 3, 14)  # local to the allocator
rng = random.Random(0)


def call() -> dict[str, Any]:
    """An option's value is the chance of a good answer. The large model is worth most on hard prompts."""
    tokens, difficulty = rng.randint(300, 2_500) + MOST_WRITTEN, rng.random()
    quality = {"large": 1 - 0.1 * difficulty, "small": 1 - 0.7 * difficulty}
    return {
        "options": [
            {"id": model, "value": quality[model], "use": {"day": tokens * price, "month": tokens * price}}
            for model, price in DOLLARS_A_TOKEN.items()
        ]
    }


def billed(model: str, reserved: float) -> dict[str, float]:
    unwritten = MOST_WRITTEN - rng.randint(20, 300)
    return dict.fromkeys(("day", "month"), reserved - unwritten * DOLLARS_A_TOKEN[model])


def past_call(number: int) -> dict[str, Any]:
    past = call()
    for option in past["options"]:
        option["outcome"] = {"use": billed(option["id"], option["use"]["day"]), "seconds": 3}
    return past | {"time": time_of(number - CALLS_A_DAY)}


def time_of(number: int) -> str:
    return (MIDNIGHT + timedelta(days=number / CALLS_A_DAY)).isoformat()


with Client(os.environ.get("ALLOTMENT_URL", "http://127.0.0.1:8000"), os.getenv("ALLOTMENT_KEY")) as client:
    name = f"llm-{uuid4().hex[:6]}"
    budgets = {"day": {"max": DOLLARS_A_DAY, "resets": "day"}, "month": {"max": 100, "resets": "month"}}
    # This clock plays a whole day in seconds. In production leave it out, and the requests' times too.
    client.create(name, resources=budgets, timezone="Europe/Berlin", mode="paced", clock="requests")
    client.train(name, map(past_call, range(CALLS_A_DAY)))  # yesterday's calls

    routed = Counter[str]()
    for number in range(CALLS_A_DAY):
        decision = client.decide(name, call() | {"time": time_of(number), "hold_seconds": 120})
        routed[decision.option or "refused"] += 1
        if decision.option:  # the model answers here
            client.settle(name, decision.id, billed(decision.option, float(decision.use["day"])))

    spent = client.resource(name, "day").used
    print(f"{routed['large']} calls went to the large model and {routed['small']} to the small one.")
    print(f"{routed['refused']} were refused. Spent ${spent:.2f} of ${DOLLARS_A_DAY}.")
