"""A loopback proxy in front of a test's Redis, which can lose or hold a reply after the command has run."""

import socket
import threading
import time
from contextlib import suppress

from tests.support.waiting import wait_for


class Proxy:
    def __init__(self, port, source="127.0.0.1"):
        self._source = (source, 0)
        self.port = port  # where new connections lead
        self.reply_delay_seconds = 0
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.url = f"redis://127.0.0.1:{self._listener.getsockname()[1]}"
        self._sockets, self._traps, self._lock = [], [], threading.Lock()
        self.sprung = 0

    def drop_reply_to(self, marker, then=lambda: None):
        """The next command with these bytes runs, `then` is called, and the connection is cut unanswered."""
        with self._lock:
            self._traps.append((marker, then))

    def wait_until_sprung(self, times=1):
        wait_for(lambda: self.sprung >= times)

    def _accept(self):
        with suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                try:
                    server = socket.create_connection(("127.0.0.1", self.port), source_address=self._source)
                except OSError:
                    client.close()
                    continue
                armed = []
                for end in (client, server):
                    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    self._sockets.append(end)
                for pump in (self._commands, self._replies):
                    threading.Thread(
                        target=self._pump, args=(pump, client, server, armed), daemon=True
                    ).start()

    def _pump(self, pump, client, server, armed):
        with suppress(OSError):
            pump(client, server, armed)
        _cut(client)
        _cut(server)

    def _commands(self, client, server, armed):
        while data := client.recv(1 << 20):
            with self._lock:
                if self._traps and not armed and self._traps[0][0] in data:
                    armed.append(self._traps.pop(0))
            server.sendall(data)

    def _replies(self, client, server, armed):
        while data := server.recv(1 << 20):
            # An error means that the command has not run yet: its script is about to be sent in full.
            if armed and not data.startswith(b"-"):
                self.sprung += 1
                armed[0][1]()
                return
            if self.reply_delay_seconds:
                time.sleep(self.reply_delay_seconds)
            client.sendall(data)

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *error):
        for end in (self._listener, *self._sockets):
            _cut(end)


def _cut(end):
    with suppress(OSError):
        end.shutdown(socket.SHUT_RDWR)
    end.close()
