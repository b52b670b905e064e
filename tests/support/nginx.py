"""A real nginx on loopback, in front of a test's service."""

import os
import shutil
import socket
import subprocess
from contextlib import contextmanager

import pytest

from tests.support.waiting import free_port, wait_for


@contextmanager
def nginx(folder, locations):
    """Yields its URL."""
    program = shutil.which("nginx", path=os.environ["PATH"] + ":/usr/sbin") or pytest.skip(
        "there is no nginx"
    )
    port = free_port()
    temporary = (
        f"{kind}_temp_path {folder}/{kind};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    (folder / "nginx.conf").write_text(
        f"{'user root;' if os.geteuid() == 0 else ''} daemon off; pid {folder}/pid; events {{}}"
        f" http {{ access_log off; {' '.join(temporary)}"
        f" server {{ listen 127.0.0.1:{port};\n{locations}\n}} }}"
    )

    def is_listening():
        assert process.poll() is None, (folder / "error.log").read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    process = subprocess.Popen([program, "-e", folder / "error.log", "-c", folder / "nginx.conf"])
    try:
        wait_for(is_listening)
        yield f"http://127.0.0.1:{port}"
    finally:
        process.terminate()
        process.wait()
