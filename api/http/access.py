"""Who may make a call: bearer keys where there are any, and otherwise only programs, not web pages."""

import ipaddress
import re
from collections.abc import Mapping
from functools import lru_cache

from api.http.keyring import Key, Keyring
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
# Of all that is not under one allocator, only these can show a key just its own.
_FILTERED = ("/v1/allocators", "/metrics")
_ALLOCATORS = "/v1/allocators/"
# A page cannot add these for another origin without asking first, and is never told yes.
_OF_PROXIES = frozenset((b"allotment-key", b"x-forwarded-for"))
_ANYONE = Key("admin")


class Access:
    def __init__(self, settings: Settings, keyring: Keyring) -> None:
        self._has_keys, self._keyring = settings.has_keys, keyring
        self._hosts = frozenset(host.lower() for host in (*settings.allowed_hosts, settings.host))

    def check(self, method: str, path: str, headers: Headers) -> Key:
        """The caller's key, if it may make this call."""
        if path in _HEALTH:
            return _ANYONE
        if not self._has_keys:
            self._check_host(headers)
            _check_origin(headers, method != "GET")
        elif not (method == "GET" and _PAGES.fullmatch(path)):
            return self._permitted_key(method, path, headers)
        return _ANYONE

    def check_proxy(self, allocator: str, headers: Headers) -> Key:
        """The same for /admit, where `Authorization` and what a browser adds are the end user's."""
        if not self._has_keys:
            self._check_host(headers)
            if _OF_PROXIES.isdisjoint(headers):
                _check_origin(headers, changes_something=True)
            return _ANYONE
        if not (key := self._keyring.find(headers.get(b"allotment-key", b"").strip())):
            raise Unauthorized("send a valid key as `Allotment-Key: KEY`")
        if key.role == "read":
            raise Forbidden("this key may only read")
        if not key.may_touch(allocator):
            raise _for_others()
        return key

    def _permitted_key(self, method: str, path: str, headers: Headers) -> Key:
        scheme, _, sent = headers.get(b"authorization", b"").partition(b" ")
        if scheme.lower() != b"bearer" or not (key := self._keyring.find(sent.strip())):
            raise Unauthorized("send a valid key as `Authorization: Bearer KEY`")
        if key.role == "read" and method != "GET":
            raise Forbidden("this key may only read")
        if key.role == "decide" and not _FOR_DECIDE_KEYS.fullmatch(f"{method} {path}"):
            raise Forbidden(f"this call needs {'a read key or ' * (method == 'GET')}an admin key")
        if not (key.has_every_allocator or path in _FILTERED or _is_its_own(key, path)):
            raise _for_others()
        return key

    def _check_host(self, headers: Headers) -> None:
        host = headers.get(b"host", b"localhost")
        if not _is_own_host(host, self._hosts):
            detail = (
                f"Host: {quoted(host.decode('latin-1'))} is not this service's; list it in --allowed-hosts"
            )
            raise Forbidden(detail, "foreign_host")


def _check_origin(headers: Headers, changes_something: bool) -> None:
    origin, host = headers.get(b"origin"), headers.get(b"host", b"localhost")
    is_foreign = origin is not None and origin.partition(b"://")[2].lower() != host.lower()
    if is_foreign or (changes_something and headers.get(b"sec-fetch-site") in (b"cross-site", b"same-site")):
        raise Forbidden("a page from another origin may not call a service without keys", "foreign_origin")


def _for_others() -> Forbidden:
    return Forbidden("this key is for other allocators", "other_allocator")


def _is_its_own(key: Key, path: str) -> bool:
    return path.startswith(_ALLOCATORS) and key.may_touch(path.removeprefix(_ALLOCATORS).partition("/")[0])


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
