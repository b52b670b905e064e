"""Pages of a family's members. Each one that stays throughout is on some page."""

import re
from typing import NamedTuple

from service.allocators.catalogue import Allocator
from service.allocators.references import spanning_of
from service.core.errors import Invalid, NotFound, quoted
from service.core.spec import FAMILY_MARK
from storage import balances, layout
from storage.balances import Scan
from storage.connection import Connection

# A page gives up looking for more members after this many steps of a scan.
MOST_STEPS = 200
_WIDEST_STEP = 1_000
_AFTER = re.compile(r"(j?)([0-9]{1,20})(?:-([0-9]{1,20}))?:(.*)", re.DOTALL)


class Place(NamedTuple):
    """A place in the scan. If a page has ended within the next step: where that ends, and its last name."""

    scan: Scan
    step_end: int = 0
    last_name: str = ""

    def __str__(self) -> str:
        return f"{'j' * self.scan.in_joined}{self.scan.cursor}-{self.step_end}:{self.last_name}"


def place_of(after: str) -> Place:
    if not (match := _AFTER.fullmatch(after or "0:")) or int(match[2]) >= 2**64:
        raise Invalid("after: is not the `next` of a page; pass that as it came")
    return Place(Scan(int(match[2]), bool(match[1])), int(match[3] or 0), match[4])


async def page_of(
    redis: Connection, allocator: Allocator, family: str, place: Place, limit: int
) -> tuple[list[str], Place | None]:
    """Redis promises only that whole steps miss nobody. So a step that does not fit is made narrower."""
    spec = allocator.spec
    prefix = family.removesuffix(FAMILY_MARK).removesuffix(":") + ":"
    if (index := spec.families.get(prefix)) is None:
        known = ", ".join(quoted(each[:-1]) for each in list(spec.families)[:10]) or "none"
        raise NotFound(
            f"family: there is no {quoted(family)}; this allocator has {known}", "unknown_resource"
        )

    kind = spanning_of(spec.calendars[index]).kind
    names: dict[str, None] = {}
    width = 1 if place.last_name else _WIDEST_STEP
    for _ in range(MOST_STEPS):
        following, fields = await balances.scan(redis, allocator.revision, kind, prefix, place.scan, width)
        step_end = following.cursor if following else 0
        given = place.last_name if step_end == place.step_end else ""
        named = {field.partition(layout.MARK)[0].decode() for field in fields}
        found = sorted(name for name in named if name > given and spec.family_of(name) == index)
        room = limit - len(names)
        if len(found) > room and width > 1:
            width = max(width * room // len(found) // 2, 1)
            continue
        names.update(dict.fromkeys(found[:room]))
        if len(found) > room:
            return list(names), Place(place.scan, step_end, found[room - 1] if room else given)
        if following is None:
            return list(names), None
        place, width = Place(following), min(2 * width, _WIDEST_STEP)
    return list(names), place
