"""HTTP by hand, for what a client library would not send."""

import json
import socket
from http.client import HTTPResponse


class Wire:
    def __init__(self, service):
        self.socket = socket.create_connection(("127.0.0.1", service.http.base_url.port), timeout=30)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._file = self.socket.makefile("rb")

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self._file.close()
        self.socket.close()

    def makefile(self, mode):
        """For `HTTPResponse`, which would close the file that the next reply is in."""
        return type(
            "Kept",
            (),
            {"__getattr__": lambda _, name: (lambda: None) if name == "close" else getattr(self._file, name)},
        )()

    def reply(self, method=None):
        reply = HTTPResponse(self, method=method)
        reply.begin()
        return reply.status, [each for each in reply.getheaders() if each[0] != "date"], reply.read()

    def refusal(self):
        """The status and code of a reply that ends the connection."""
        status, headers, body = self.reply()
        assert ("connection", "close") in headers
        assert self.is_closed()
        return status, json.loads(body)["code"]

    def is_closed(self):
        """Waits for that, or for another byte."""
        return self._file.peek(1) == b""


def packed(allocator, route, body, more=""):
    headers = f"Host: localhost\r\nContent-Length: {len(body)}\r\n{more}"
    return f"POST {allocator.path}/{route} HTTP/1.1\r\n{headers}\r\n{body}".encode()
