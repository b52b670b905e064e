"""A real server on loopback: the embedded Valkey binary, or the one that TEST_REDIS_SERVER names."""

import os
import signal
import subprocess
from contextlib import contextmanager
from pathlib import Path

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from storage.embedded import server_binary
from tests.support.waiting import free_port, wait_for


def binary():
    return os.environ.get("TEST_REDIS_SERVER") or str(server_binary())


class RedisServer:
    def __init__(self, folder, *flags, port=None, **client_options):
        self.folder, self.port = Path(folder), port or free_port()
        self.folder.mkdir(parents=True, exist_ok=True)
        self.url = f"redis://127.0.0.1:{self.port}"
        self.command = [binary(), "--bind", "127.0.0.1", "--port", str(self.port), "--save", ""]
        self.command += ["--appendonly", "yes", "--appendfsync", "always", *map(str, flags)]
        self.client = redis.Redis("127.0.0.1", self.port, retry=Retry(NoBackoff(), 1), **client_options)
        self.process = None

    def start(self):
        with (self.folder / "server.log").open("ab") as log:
            self.process = subprocess.Popen(self.command, cwd=self.folder, stdout=log, stderr=log)
        wait_for(self._answers)
        return self

    def kill(self):
        self.process.kill()
        self.process.wait()
        self.client.connection_pool.disconnect()

    @contextmanager
    def down(self):
        self.kill()
        try:
            yield
        finally:
            self.start()

    @contextmanager
    def frozen(self):
        """Connections stay open, and nothing answers."""
        self.process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self.process.send_signal(signal.SIGCONT)

    @contextmanager
    def configured(self, settings):
        before = self.client.config_get(*settings)
        for name, value in settings.items():
            self.client.config_set(name, value)
        try:
            yield
        finally:
            for name, value in before.items():
                self.client.config_set(name, value)

    def keys_of(self, name):
        return sorted(self.client.scan_iter(f"allotment:{{{name}}}:*"))

    def dump(self, name):
        """Everything that is stored of an allocator, to compare before and after."""
        read = {
            b"stream": self.client.xrange,
            b"hash": self.client.hgetall,
            b"string": self.client.get,
            b"zset": lambda key: self.client.zrange(key, 0, -1, withscores=True),
        }
        return {key: read[self.client.type(key)](key) for key in self.keys_of(name)}

    def _answers(self):
        assert self.process.poll() is None, (self.folder / "server.log").read_text()
        try:
            return self.client.ping()
        except redis.RedisError:
            return False

    def __enter__(self):
        return self.start()

    def __exit__(self, *error):
        self.kill()
        self.client.close()
