"""The Lua files, each behind the shared parts that it needs, and with the names that Python gives it."""

import inspect
import re
from collections.abc import Awaitable, Callable, Mapping, Sequence
from functools import cache
from hashlib import sha1
from importlib.resources import files
from typing import Any, TypeVar, cast, get_args, get_origin

from storage import layout
from storage.keys import Keys

Step = TypeVar("Step", bound=Callable[..., Any])

_FOLDER = files("storage") / "lua"
_FOR_ALL = ("_allocator", "_calendar", "_store", "_older_clock", "_spans")
_FOR_THE_LEDGER = (
    "_slices",
    "_accounts",
    "_numbered",
    "_named",
    "_charges",
    "_older_records",
    "_decisions",
    "_credits",
    "_pages",
    "_usage",
    "_journal",
    "_detail",
    "_traffic",
    "_learning",
    "_ledger",
)
_CONSTANTS = {f"Keys.{name}": f"KEYS[{place}]" for place, name in enumerate(Keys._fields, 1)} | {
    f"{kind.__name__}.{member.name}": f"({member.value})" for kind in layout.ENUMERATIONS for member in kind
}
_CONSTANT = re.compile(rf"\b(?:{'|'.join({name.partition('.')[0] for name in _CONSTANTS})})\.\w+")


class Script:
    def __init__(
        self,
        name: str,
        arguments: Mapping[str, Any] = {},
        *,
        uses_ledger: bool = False,
        must_last: bool = False,
        reads_only: bool = False,
    ) -> None:
        """A script that `must_last` is acknowledged only once the required replicas have its writes.

        One that `reads_only` answers even while Redis takes no writes.
        """
        parts = [*_FOR_ALL, *(_FOR_THE_LEDGER if uses_ledger else ()), name]
        *shared, own = ((_FOLDER / f"{part}.lua").read_text(encoding="utf-8") for part in parts)
        fields = [
            f"{field} = {_as_lua(kind, place)}" for place, (field, kind) in enumerate(arguments.items(), 1)
        ]
        head = f"local READS_ONLY, args = {str(reads_only).lower()}, {{{', '.join(fields)}}}"
        # The script is a function of its own, since Lua allows one no more than 200 local names.
        source = "\n".join([head, *shared, "return (function()", own, "end)()"])
        self.source = _CONSTANT.sub(lambda constant: _CONSTANTS[constant[0]], source).encode()
        self.sha = sha1(self.source, usedforsecurity=False).hexdigest().encode()
        self.must_last = must_last


def script(**traits: bool) -> Callable[[Step], Step]:
    """Makes a declaration run the Lua file of its name. Its keyword-only parameters are that file's `args`.

    Before them it takes the connection, the allocator's name and, if it likes, a bound on resending.
    """

    def declare(declaration: Step) -> Step:
        parameters = inspect.signature(declaration).parameters.values()
        arguments = {each.name: each.annotation for each in parameters if each.kind is each.KEYWORD_ONLY}
        compiled = Script(declaration.__name__, arguments, **traits)
        rest = next((field for field, kind in arguments.items() if get_origin(kind) is Sequence), None)
        packers = [(field, _packer(kind)) for field, kind in arguments.items() if field != rest]

        def run(redis: Any, name: str, resend_within_seconds: float | None = None, /, **given: Any) -> Any:
            packed = [pack(given[field]) if pack else given[field] for field, pack in packers]
            return redis.script(
                compiled,
                name,
                *packed,
                *given.get(rest or "", ()),
                resend_within_seconds=resend_within_seconds,
            )

        return cast(Step, run)

    return declare


async def past_backlog(send: Callable[[bytes], Awaitable[Any]]) -> Any:
    """A step that replies with bytes has got through some expired holds, and gets those bytes back."""
    resume = b""
    while isinstance(reply := await send(resume), bytes):
        resume = reply
    return reply


def _as_lua(kind: Any, place: int) -> str:
    if get_origin(kind) is Sequence:  # only the last may be one
        return f"{{unpack(ARGV, {place})}}"
    if kind is bool:
        return f"ARGV[{place}] == '1'"
    if kind == str | None:
        return f"ARGV[{place}] ~= '' and ARGV[{place}]:sub(2)"
    is_number = set(get_args(kind) or [kind]) <= {int, float, type(None)}
    return f"tonumber(ARGV[{place}])" if is_number else f"ARGV[{place}]"


def _packer(kind: Any) -> Callable[[Any], Any] | None:
    if kind is bool:
        return int
    if kind == str | None:  # a text may be empty, so one that is there gets a mark in front
        return lambda text: "" if text is None else "=" + text
    return (lambda number: "" if number is None else number) if type(None) in get_args(kind) else None


@cache
def commands_of_scripts() -> frozenset[str]:
    sources = "".join(file.read_text(encoding="utf-8") for file in _FOLDER.iterdir())
    return frozenset(re.findall(r"(?:redis\.call|call_in_parts)\('(\w+)'", sources))
