"""A service on this machine is called directly, since a proxy's loopback is not ours."""

import ipaddress
import socket
from contextlib import suppress
from typing import Any

import httpx


def direct_if_local(url: str, httpx_options: dict[str, Any]) -> dict[str, Any]:
    """The options with which httpx ignores the environment's proxies. An explicit `proxy` still holds."""
    if not (httpx_options.get("trust_env", True) and _is_this_machine(httpx.URL(url).host)):
        return httpx_options
    # Without `trust_env`, httpx would also ignore SSL_CERT_FILE and SSL_CERT_DIR.
    verify = httpx_options.get("verify", True)
    verify = httpx.create_ssl_context() if verify is True else verify
    return httpx_options | {"trust_env": False, "verify": verify}


def _is_this_machine(host: str) -> bool:
    if host.removesuffix(".").rpartition(".")[2] == "localhost":
        return True
    with suppress(OSError, ValueError):
        host = socket.inet_ntoa(socket.inet_aton(host))  # short forms, such as 127.1
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return False
    address = getattr(address, "ipv4_mapped", None) or address
    return address.is_loopback or address.is_unspecified  # `serve --host 0.0.0.0` logs that address
