"""Callers decide, release and retry with their ids, while workers and Redis fail under them.

The seed fixes the requests, and the faults with their order and places. Timing is the machine's.
"""

import random
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path
from uuid import uuid4

import psutil

from tests.chaos.audit import audit, audit_learning
from tests.support.allocators import Allocator, option, request
from tests.support.proxy import Proxy
from tests.support.redis_server import RedisServer
from tests.support.service import Service, command_of, wait_until_gone
from tests.support.traffic import answered
from tests.support.waiting import wait_for

FAULTS = ["drop_reply", "flush_scripts", "kill_redis", "kill_worker", "freeze_redis"]
LEARNING_FAULTS = [*FAULTS, "kill_refitting_worker", "kill_refit"]
# What no service could survive. These show that the audit can fail.
SABOTAGE = ["restore_old_snapshot", "forget_a_record_and_drop_its_reply"]

CALLERS = 8
BATCH_SIZES = (1, 1, 1, 1, 5, 20, 50)
RELEASED_SHARE = 0.2  # of the calls
# Paced prices would keep the budgets from running out. So this share of the requests says that the period is
# ending, when all that is left is free.
LATE_SHARE = 0.1
TIMEOUT_SECONDS = 2
ID_PREFIX = "chaos-"


class Rig(ExitStack):
    """Two workers, and behind a proxy a Redis that syncs every write. Each fault is a method."""

    def __init__(self, folder):
        super().__init__()
        self._folder = Path(folder)

    def __enter__(self):
        with ExitStack() as started:
            self.redis = started.enter_context(RedisServer(self._folder / "redis"))
            self.proxy = started.enter_context(Proxy(self.redis.port))
            flags = ("--workers", 2, "--redis-timeout-seconds", TIMEOUT_SECONDS)
            self.service = started.enter_context(Service(self._folder / "service", self.proxy.url, *flags))
            self.push(started.pop_all())
        return self

    def new_allocator(self, limits, horizon, learns=False):
        spec = {"mode": "paced", "learn": True} if learns else {}
        self._allocator = allocator = Allocator(self.service.http).create(limits, horizon, **spec).unpriced()
        self._snapshot = {key: self.redis.client.dump(key) for key in self.redis.keys_of(allocator.name)}
        return allocator

    def drop_reply(self, then=lambda: None, marker=ID_PREFIX):
        """The next commit or release runs, and its worker never hears of it."""
        done = []
        self.proxy.drop_reply_to(marker.encode(), lambda: done.append(then()))
        wait_for(lambda: done)

    def flush_scripts(self):
        self.redis.client.script_flush()

    def kill_redis(self):
        self.drop_reply(then=self.redis.kill)
        self.redis.start()

    def kill_worker(self):
        worker = min(wait_for(self.service.workers), key=lambda worker: worker.create_time())
        self.drop_reply(then=worker.kill)
        wait_until_gone([worker])

    def kill_refitting_worker(self):
        worker, child = self._stopped_refit()
        worker.kill()
        child.resume()
        wait_until_gone([worker, child])

    def kill_refit(self):
        self._stopped_refit()[1].kill()

    def _stopped_refit(self):
        """A worker, and its child process, stopped in the middle of a refit."""

        def find():
            for worker in self.service.workers():
                with suppress(psutil.Error):
                    for child in (child for server in worker.children() for child in server.children()):
                        child.suspend()
                        if command_of(child):
                            return worker, child
            return None

        # Any change makes a refit due.
        answered(
            lambda: self._allocator.http.patch(self._allocator.path, json={"resources": {uuid4().hex: 1}})
        )
        return wait_for(find)

    def freeze_redis(self):
        """Long enough for attempts to time out. Redis runs them all the same once it wakes."""
        with self.redis.frozen():
            time.sleep(TIMEOUT_SECONDS)

    def restore_old_snapshot(self):
        with self.redis.client.pipeline() as together:
            for key, dumped in self._snapshot.items():
                together.restore(key, 0, dumped, replace=True)
            together.execute()

    def forget_a_record_and_drop_its_reply(self):
        def forget():
            for key in self.redis.client.scan_iter(f"allotment:{{{self._allocator.name}}}:records:*"):
                if ids := [id for id in self.redis.client.hkeys(key) if id.startswith(ID_PREFIX.encode())]:
                    self.redis.client.hdel(key, *ids)

        self.drop_reply(then=forget, marker="next_best")  # only a commit names the rule


class Callers:
    def __init__(self, allocator, seed):
        self._allocator, self._seed = allocator, seed
        self.requests, self.decisions, self.released = [], {}, set()
        self.policies = defaultdict(list)  # by caller, the version behind each of its decisions
        self.repeats = 0
        self.stopping = False

    def call_until_stopped(self, caller):
        draw, made = random.Random(f"{self._seed}-{caller}"), 0
        while not self.stopping:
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
    """At least this many decisions, with the faults spread among them. Gives the broken promises."""
    draw = random.Random(seed)
    order = [kinds[number % len(kinds)] for number in range(faults)]
    draw.shuffle(order)
    # `scarce` runs out after about a third of the run, and `tight` after two thirds.
    takers = int(decisions * (LATE_SHARE if learns else 1))
    limits = {"scarce": takers * 2 // 3, "tight": takers, "ample": 10**9}
    # A learning allocator's period must outlast the run, which goes on for as long as its faults take.
    allocator = rig.new_allocator(limits, decisions * (20 if learns else 1), learns)
    callers = Callers(allocator, seed)
    with ThreadPoolExecutor(CALLERS) as threads:
        running = [threads.submit(callers.call_until_stopped, caller) for caller in range(CALLERS)]

        def wait_for_decisions(count):
            wait_for(lambda: len(callers.decisions) >= count or any(call.done() for call in running), 600)
            for call in running:
                if call.done():
                    call.result()

        try:
            for number, fault in enumerate(order):
                place = decisions * (number + draw.random()) / faults
                wait_for_decisions(max(place, len(callers.decisions) + 1))
                say(f"{len(callers.decisions):>8} decisions: {fault}")
                getattr(rig, fault)()
            wait_for_decisions(max(decisions, len(callers.decisions) + 1))
        finally:
            callers.stopping = True
        for call in running:
            call.result()
    reasons = Counter(decision["reason"] for decision in callers.decisions.values())
    say(f"{len(callers.decisions)} decisions {dict(reasons)}, {len(callers.released)} releases.")
    say(f"{faults} faults {dict(Counter(order))}; {callers.repeats} retries found their decision made.")
    broken = audit(allocator, limits, callers.requests, callers.decisions, callers.released)
    return broken | (audit_learning(allocator, callers.policies) if learns else {})
