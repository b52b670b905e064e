"""Callers decide, release and retry with their ids, while workers and Redis fail under them.

The seed fixes the requests, and the faults with their order and places. Timing is the machine's.
"""

import random
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from threading import BrokenBarrierError

from tests.chaos import budgets
from tests.chaos.audit import audit, audit_learning
from tests.chaos.rigs import FAULTS, ID_PREFIX
from tests.support.allocators import option, request
from tests.support.traffic import answered
from tests.support.waiting import wait_for

CALLERS = 8
BATCH_SIZES = (1, 1, 1, 1, 5, 20, 50)
RELEASED_SHARE = 0.2  # of the calls
# Paced prices would keep the budgets from running out. So this share of the requests says that the period is
# ending, when all that is left is free.
LATE_SHARE = 0.1


class Callers:
    def __init__(self, allocator, seed):
        self._allocator, self._seed = allocator, seed
        self.requests, self.decisions, self.released = [], {}, set()
        self.policies = defaultdict(list)  # by caller, the version behind each of its decisions
        self.repeats = 0
        self._stopping = False

    @property
    def count(self):
        return len(self.decisions)

    def stop(self):
        self._stopping = True

    def call_until_stopped(self, caller):
        draw, made = random.Random(f"{self._seed}-{caller}"), 0
        while not self._stopping:
            size = draw.choice(BATCH_SIZES)
            requests = [_request(draw, f"{ID_PREFIX}{caller}-{made + k}") for k in range(size)]
            made += size
            if size == 1:
                decisions = [self._post("decide", requests[0])]
            else:
                decisions = self._post("decide/batch", {"requests": requests})["decisions"]
            self.requests += requests
            self.decisions |= {decision["id"]: decision for decision in decisions}
            self.policies[caller] += [decision["policy"] for decision in decisions]
            self.repeats += sum(decision["replayed"] for decision in decisions)
            if draw.random() < RELEASED_SHARE and decisions[0]["option"]:
                self._release(decisions[0]["id"])

    def _release(self, id):
        # A decision that is not found has been lost, which the audit will report.
        answered(lambda: self._allocator.post("release", {"id": id}), also=404)
        self.released.add(id)

    def _post(self, route, body):
        return answered(lambda: self._allocator.post(route, body))


def _request(draw, id):
    return request(
        option("both", 3, scarce=draw.randint(1, 3), tight=1, ample=draw.randint(1, 9)),
        option("one", 2, tight=draw.randint(1, 3), ample=1),
        *([option("spare", 1, ample=draw.randint(1, 9))] if draw.random() < 0.5 else []),
        id=id,
        **({"progress": 1} if draw.random() < LATE_SHARE else {}),
    )


def run(rig, seed, decisions, faults, kinds=FAULTS, say=lambda line: None, learns=False):
    """At least this many decisions in one period, with faults among them. Gives the broken promises."""
    # `scarce` runs out after about a third of the run, and `tight` after two thirds.
    takers = int(decisions * (LATE_SHARE if learns else 1))
    limits = {"scarce": takers * 2 // 3, "tight": takers, "ample": 10**9}
    # A learning allocator's period must outlast the run, which goes on for as long as its faults take.
    spec = {"mode": "paced", "learn": True} if learns else {}
    allocator = rig.new_allocator(limits, decisions * (20 if learns else 1), **spec)
    callers = Callers(allocator, seed)
    _through_faults(rig, callers, seed, decisions, faults, kinds, say)
    reasons = Counter(decision["reason"] for decision in callers.decisions.values())
    say(f"{dict(reasons)}, {len(callers.released)} releases; {callers.repeats} retries were replayed.")
    broken = audit(allocator, limits, callers.requests, callers.decisions, callers.released)
    return broken | (audit_learning(allocator, callers.policies) if learns else {})


def run_budgets(rig, seed, decisions, faults, kinds=FAULTS, say=lambda line: None):
    """Likewise, over many days and with every kind of budget and call."""
    callers = budgets.Callers(rig, seed, decisions, CALLERS, ID_PREFIX)
    _through_faults(rig, callers, seed, decisions, faults, kinds, say)
    say(str(dict(callers.tally)))
    return callers.broken


def _through_faults(rig, callers, seed, decisions, faults, kinds, say):
    draw = random.Random(seed)
    order = [kinds[number % len(kinds)] for number in range(faults)]
    draw.shuffle(order)
    with ThreadPoolExecutor(CALLERS) as threads:
        running = [threads.submit(callers.call_until_stopped, caller) for caller in range(CALLERS)]

        def wait_for_decisions(count):
            wait_for(lambda: callers.count >= count or any(call.done() for call in running), 600)
            for call in running:
                if call.done() and not isinstance(call.exception(), BrokenBarrierError):
                    call.result()

        try:
            for number, fault in enumerate(order):
                place = decisions * (number + draw.random()) / faults
                wait_for_decisions(max(place, callers.count + 1))
                say(f"{callers.count:>8} decisions: {fault}")
                getattr(rig, fault)()
            wait_for_decisions(max(decisions, callers.count + 1))
        finally:
            callers.stop()
        for call in running:
            call.result()
    say(f"{callers.count} decisions through {faults} faults {dict(Counter(order))}.")
