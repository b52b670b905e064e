"""A time zone's rules, from the newest source: the tzdata package, the system, or another worker."""

import zoneinfo
from bisect import bisect_right
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cache, cached_property
from importlib.resources import files
from pathlib import Path

import numpy as np
import tzdata

from service.core.arrays import Floats

# A zone's offsets are known up to this time, in the year 2200. The last one holds from then on.
_LAST_CHANGE = 7_260_000_000
# zoneinfo does not list its changes, so they are searched for. None has been undone within five days.
_SEARCH_SECONDS = 5 * 86_400
# Hours are numbered as if no change of part of an hour had come before this time, in 2026.
_HOURS_AGREE_AT = 1_767_225_600


@dataclass(frozen=True)
class Offsets:
    """From when each offset holds, and how many seconds ahead of UTC it is."""

    since: Floats
    seconds: Floats

    def at(self, times: Floats) -> Floats:
        ahead: Floats = self.seconds[np.maximum(self.since.searchsorted(times, "right") - 1, 0)]
        return ahead

    def at_one(self, time: float) -> float:
        since, _, seconds = self._lists
        return seconds[max(bisect_right(since, time) - 1, 0)]

    def from_local(self, local: float) -> float:
        """A time that the clocks repeat is the first, and one that they skip has the offset from before."""
        _, since, seconds = self._lists
        return local - seconds[max(bisect_right(since, local) - 1, 0)]

    def from_locals(self, local: Floats) -> Floats:
        times: Floats = (
            local - self.seconds[np.maximum(np.searchsorted(self._lists[1], local, "right") - 1, 0)]
        )
        return times

    def first_reaching(self, local: float) -> float:
        """When the local clock first shows this time, or a later one."""
        since, local_since, seconds = self._lists
        following = max(bisect_right(local_since, local), 1)
        time = local - seconds[following - 1]
        is_skipped = following < len(since) and seconds[following] > seconds[following - 1]
        return min(time, since[following]) if is_skipped else time

    @cached_property
    def _lists(self) -> tuple[list[float], list[float], list[float]]:
        before = np.concatenate([self.seconds[:1], self.seconds[:-1]])
        local_since = self.since + np.maximum(before, self.seconds)
        return self.since.tolist(), local_since.tolist(), self.seconds.tolist()


@dataclass(frozen=True)
class Rules:
    version: str  # such as 2026a
    offsets: Offsets

    @cached_property
    def hour_offsets(self) -> Offsets:
        """Equal to the offsets but for whole hours, and never falling. So each hour on the local clock has
        a number of its own, even one that a change repeats or cuts short."""
        since, seconds = self.offsets.since, self.offsets.seconds
        steps = np.diff(seconds, prepend=seconds[0]) % 3_600
        is_change = np.concatenate([[True], steps[1:] > 0])
        rising = Offsets(since[is_change], np.cumsum(steps)[is_change])
        shift = self.offsets.at_one(_HOURS_AGREE_AT) % 3_600 - rising.at_one(_HOURS_AGREE_AT)
        return Offsets(rising.since, rising.seconds + shift)


_known: dict[str, Rules] = {}


def rules_of(zone: str) -> Rules:
    return _known.get(zone) or _known.setdefault(zone, Rules(own_version(), _searched(zone)))


def adopt(zone: str, rules: Rules) -> None:
    """Rules change by law, and another worker may have later ones."""
    if rules.version > rules_of(zone).version:
        _known[zone] = rules


def own_version() -> str:
    return max(tzdata.IANA_VERSION, _system_version())


@cache
def zone_info(zone: str) -> zoneinfo.ZoneInfo:
    """`ZoneInfo` itself takes the system's rules, however old they are."""
    packaged = files("tzdata.zoneinfo").joinpath(*zone.split("/"))
    if _system_version() > tzdata.IANA_VERSION or not packaged.is_file():
        return zoneinfo.ZoneInfo(zone)
    with packaged.open("rb") as file:
        return zoneinfo.ZoneInfo.from_file(file, zone)


@cache
def _system_version() -> str:
    for folder in zoneinfo.TZPATH:
        for name in ("tzdata.zi", "+VERSION"):
            with suppress(OSError, ValueError), Path(folder, name).open(encoding="ascii") as file:
                version = file.readline().removeprefix("# version").strip()
                return version if version[:4].isdigit() else ""
    return ""


def _searched(zone: str) -> Offsets:
    info = zone_info(zone)

    def offset_at(time: int) -> float:
        return (datetime.fromtimestamp(time, info).utcoffset() or timedelta()).total_seconds()

    since, seconds = [0], [offset_at(0)]
    for high in range(_SEARCH_SECONDS, 0 if zone == "UTC" else _LAST_CHANGE, _SEARCH_SECONDS):
        if offset_at(high) != seconds[-1]:
            low = high - _SEARCH_SECONDS
            while high - low > 1:
                middle = (low + high) // 2
                low, high = (middle, high) if offset_at(middle) == seconds[-1] else (low, middle)
            since.append(high)
            seconds.append(offset_at(high))
    return Offsets(np.array(since, np.float64), np.array(seconds))
