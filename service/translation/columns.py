"""Which prices there are. A *column* is a resource of the translated problem, and prices some accounts.

Each declared resource has the column of its own index. After those come the members that can run short, and
the parts of a season for a resource that resets within it. A family's own column has no limit, and takes the
members that are only capped.
"""

from collections.abc import Sequence
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from service.core import calendar
from service.core.accounts import Accounts
from service.core.arrays import Floats, Ints, sums
from service.core.calendar import DAY_SECONDS, USUAL_SECONDS
from service.core.placing import known_times
from service.core.samples import Source
from service.core.spec import Spec
from service.translation.rhythm import Rhythm
from service.translation.seasons import Season, dates_of

MOST_MEMBERS = 20_000
# A member is priced if its demand is over this share of its `max`. Unless it is a date, it must be a regular.
PRESSED_SHARE = 0.5
USES_OF_A_REGULAR = 8
# Where fewer of a family's members than this share are not regulars, a new member is taken for one.
RARE_SHARE = 0.05
# Callers come and go. Within a day, one is taken to stay at most this many times as long as the samples last.
LONGEST_STAY = 4
MOST_PHASES = 400
# Budgets that reset this often are priced by the demand ahead, as rentals are.
SHORT_SPANS = ("minute", "hour")


class Rental(NamedTuple):
    seconds: float  # the usual time until a use is back
    peakedness: float  # see `Folds`


class Levels(NamedTuple):
    edges: list[float]  # of the demand ahead, between one level and the next
    columns: list[int]


class Columns(msgspec.Struct):
    declared: int  # how many resources the spec had
    resource: list[int]  # by column: the declared one whose limits it has
    spans: list[float]  # by column: how many of its spans a period holds, or 0 if it has no price
    names: list[str] = []  # of the columns after the declared ones
    members: dict[str, int] = {}
    stand_ins: dict[int, int] = {}  # by family: the column for a member that the samples did not have
    phases: dict[int, tuple[int, int]] = {}  # by resource: the first of its columns, and how many it has
    rented: dict[int, Rental] = {}  # by resource
    season: Season | None = None
    rhythms: dict[int, Rhythm] = {}  # by resource
    levels: dict[int, Levels] = {}  # by resource

    def add(self, name: str, resource: int, spans: float) -> int:
        self.names.append(name)
        self.resource.append(resource)
        self.spans.append(spans)
        return len(self.resource) - 1

    def at_levels(self, column: Ints, ahead: Floats) -> Ints:
        """By use."""
        levelled = column.copy()
        for index in self.levels.keys() & np.unique(column).tolist() if len(self.levels) > 1 else self.levels:
            (edges, columns), uses = self.levels[index], column == index
            levelled[uses] = np.take(columns, np.searchsorted(edges, ahead[uses], "right"))
        return levelled

    def of_declared(self, resources: int) -> Ints:
        """A resource that was added later comes after all the columns that the training knew."""
        index = np.arange(resources)
        return np.where(index < self.declared, index, index - self.declared + len(self.resource))

    def of_accounts(self, accounts: Accounts, is_live: bool = False) -> tuple[Ints, Floats]:
        """By account: its column, and its date's day if that is what it is priced by, or NaN.

        Only a live date is moved to an earlier season. A sample's would add to that season's demand.
        """
        spec = accounts.spec
        resource = accounts.resource
        column = self.of_declared(len(spec.resources))[resource]
        stems, days = dates_of(accounts) if self.season else ([], np.full(len(column), np.nan))
        if not (self.members or self.season):
            return column, days
        for name, number in accounts.items():
            if self.season and days[number] == days[number]:
                day = int(days[number])
                priced_as = calendar.dated(stems[number], self.season.priced_day(day) if is_live else day)
                column[number] = self.members.get(priced_as, column[spec.family_of(name) or 0])
            elif number >= self.declared and (family := spec.family_of(name)) is not None:
                column[number] = self.members.get(name, self.stand_ins.get(family, column[number]))
        return column, days


