"""The Lua files, each behind the shared parts that it needs."""

import re
from functools import cache
from hashlib import sha1
from importlib.resources import files

_FOLDER = files("storage") / "lua"


class Script:
    def __init__(
        self,
        name: str,
        *,
        uses_ledger: bool = False,
        uses_learning: bool = False,
        must_last: bool = False,
        reads_only: bool = False,
    ) -> None:
        """A script that `must_last` is acknowledged only once the required replicas have its writes.

        One that `reads_only` answers even while Redis takes no writes.
        """
        parts = [
            "_allocator",
            *["_ledger"] * (uses_ledger or uses_learning),
            *["_learning"] * uses_learning,
            name,
        ]
        flags = b"local READS_ONLY = %s" % (b"true" if reads_only else b"false")
        self.source = b"\n".join([flags, *((_FOLDER / f"{part}.lua").read_bytes() for part in parts)])
        self.sha = sha1(self.source, usedforsecurity=False).hexdigest().encode()
        self.must_last = must_last


@cache
def commands_of_scripts() -> frozenset[str]:
    sources = "".join(file.read_text(encoding="utf-8") for file in _FOLDER.iterdir())
    return frozenset(re.findall(r"redis\.call\('(\w+)'", sources))
