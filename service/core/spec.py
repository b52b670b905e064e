"""An allocator's problem, with every default already filled in."""

from collections.abc import Iterable
from datetime import datetime
from decimal import Decimal
from functools import cached_property
from typing import Any, Literal

import msgspec
import numpy as np
from xxhash import xxh3_64_hexdigest

from service.core.arrays import Floats
from service.core.calendar import USUAL_SECONDS, Calendar, Every, local_seconds

Problem = Literal["allocation", "load_balancing", "packing_covering"]
Mode = Literal["strict", "independent", "paced"]
Algorithm = Literal["resolve", "krtv", "exponential_pricing", "experts"]
OnExhaustion = Literal["stop", "skip", "next_best", "exceed"]
Resets = Literal["period", "never", "minute", "hour", "day", "week", "month", "year"]
Clock = Literal["server", "requests"]

FAMILY_MARK = ":*"


class Resource(msgspec.Struct, frozen=True, omit_defaults=True, gc=False):
    max: Decimal | None = None
    min: Decimal | None = None
    max_use: Decimal | None = None
    resets: Resets = "period"
    # Only in a translated problem, whose `max` is for more or less than one span.
    max_at_once: Decimal | None = None
    rolling_seconds: float | None = None  # then it `resets` never
    start: datetime | None = None  # with the offset of the allocator's time zone
    restart: int = 0  # the allocator's count of `restarts` when its start was last moved
    is_ordinary: bool = (
        False  # a member that was declared once. It keeps its index, and has its family's limits.
    )

    @property
    def calendar(self) -> Calendar:
        return Calendar(self.resets, self.rolling_seconds, local_seconds(self.start), self.restart)


class Window(msgspec.Struct, frozen=True, omit_defaults=True):
    """A start and a length, or a calendar's, which may count from a start."""

    start: datetime | None = None
    seconds: float | None = None
    every: Every | None = None

    @property
    def local_start(self) -> float | None:
        return local_seconds(self.start) if self.every else None

    @property
    def usual_seconds(self) -> float:
        return self.seconds or USUAL_SECONDS[self.every or ""]


class Admission(msgspec.Struct, frozen=True):
    """`{Name}` stands for a header's value, in a member's name or in place of a number."""

    use: dict[str, float | str]
    value: float | str


class Spec(msgspec.Struct, frozen=True, kw_only=True, dict=True):
    """Resources keep their order for life: arrays and the ledger know them by index."""

    problem: Problem
    horizon: int  # 0 until a training has set it, if the user left it out
    resources: dict[str, Resource]
    mode: Mode
    algorithm: Algorithm
    on_exhaustion: OnExhaustion
    epsilon: float
    delta: float
    burn_in: float
    opt_estimate: float | None
    beta: float | None
    seed: int
    window: Window | None
    retention_seconds: float | None
    learn: bool = False
    clock: Clock = "server"
    timezone: str = "UTC"
    season_days: int | None = None
    journal_entries: int = 0
    admission: Admission | None = None
    # The families, and members declared after them. An older spec has none, whatever its names.
    kin: tuple[str, ...] = ()
    restarts: int = 0  # how many changes have moved a start

    def changed(self, **fields: Any) -> "Spec":
        # Not `replace`, which would carry over what this spec has cached.
        return Spec(**msgspec.structs.asdict(self) | fields)

    def with_horizon(self, horizon: int) -> "Spec":
        return self if horizon == self.horizon else self.changed(horizon=horizon)

    @cached_property
    def names(self) -> list[str]:
        return list(self.resources)

    @cached_property
    def index(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.resources)}

    @cached_property
    def families(self) -> dict[str, int]:
        """Each one's index, by what its members' names start with."""
        return {name[:-1]: self.index[name] for name in self.kin if name.endswith(FAMILY_MARK)}

    @cached_property
    def usable(self) -> dict[str, int]:
        """The declared resources that a request may name: all but the families."""
        families = set(self.families.values())
        return (
            {name: index for name, index in self.index.items() if index not in families}
            if families
            else self.index
        )

    @cached_property
    def named(self) -> frozenset[int]:
        """The resources whose balances the ledger keeps by name. The rest reset with the period."""
        unusual = [name for name, resource in self.resources.items() if resource.resets != "period"]
        return frozenset(self.index[name] for name in (*self.kin, *unusual))

    @cached_property
    def resets(self) -> list[Resets]:
        return [resource.resets for resource in self.resources.values()]

    @cached_property
    def calendars(self) -> list[Calendar]:
        return [resource.calendar for resource in self.resources.values()]

    @cached_property
    def rolling(self) -> dict[int, float]:
        """The length of each rolling limit, by index."""
        lengths = enumerate(resource.rolling_seconds for resource in self.resources.values())
        return {index: seconds for index, seconds in lengths if seconds}

    def resource_of(self, name: str) -> Resource:
        """The one whose limits a usable name has."""
        own = self.resources.get(name)
        return self.resources[self.names[self.family_of(name) or 0]] if own is None else own

    @cached_property
    def follows_a_calendar(self) -> bool:
        by_window = self.window is not None and self.window.every is not None
        by_window |= any(resource.rolling_seconds for resource in self.resources.values())
        return by_window or self.season_days is not None or not USUAL_SECONDS.keys().isdisjoint(self.resets)

    def is_kin(self, name: str) -> bool:
        return name in self._kin

    @cached_property
    def _kin(self) -> frozenset[str]:
        return frozenset(self.kin)

    def family_of(self, name: str) -> int | None:
        """The index of the family with the longest prefix of this name, unless that is a family's own."""
        end = name.rfind(":")
        while end >= 0:
            if (family := self.families.get(name[: end + 1])) is not None:
                return None if name[end:] == FAMILY_MARK else family
            end = name.rfind(":", 0, end)
        return None

    def allows(self, name: str) -> bool:
        return name in self.usable or self.family_of(name) is not None

    @cached_property
    def upper(self) -> Floats:
        """Each resource's `max`, the paper's B; infinite where there is none."""
        return _floats((resource.max for resource in self.resources.values()), np.inf)

    @cached_property
    def upper_at_once(self) -> Floats:
        """The largest use that can ever fit."""
        at_once = _floats((resource.max_at_once for resource in self.resources.values()), np.nan)
        return np.where(np.isnan(at_once), self.upper, at_once)

    @cached_property
    def lower(self) -> Floats:
        """Each resource's `min`; zero where there is none."""
        return _floats((resource.min for resource in self.resources.values()), 0.0)

    @cached_property
    def declared_max_use(self) -> Floats:
        """NaN where the samples decide."""
        return _floats((resource.max_use for resource in self.resources.values()), np.nan)

    @cached_property
    def limits_digest(self) -> str:
        """Tells whether the horizon or a limit has changed. Equal amounts have equal digests."""
        numbers = [
            np.array([float(self.horizon)]),
            self.upper,
            self.lower,
            np.nan_to_num(self.declared_max_use),
        ]
        return xxh3_64_hexdigest(np.concatenate(numbers).astype("<f8").tobytes())

    @property
    def serves_all(self) -> bool:
        return self.problem != "allocation"


def _floats(amounts: Iterable[Decimal | None], absent: float) -> Floats:
    return np.array([absent if amount is None else float(amount) for amount in amounts], np.float64)
