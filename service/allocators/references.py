"""How the ledger is told of the accounts that it keeps by name."""

import math
from collections.abc import Mapping

from service.core.accounts import Accounts, lapses_at
from service.core.amounts import Amount, to_billionths
from service.core.spec import Spec
from storage import layout


def references_of(accounts: Accounts) -> bytes:
    """For the named accounts among those that have been looked up."""
    spec = accounts.spec
    if not spec.named:
        return b""
    declared = len(spec.resources)
    return b"".join(
        [
            _reference(spec, name, number)
            for name, number in accounts.items()
            if number >= declared or number in spec.named
        ]
    )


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


def numbered(use: Mapping[str, Amount], accounts: Accounts) -> layout.Uses:
    """Raises KeyError for a resource that the spec lacks; `check_use` words that."""
    return {accounts[name]: to_billionths(amount) for name, amount in use.items()}


def _reference(spec: Spec, name: str, number: int) -> bytes:
    is_declared = number < len(spec.resources)
    family = spec.family_of(name) if not is_declared or name in spec.kin else None
    resource = number if family is None or is_declared else family
    lapse = math.inf if family is None else lapses_at(spec, name)
    return layout.pack_reference(number, resource, family, spec.resets[resource], name, lapse)
