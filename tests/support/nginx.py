"""A real nginx, or another proxy, on loopback in front of a test's service."""

import os
import shutil
import socket
import subprocess
from contextlib import contextmanager

import pytest

from tests.support.waiting import free_port, wait_for


@contextmanager
def listening(command, folder, port, **variables):
    """Yields the process. Whatever it stores goes into the folder."""
    log, environment = folder / "proxy.log", {"PATH": os.environ["PATH"], "HOME": str(folder), **variables}

    def is_listening():
        assert process.poll() is None, log.read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with log.open("wb") as file:
        process = subprocess.Popen(command, cwd=folder, env=environment, stdout=file, stderr=file)
    try:
        wait_for(is_listening)
        yield process
    finally:
        process.terminate()
        process.wait()


def nginx_command(folder, servers):
    program = shutil.which("nginx", path=os.environ["PATH"] + ":/usr/sbin") or pytest.skip(
        "there is no nginx"
    )
    temporary = (
        f"{kind}_temp_path {folder}/{kind};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    (folder / "whole.conf").write_text(
        f"{'user root;' if os.geteuid() == 0 else ''} daemon off; pid {folder}/pid; events {{}}"
        f" http {{ access_log off; {' '.join(temporary)}\n{servers}\n}}"
    )
    return [program, "-e", "stderr", "-c", folder / "whole.conf"]


@contextmanager
def nginx(folder, locations):
    """Yields its URL."""
    port = free_port()
    with listening(
        nginx_command(folder, f"server {{ listen 127.0.0.1:{port};\n{locations}\n}}"), folder, port
    ):
        yield f"http://127.0.0.1:{port}"
