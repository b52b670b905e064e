"""Run the service: its socket, its workers, and the embedded Valkey server if it has no other."""

import errno
import ipaddress
import logging
import os
import signal
import socket
import sys
import time
from collections.abc import Mapping
from contextlib import ExitStack

import uvicorn
from uvicorn.config import STARTUP_FAILURE
from uvicorn.supervisors import Multiprocess

from api.formats.keys_file import read_keys
from api.process.logs import log_config
from api.process.scratch_folder import SHARED_FOLDER_VARIABLE, scratch_folder
from api.process.settings import Settings, settings_from, variable_of
from service.core.errors import Invalid, Unavailable
from storage.embedded import EmbeddedError, embedded_server

# The workers of a service that was killed keep its port until they have noticed.
_ORPHANS_SECONDS = 5
_POLL_SECONDS = 0.05

log = logging.getLogger("allotment")


def serve(flags: Mapping[str, str]) -> None:
    """Flags override the environment, which is also how workers get their settings."""
    os.environ.update({variable_of(name): value for name, value in flags.items()})
    settings = settings_from(os.environ)
    if settings.keys_file:
        read_keys(settings.keys_file)  # a worker would go on without them
    config = uvicorn.Config(
        "api.app:create_app",
        factory=True,
        workers=settings.workers,
        log_config=log_config(settings.log_level),
        access_log=False,
        proxy_headers=False,
        server_header=False,
        http="api.short_cut:ShortCutProtocol",
        ws="none",
        timeout_keep_alive=settings.keep_alive_seconds,
        timeout_graceful_shutdown=settings.drain_seconds,
        timeout_worker_healthcheck=60,
    )
    # uvicorn raises the signal again once it has drained; that must unwind the stack below.
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: sys.exit(0))
    with ExitStack() as stack:
        address = _address(settings)
        scratch = stack.enter_context(scratch_folder())
        if not settings.redis_url:
            try:
                os.environ[variable_of("redis_url")] = stack.enter_context(embedded_server(settings.data_dir))
            except EmbeddedError as error:
                raise Invalid(str(error)) from None
        listener = stack.enter_context(_listen(*address, _ORPHANS_SECONDS if settings.workers > 1 else 0))
        # Children must not import a stranger's `api` package from the current folder.
        os.environ["PYTHONSAFEPATH"] = "1"
        if settings.workers > 1:
            os.environ[SHARED_FOLDER_VARIABLE] = str(scratch)
        host, port = listener.getsockname()[:2]
        url = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
        log.info(f"serving at {url}", extra={"url": url, "workers": settings.workers})
        if settings.workers > 1:
            _Workers(config, [listener]).run()
        else:
            uvicorn.Server(config).run([listener])


class _Workers(Multiprocess):
    def run(self) -> None:
        super().run()
        if any(worker.exitcode == STARTUP_FAILURE for worker in self.processes):
            raise Unavailable("a worker could not start; the log has the cause")

    def keep_subprocess_alive(self) -> None:
        # With the worker's end open here too, a health check would wait out its timeout on a dead worker.
        for worker in self.processes:
            worker.child_conn.close()
        super().keep_subprocess_alive()

    def terminate_all(self) -> None:
        # Or new connections would queue, unanswered, for as long as the workers drain.
        for listener in self.sockets:
            listener.close()
        super().terminate_all()


def _address(settings: Settings) -> tuple[socket.AddressFamily, str, int]:
    try:
        found = socket.getaddrinfo(settings.host, settings.port, type=socket.SOCK_STREAM)
    except OSError as error:
        raise Invalid(f"--host: {error.strerror}") from None
    family, _, _, _, (host, *_) = min(found)  # IPv4 first
    if not (settings.has_keys or settings.allow_no_keys or ipaddress.ip_address(host).is_loopback):
        raise Invalid(
            f"--host {settings.host} would let anyone who can reach it spend the budgets; "
            "set ALLOTMENT_ADMIN_KEYS or --keys-file, "
            "or pass --allow-no-keys if something else guards the port"
        )
    return family, str(host), settings.port


def _listen(family: socket.AddressFamily, host: str, port: int, patience_seconds: float) -> socket.socket:
    deadline = time.monotonic() + patience_seconds
    both_stacks = host == "::" and socket.has_dualstack_ipv6()
    while True:
        try:
            listener = socket.create_server(
                (host, port), family=family, backlog=2048, dualstack_ipv6=both_stacks
            )
            break
        except OSError as error:
            if error.errno != errno.EADDRINUSE or time.monotonic() >= deadline:
                reason = os.strerror(error.errno or 0)
                raise Invalid(f"cannot listen on {host} port {port}: {reason}; pass another --port") from None
        time.sleep(_POLL_SECONDS)
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # accepted sockets inherit it
    return listener
