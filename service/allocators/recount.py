"""Repair the balances that format 2 left negative, from the charges that still stand.

The ledger refuses every step that touches such an account, so its charges cannot change meanwhile.
"""

import math
from collections import Counter

from service.core.accounts import lapses_at
from service.core.spec import Spec
from storage import balances, layout
from storage.connection import Connection
from storage.ledger import Revision


async def recount(redis: Connection, revision: Revision, spec: Spec) -> None:
    charged: Counter[layout.Account] = Counter()
    for charge in await balances.charges_on_negative_accounts(redis, revision):
        charged.update(charge)
    for resets in {each.every for each in spec.calendars if not each.is_own} - {"period"}:
        stored = await balances.all_named(redis, revision, resets)
        lines, totals, miscounted = [], Counter[int | None](), set()
        for name, used in stored.items():
            if isinstance(name, int):  # a family's total
                miscounted |= {name} if used < 0 else set()
                continue
            family = _family_counting(name, resets, spec)
            totals[family] += charged[name] if used < 0 else used
            if used < 0:
                span = math.inf if family is None else lapses_at(spec, name)
                lines.append(
                    layout.pack_line(
                        charged[name], spec.index.get(name, family or 0), span, resets, family, name
                    )
                )
                miscounted |= set() if family is None else {family}
        lines += [
            layout.pack_line(totals[family], family, math.inf, resets, None, "") for family in miscounted
        ]
        await balances.repair(redis, revision, lines)


def _family_counting(name: str, resets: str, spec: Spec) -> int | None:
    is_apart = name in spec.index and not spec.is_kin(name) and spec.resources[name].resets == resets
    return None if is_apart else spec.family_of(name)
