"""The keys that a worker knows: those of its settings, and those of a file that may change at any time."""

import asyncio
import fnmatch
import logging
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from api.formats.keys_file import Role, content_of, hash_of, keys_in
from api.process.scratch_folder import SHARED_FOLDER_VARIABLE
from api.process.settings import Settings
from service.core.errors import AllotmentError
from storage.folders import mend_folder

log = logging.getLogger("allotment.keys")


class Key:
    def __init__(
        self, role: Role, name: str = "", allocators: Sequence[str] = ("*",), hash: str = ""
    ) -> None:
        self.role, self.name, self._allocators, self.hash = role, name, allocators, hash
        self.has_every_allocator = "*" in allocators
        self._pattern: re.Pattern[str] | None = None  # compiled when needed, as a file may hold thousands

    def may_touch(self, allocator: str) -> bool:
        if self.has_every_allocator:
            return True
        self._pattern = self._pattern or re.compile("|".join(map(fnmatch.translate, self._allocators)))
        return bool(self._pattern.match(allocator))


class Keyring:
    def __init__(self, settings: Settings) -> None:
        roles: dict[Role, tuple[str, ...]] = {"decide": settings.decide_keys, "admin": settings.admin_keys}
        self._unnamed = {hash_of(key.encode()): Key(role) for role, keys in roles.items() for key in keys}
        self._by_hash = self._unnamed
        self.file = settings.keys_file
        self._shared_folder = os.environ.get(SHARED_FOLDER_VARIABLE) if settings.workers > 1 else None
        self.fault: str | None = None  # why the file's present content is not in force
        self._content: bytes | None = None  # that is in force
        self._stamp: tuple[int, ...] = ()
        self._has_looked = False
        self.read_again()

    def find(self, key: bytes) -> Key | None:
        """How long this takes can tell only of a hash, which gives no key away."""
        return self._current(hash_of(key))

    def is_current(self, named: Key) -> bool:
        return self._current(named.hash) is named

    def read_again(self) -> None:
        if not self.file:
            return
        try:
            content = content_of(self.file)
            if content != self._content or self.fault:
                self._adopt(content, self.file)
                self.fault = None
                log.info("read the keys file", extra={"path": str(self.file)})
                self._share(content)
        except AllotmentError as error:
            if error.detail != self.fault:
                log.error(f"the last good keys stay in force, since the keys file is broken: {error.detail}")
            self.fault = error.detail
            self._adopt_shared()

    def _current(self, hash: str) -> Key | None:
        if self.file and not self._has_looked:
            self._look(self.file)
        return self._by_hash.get(hash)

    def _look(self, file: Path) -> None:
        """Once in a turn of the event loop, which is after each of that turn's calls was sent."""
        self._has_looked = True
        asyncio.get_running_loop().call_soon(setattr, self, "_has_looked", False)
        stamp: tuple[int, ...] = ()
        with suppress(OSError):
            found = os.stat(file)
            stamp = (found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns)
        if stamp != self._stamp:
            self._stamp = stamp
            self.read_again()

    def _adopt(self, content: bytes, path: Path) -> None:
        named = {
            key.sha256: Key(key.role, key.name, key.allocators, key.sha256) for key in keys_in(content, path)
        }
        self._by_hash, self._content = named | self._unnamed, content

    def _share(self, content: bytes) -> None:
        with suppress(OSError):
            if path := self._last_good():
                path.unlink(
                    missing_ok=True
                )  # or on a full disk, an older copy could bring back a revoked key
                path.write_bytes(content)

    def _adopt_shared(self) -> None:
        """Another worker may have seen a later good file, and a new worker has seen none."""
        with suppress(OSError, AllotmentError):
            if (path := self._last_good()) and (content := content_of(path)) != self._content:
                self._adopt(content, path)

    def _last_good(self) -> Path | None:
        if not self._shared_folder:
            return None
        mend_folder(self._shared_folder)
        return Path(self._shared_folder, "last-good-keys.json")
