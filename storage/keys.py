"""The one place that knows the key names. An allocator's keys share a hash tag, and so a cluster slot."""

from functools import lru_cache
from typing import NamedTuple

META_PATTERN = "allotment:{*}:meta"


class Keys(NamedTuple):
    """In the order of KEYS, on which `lua/_allocator.lua` relies.

    The spans of a period or a calendar take turns at two sides, and so do two generations of records.
    """

    meta: bytes
    policy: bytes
    staging: bytes
    jobs: bytes
    survey: bytes
    limits_0: bytes
    limits_1: bytes
    used_0: bytes
    used_1: bytes
    records_0_0: bytes
    records_0_1: bytes
    records_1_0: bytes
    records_1_1: bytes
    lasting: bytes
    agenda: bytes
    spent_0: bytes
    spent_1: bytes
    spent_never: bytes
    spent_minute: bytes
    spent_hour: bytes
    spent_day: bytes
    spent_week: bytes
    spent_month: bytes
    spent_minute_1: bytes
    spent_hour_1: bytes
    spent_day_1: bytes
    spent_week_1: bytes
    spent_month_1: bytes
    usage: bytes
    kept: bytes
    refit: bytes
    refit_staging: bytes
    journal: bytes


@lru_cache(maxsize=4096)
def keys_of(name: str) -> Keys:
    return Keys(*(f"allotment:{{{name}}}:{part.replace('_', ':')}".encode() for part in Keys._fields))


def name_of(key: bytes) -> str:
    return key[key.index(b"{") + 1 : key.rindex(b"}")].decode(errors="replace")
