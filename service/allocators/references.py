"""How the ledger is told of the accounts that it keeps by name."""

import math
from collections.abc import Mapping
from functools import lru_cache
from itertools import count

from xxhash import xxh32_digest

from service.core.accounts import Accounts, lapses_at
from service.core.amounts import Amount, to_billionths
from service.core.calendar import Calendar
from service.core.spec import Spec
from storage import layout
from storage.layout import Spanning


@lru_cache(maxsize=4096)
def spanning_of(calendar: Calendar) -> Spanning:
    """A calendar that the ledger shares among resources, or else spans that each account keeps for itself."""
    every, rolling_seconds, start, restart = calendar
    if not (calendar.is_own or restart):
        return Spanning(layout.KINDS[every])
    # Accounts of one name are apart if their calendars differ, so a moved start begins a fresh one.
    mark = layout.MARK + xxh32_digest(f"{every} {rolling_seconds} {start} {restart}".encode())
    if rolling_seconds:
        return Spanning(layout.Resets.ROLLING.value, rolling_seconds, mark)
    if calendar.is_own:
        return Spanning(layout.Resets.FROM_START + layout.KINDS[every], start or 0.0, mark)
    return Spanning(layout.KINDS[every], mark=mark)


def references_of(accounts: Accounts) -> bytes:
    """For the named accounts among those that have been looked up."""
    return b"".join(_references(accounts)) if accounts.spec.named else b""


def _references(accounts: Accounts) -> list[bytes]:
    spec = accounts.spec
    declared = [
        declared_reference(spec, name, number) for name, number in accounts.items() if number in spec.named
    ]
    spanning = {family: spanning_of(spec.calendars[family]) for family in set(accounts.families)}
    members = [
        layout.pack_reference(number, family, family, spanning[family], name, lapses_at(spec, name))
        for number, name, family in zip(count(len(spec.resources)), accounts.members, accounts.families)
    ]
    return declared + members


def every_reference(accounts: Accounts) -> list[bytes]:
    """For those too, and for all that are declared. A family's own account sums its members."""
    spec = accounts.spec
    for name in spec.usable if spec.named else ():
        accounts[name]
    return _references(accounts) + [family_reference(spec, index) for index in spec.families.values()]


def family_reference(spec: Spec, index: int) -> bytes:
    return layout.pack_reference(index, index, None, spanning_of(spec.calendars[index]), "")


def declared_reference(spec: Spec, name: str, number: int) -> bytes:
    index, family = spec.index[name], spec.family_of(name) if spec.is_kin(name) else None
    lapse = math.inf if family is None else lapses_at(spec, name)
    return layout.pack_reference(number, index, family, spanning_of(spec.calendars[index]), name, lapse)


def numbered(use: Mapping[str, Amount], accounts: Accounts) -> dict[int, int]:
    """Raises KeyError for a resource that the spec lacks; `check_use` words that."""
    return {accounts[name]: to_billionths(amount) for name, amount in use.items()}
