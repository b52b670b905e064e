"""The Lua files, each behind the shared parts that it needs."""

import re
from functools import cache
from hashlib import sha1
from importlib.resources import files

_FOLDER = files("storage") / "lua"


_FOR_ALL = ("_calendar", "_allocator", "_time")
_FOR_THE_LEDGER = ("_accounts", "_records", "_learning", "_ledger")


class Script:
    def __init__(
        self, name: str, *, uses_ledger: bool = False, must_last: bool = False, reads_only: bool = False
    ) -> None:
        """A script that `must_last` is acknowledged only once the required replicas have its writes.

        One that `reads_only` answers even while Redis takes no writes.
        """
        parts = [*_FOR_ALL, *(_FOR_THE_LEDGER if uses_ledger else ()), name]
        *shared, own = ((_FOLDER / f"{part}.lua").read_bytes() for part in parts)
        flags = b"local READS_ONLY = %s" % (b"true" if reads_only else b"false")
        # The script is a function of its own, since Lua allows one no more than 200 local names.
        self.source = b"\n".join([flags, *shared, b"return (function()", own, b"end)()"])
        self.sha = sha1(self.source, usedforsecurity=False).hexdigest().encode()
        self.must_last = must_last


@cache
def commands_of_scripts() -> frozenset[str]:
    sources = "".join(file.read_text(encoding="utf-8") for file in _FOLDER.iterdir())
    return frozenset(re.findall(r"(?:redis\.call|call_in_parts)\('(\w+)'", sources))