def columns_for(
    spec: Spec,
    sources: Sequence[Source],
    period_seconds: float,
    rented: dict[int, Rental],
    season: Season | None,
) -> Columns:
    """The sources share their accounts. A member is judged by the one that presses it most."""
    span_seconds = np.array([USUAL_SECONDS.get(each, np.nan) for each in spec.resets], np.float64)
    span_seconds[list(rented)] = [each.seconds for each in rented.values()]
    with np.errstate(divide="ignore"):
        spans = np.nan_to_num(period_seconds / span_seconds, posinf=0.0)
    # What neither resets nor comes back is all this period's to spend. With seasons, it has no last moment.
    spans[np.isnan(span_seconds)] = season is None
    spans[[index for index in spec.named if spec.upper[index] == 0]] = 0.0  # a wallet lives on its credits
    columns = Columns(len(spans), list(range(len(spans))), spans.tolist(), rented=rented, season=season)
    for family in spec.families.values():
        columns.spans[family] = 0.0
    if spec.families:
        _add_members(columns, sources, spans * _turnover(sources, period_seconds, span_seconds))
    if season:
        _add_phases(columns, spec, season.days * DAY_SECONDS)
    return columns


def _turnover(sources: Sequence[Source], period_seconds: float, span_seconds: Floats) -> Floats:
    """By resource: how many members follow each other in one span, in the place of one of the samples."""
    seconds = 0.0
    for samples, horizon in sources:
        times = known_times(samples.time)
        # With a window, the samples of the opening hours stand for the night too.
        stood_for = period_seconds * len(samples) / horizon
        seconds += np.maximum(np.ptp(times), stood_for) if len(times) else np.nan
    return np.fmax(np.minimum(span_seconds, DAY_SECONDS) / (LONGEST_STAY * seconds or np.nan), 1.0)


def _add_members(columns: Columns, sources: Sequence[Source], spans_of_resource: Floats) -> None:
    accounts = sources[0].samples.accounts
    spec, count = accounts.spec, accounts.count
    has_date = ~np.isnan(dates_of(accounts)[1])
    is_dated = has_date & (columns.season is not None)
    resource = accounts.resource
    for number in is_dated[: columns.declared].nonzero()[0].tolist():
        resource[number] = spec.family_of(accounts.name_of(number)) or 0
    is_member = is_dated | (np.arange(count) >= columns.declared)
    spans = np.where(is_dated, 1.0, spans_of_resource[resource])
    demand = np.max(
        [
            sums(each.batch.resource, each.batch.amount, count) * horizon / len(each)
            for each, horizon in sources
        ],
        axis=0,
    )
    uses = np.sum([np.bincount(each.samples.batch.resource, minlength=count) for each in sources], axis=0)
    can_run_short = is_member & (spans > 0) & np.isfinite(spec.upper[resource])
    pressure = np.zeros(count)
    supply = spec.upper[resource[can_run_short]] * spans[can_run_short]
    pressure[can_run_short] = demand[can_run_short] / (supply + 1e-9)

    is_regular: NDArray[np.bool_] = is_member & (is_dated | (uses >= USES_OF_A_REGULAR))
    regulars = np.argsort(-np.where(is_regular, pressure, -1), kind="stable")[
        : min(is_regular.sum(), MOST_MEMBERS)
    ]
    for number in np.sort(regulars).tolist():
        name, family = accounts.name_of(number), int(resource[number])
        if pressure[number] > PRESSED_SHARE:
            columns.members[name] = columns.add(name, family, float(spans[number]))
        elif not is_dated[number]:
            columns.members[name] = family
    for family in spec.families.values():
        # One date stands for no other: its demand comes at a time of its own.
        own = regulars[(resource[regulars] == family) & ~has_date[regulars]]
        if (
            len(own)
            and len(own)
            >= (1 - RARE_SHARE) * (is_member & ~is_dated & (resource == family) & (uses > 0)).sum()
        ):
            columns.stand_ins[family] = columns.members[accounts.name_of(own[len(own) // 2])]
    # Each entry costs every decision a little, so those that change nothing go.
    columns.stand_ins = {family: column for family, column in columns.stand_ins.items() if column != family}
    columns.members = {
        name: column
        for name, column in columns.members.items()
        if column >= columns.declared or column in columns.stand_ins
    }


def _add_phases(columns: Columns, spec: Spec, season_seconds: float) -> None:
    """So that a Monday's budget is priced by Mondays."""
    for name, index in spec.usable.items():
        phases = season_seconds / USUAL_SECONDS.get(spec.resets[index], np.inf)
        if (
            1 < phases <= MOST_PHASES
            and phases.is_integer()
            and index not in columns.rented
            and spec.resets[index] not in SHORT_SPANS
        ):
            columns.phases[index] = len(columns.resource), int(phases)
            for phase in range(int(phases)):
                columns.add(
                    f"{name} in {spec.resets[index]} {phase + 1}",
                    index,
                    columns.spans[index] / phases,
                )
            columns.spans[index] = 0.0
