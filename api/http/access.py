"""Who may make a call: bearer keys where there are any, and otherwise only programs, not web pages."""

import hmac
import ipaddress
import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from hashlib import sha256

from api.http.problems import Forbidden, Unauthorized
from api.process.settings import Settings
from service.core.errors import quoted

Headers = Mapping[bytes, bytes]

_HEALTH = ("/healthz", "/readyz")
# These hold no data, and a browser cannot add a key when it navigates.
_PAGES = re.compile(r"/|/docs|/openapi\.json|/(page|docs-assets)/.*")
_FOR_DECIDE_KEYS = re.compile(
    r"POST /v1/allocators/[^/]+/(decide(/batch|/stream)?|quotes|purchases|(settle|release)(/batch)?)"
    r"|GET /v1/allocators/[^/]+/decisions/.*",
    re.DOTALL,
)


class Access:
    def __init__(self, settings: Settings) -> None:
        self._has_keys = settings.has_keys
        self._admin = [sha256(key.encode()).digest() for key in settings.admin_keys]
        self._decide = [sha256(key.encode()).digest() for key in settings.decide_keys]
        self._hosts = frozenset(host.lower() for host in (*settings.allowed_hosts, settings.host))

    def check(self, method: str, path: str, headers: Headers) -> None:
        if path in _HEALTH:
            return
        if not self._has_keys:
            self._check_not_a_foreign_page(method, headers)
        elif not (method == "GET" and _PAGES.fullmatch(path)):
            self._check_key(method, path, headers)

    def _check_key(self, method: str, path: str, headers: Headers) -> None:
        scheme, _, key = headers.get(b"authorization", b"").partition(b" ")
        digest = sha256(key.strip()).digest()
        is_admin, is_decider = _is_among(digest, self._admin), _is_among(digest, self._decide)
        if scheme.lower() != b"bearer" or not (is_admin or is_decider):
            raise Unauthorized("send a valid key as `Authorization: Bearer KEY`")
        if not is_admin and not _FOR_DECIDE_KEYS.fullmatch(f"{method} {path}"):
            raise Forbidden("this call needs an admin key")

    def _check_not_a_foreign_page(self, method: str, headers: Headers) -> None:
        host = headers.get(b"host", b"localhost")
        if not _is_own_host(host, self._hosts):
            detail = (
                f"Host: {quoted(host.decode('latin-1'))} is not this service's; list it in --allowed-hosts"
            )
            raise Forbidden(detail, "foreign_host")
        origin = headers.get(b"origin")
        is_foreign = origin is not None and origin.partition(b"://")[2].lower() != host.lower()
        if is_foreign or (
            method != "GET" and headers.get(b"sec-fetch-site") in (b"cross-site", b"same-site")
        ):
            raise Forbidden(
                "a page from another origin may not call a service without keys", "foreign_origin"
            )


def _is_among(digest: bytes, digests: Sequence[bytes]) -> bool:
    """Compares with every one, in constant time. Digests hide the keys' lengths."""
    return sum(hmac.compare_digest(digest, known) for known in digests) > 0


@lru_cache(maxsize=256)
def _is_own_host(header: bytes, allowed: frozenset[str]) -> bool:
    """A DNS rebinding attack needs a name of its own, so a bare address is safe."""
    host = re.sub(r":\d*\Z", "", header.decode("latin-1").lower())
    if host == "localhost" or host in allowed:
        return True
    try:
        ipaddress.ip_address(host.strip("[]"))
    except ValueError:
        return False
    return True
