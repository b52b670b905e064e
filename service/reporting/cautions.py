"""What may keep a budget from resetting as its owner expects. Each warning names its cure."""

import time
from datetime import datetime

from service.core import calendar
from service.core.errors import quoted
from service.core.spec import Spec
from storage.balances import Balances

LAG_SECONDS = 3_600
_SKEW_SECONDS = 300


def of_members(spec: Spec) -> list[str]:
    apart = [
        (name, spec.names[index])
        for name, resource in (spec.resources.items() if spec.families else ())
        if resource.resets == "period" and (index := spec.family_of(name)) is not None
        if spec.resets[index] != "period"
    ]
    if not apart:
        return []
    (name, family), others = apart[0], f" So do {len(apart) - 1:,} more members." * (len(apart) > 1)
    return [
        f"{quoted(name)} resets with the period, while its family {quoted(family)} does not."
        f"{others} If that is not meant, create the allocator again, and"
        " state each member's `resets`."
    ]


def of_admission(spec: Spec) -> list[str]:
    if not spec.admission or spec.retention_seconds:
        return []
    return [
        "There is an admission but no retention_seconds, so each check stays in Redis's memory for as long as"
        " any decision does, which may be for ever. For heavy traffic, create the allocator with a retention."
    ]


def of_clock(spec: Spec, balances: Balances) -> list[str]:
    def shown(seconds: float) -> str:
        moment: datetime = calendar.as_datetime(seconds, spec.timezone)
        return moment.isoformat(timespec="seconds")

    if spec.clock == "requests":
        if balances.clock - balances.stated <= LAG_SECONDS:
            return []
        return [
            f"Requests lag the clock: the latest stated {shown(balances.stated)}, and the clock is ahead, at"
            f" {shown(balances.clock)}. Nothing resets until they catch up. If a wrong time moved the clock,"
            " PATCH `now` to the right one."
        ]
    if balances.spans_are_ahead:
        return [
            "Redis's clock was ahead and has gone back, so nothing resets until it catches up. If it is right"
            f' now, PATCH {{"now": "{shown(balances.now)}"}}; what has been used stays.'
        ]
    if (ahead := balances.now - time.time()) > _SKEW_SECONDS:
        return [
            f"Redis's clock is {ahead:,.0f} seconds ahead of this worker's, and it is Redis's that resets"
            " budgets and expires holds. Set whichever is wrong."
        ]
    return []
