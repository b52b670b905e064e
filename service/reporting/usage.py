"""What was used in each local hour, day or month."""

import re
from collections import Counter
from typing import Any, Literal

from service.allocators.catalogue import Allocator, Catalogue
from service.core import calendar
from service.core.amounts import from_billionths
from service.core.errors import Invalid, quoted
from service.core.spec import Spec
from service.core.threads import MANY_RESOURCES, in_thread_if
from storage import history

Every = Literal["hour", "day", "month"]

_SECONDS = re.compile(r"[0-9]{9,11}(\.[0-9]+)?")  # no shorter, so that a year or 20300131 is not taken for it
_UNESCAPED_OFFSET = re.compile(r"(T[0-9:.]+) (?=[0-9:]+\Z)")  # a query reads + as a space


async def read_usage(
    catalogue: Catalogue, name: str, every: Every, since: str | None, until: str | None
) -> dict[str, Any]:
    """Every span that overlaps the time from `since` up to `until`, whole."""

    async def read(allocator: Allocator) -> dict[str, Any]:
        spec, zone = allocator.spec, allocator.spec.timezone
        start, end = _time("from", since, zone), _time("until", until, zone)
        if start is not None and end is not None and end < start:
            raise Invalid("until: is before `from`")
        first = None if start is None else calendar.span_at(every, start, zone)
        last = None if end is None else calendar.span_at(every, end - 0.001, zone)
        spans = await history.usage(catalogue.redis, allocator.revision, every, first, last)
        is_long = len(spans) * len(spec.resources) > MANY_RESOURCES
        return {"usage": await in_thread_if(is_long, lambda: _described(spans, every, spec))}

    return await catalogue.retrying(name, read)


def _time(place: str, text: str | None, zone: str) -> float | None:
    if not text:
        return None
    try:
        is_number = _SECONDS.fullmatch(text)
        time = float(text) if is_number else calendar.seconds_of(_UNESCAPED_OFFSET.sub(r"\1+", text), zone)
    except (ValueError, OverflowError):
        advice = "write it as 2030-01-31 or 2030-01-31T09:00"
        raise Invalid(f"{place}: {quoted(text)} is not a day or a time; {advice}") from None
    return min(max(time, calendar.EARLIEST_TIME), calendar.LATEST_TIME)


def _described(spans: list[history.Used], every: Every, spec: Spec) -> list[dict[str, Any]]:
    shown_as = [_names_of(name, spec) for name in spec.names]
    described = []
    for span in spans:
        use = Counter[str]()
        for index, amount in span.by_resource.items():
            for name in shown_as[index]:
                use[name] += amount
        start = calendar.start_of(every, span.number, spec.timezone)
        described.append(
            {
                "start": calendar.as_datetime(start, spec.timezone),
                "reasons": {reason.name.lower(): count for reason, count in span.reasons.items()},
                "value": from_billionths(span.value),
                "use": {name: from_billionths(amount) for name, amount in use.items()},
            }
        )
    return described


def _names_of(resource: str, spec: Spec) -> list[str]:
    """A declared member counts in its family's total too."""
    family = spec.family_of(resource)
    own = [] if spec.resources[resource].is_ordinary else [resource]
    return own if family is None else [*own, spec.names[family]]
