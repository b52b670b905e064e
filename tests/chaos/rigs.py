"""The servers of a chaos run, and the faults that can be done to them."""

import time
from contextlib import ExitStack, suppress
from pathlib import Path
from uuid import uuid4

import psutil

from storage.keys import keys_of
from tests.support.allocators import Allocator
from tests.support.proxy import Proxy
from tests.support.redis_server import RedisServer
from tests.support.service import Service, command_of, wait_until_gone
from tests.support.topologies import Cluster
from tests.support.traffic import answered
from tests.support.waiting import wait_for

FAULTS = ["drop_reply", "flush_scripts", "kill_redis", "kill_worker", "freeze_redis"]
LEARNING_FAULTS = [*FAULTS, "kill_refitting_worker", "kill_refit"]
CLUSTER_FAULTS = ["fail_over", "flush_scripts", "kill_worker", "freeze_redis"]
# What no service could survive. These show that the audit can fail.
SABOTAGE = ["restore_old_snapshot", "forget_a_record_and_drop_its_reply"]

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

    def new_allocator(self, limits, horizon, **spec):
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
            together.delete(*keys_of(self._allocator.name))
            for key, dumped in self._snapshot.items():
                together.restore(key, 0, dumped)
            together.execute()

    def forget_a_record_and_drop_its_reply(self):
        def forget():
            for key in self.redis.client.scan_iter(f"allotment:{{{self._allocator.name}}}:records:*"):
                if ids := [id for id in self.redis.client.hkeys(key) if id.startswith(ID_PREFIX.encode())]:
                    self.redis.client.hdel(key, *ids)

        self.drop_reply(then=forget, marker="next_best")  # only a commit names the rule


class ClusterRig(Rig):
    """Three shards with a replica each. A write is acknowledged once its replica has it."""

    def __enter__(self):
        with ExitStack() as started:
            self.cluster = started.enter_context(Cluster(self._folder / "cluster"))
            self._replica_of = {
                primary: self.cluster.add_replica(primary) for primary in list(self.cluster.nodes)
            }
            flags = ("--workers", 2, "--redis-timeout-seconds", TIMEOUT_SECONDS, "--wait-replicas", 1)
            self.service = started.enter_context(Service(self._folder / "service", self.cluster.url, *flags))
            self.push(started.pop_all())
        return self

    @property
    def redis(self):
        return self.cluster.owner(self._allocator.name)

    def drop_reply(self, then=lambda: None, marker=ID_PREFIX):
        """There is no proxy here, so this strikes at no particular moment."""
        then()

    def fail_over(self):
        primary = self.redis
        replica = self._replica_of.pop(primary)
        with primary.down():
            self.cluster.promote(replica, in_place_of=primary)
            wait_for(lambda: self.redis is replica)
        self.cluster.follow(primary, replica)
        self._replica_of[replica] = primary
