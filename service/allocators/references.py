"""How the ledger is told of the accounts that it keeps by name."""

import math
from collections.abc import Mapping
from itertools import count

from service.core.accounts import Accounts, lapses_at
from service.core.amounts import Amount, to_billionths
from service.core.spec import Spec
from storage import layout


def references_of(accounts: Accounts) -> bytes:
    """For the named accounts among those that have been looked up."""
    spec = accounts.spec
    if not spec.named:
        return b""
    declared = [_declared(spec, name, number) for name, number in accounts.items() if number in spec.named]
    members = [
        layout.pack_reference(number, family, family, spec.resets[family], name, lapses_at(spec, name))
        for number, name, family in zip(count(len(spec.resources)), accounts.members, accounts.families)
    ]
    return b"".join(declared + members)


def every_reference(accounts: Accounts) -> bytes:
    """For those too, and for all that are declared. A family's own account sums its members."""
    spec = accounts.spec
    for name in spec.usable if spec.named else ():
        accounts[name]
    return references_of(accounts) + b"".join(
        family_reference(spec, index) for index in spec.families.values()
    )


def family_reference(spec: Spec, index: int) -> bytes:
    return layout.pack_reference(index, index, None, spec.resets[index], "")


def numbered(use: Mapping[str, Amount], accounts: Accounts) -> dict[int, int]:
    """Raises KeyError for a resource that the spec lacks; `check_use` words that."""
    return {accounts[name]: to_billionths(amount) for name, amount in use.items()}


def _declared(spec: Spec, name: str, index: int) -> bytes:
    family = spec.family_of(name) if spec.is_kin(name) else None
    lapse = math.inf if family is None else lapses_at(spec, name)
    return layout.pack_reference(index, index, family, spec.resets[index], name, lapse)
