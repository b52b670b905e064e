"""Traffic that repeats: past requests moved forward by whole seasons, to cover what is to come.

The result runs until every date that could be booked before the allocator began is past, and then for one
more season. That last season has all its lead times, so it stands for every later one.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from service.core import calendar
from service.core.accounts import Accounts
from service.core.arrays import Floats, Ints
from service.core.calendar import DAY_SECONDS
from service.core.errors import Invalid
from service.core.placing import known_times
from service.core.samples import Samples, joined
from service.core.spec import Spec

# Requests that cover less of a season than this are repeated to fill it.
WHOLE_SHARE = 0.85
# The dates that stand for all later ones lack no more than this share of their demand.
MISSED_SHARE = 0.002
# So many days follow those dates, so that a stay which starts on the last of them is priced whole.
TRAILING_DAYS = 14
# A season with less than this share of the latest one's requests is left out, with all before it.
THIN_SHARE, MOST_SEASONS = 0.6, 1_000
LONGEST_LEAD_DAYS = 1_500
LEAD_KNOTS = 256


class Past(NamedTuple):
    """All the requests of a stretch of time, or a random share of them."""

    samples: Samples
    weight: float = 1.0  # how many requests each stands for
    trust: float = 1.0  # beside other stretches that cover the same part of a season


class Season(NamedTuple):
    """What a policy needs to find a date's price."""

    days: int
    last_day: int  # a date from this one on is priced as an earlier season's
    leads: list[float]  # in days, at even quantiles

    def priced_day(self, day: int) -> int:
        return day if day < self.last_day else self.last_day - self.days + (day - self.last_day) % self.days

    def through(self, lead: Floats, tie: Floats | float = 0.5) -> Floats:
        """The share of a date's demand that comes before this lead. `tie` places it among equal leads."""
        fewer, no_more = (np.searchsorted(self.leads, lead, side) for side in ("left", "right"))
        return 1 - (fewer + tie * (no_more - fewer)) / max(len(self.leads), 1)


class Future(NamedTuple):
    samples: Samples
    horizon: float  # how many requests they stand for
    seconds: float  # that they cover
    count_in_a_season: float
    season: Season
    warnings: list[str]


def dates_of(accounts: Accounts) -> tuple[list[str], Floats]:
    """By account: what comes before a member's date, and its day or NaN."""
    spec = accounts.spec
    stems, days = [""] * accounts.count, np.full(accounts.count, np.nan)
    for name, number in accounts.items():
        if (found := calendar.split_date(name)) and spec.family_of(name) is not None:
            stems[number], days[number] = found
    return stems, days


def unroll(spec: Spec, pasts: Sequence[Past], began: float, now: float, most_requests: int) -> Future:
    assert spec.season_days
    season_seconds = spec.season_days * DAY_SECONDS
    whole = joined([past.samples for past in pasts])
    if np.isnan(whole.time).any():
        first = int(np.isnan(whole.time).argmax())
        raise Invalid(f"samples[{first}]: has no `time`; with season_days, each sample needs one", "no_time")
    request, shift, weight, warnings = _one_season(pasts, whole.time, spec.season_days)

    stems, day_of_account = dates_of(whole.accounts)
    day = day_of_account[whole.batch.resource]
    lead = day - calendar.place("day", whole.time, spec.timezone)[whole.batch.request_of_use]
    leads = lead[~np.isnan(lead)]
    longest = (
        float(np.clip(np.quantile(leads, 1 - MISSED_SHARE), 0, LONGEST_LEAD_DAYS)) if len(leads) else 0.0
    )
    today = calendar.span_at("day", now, spec.timezone)
    start = max(min(began, now), now - longest * DAY_SECONDS)
    last_day = today + math.ceil(longest - (now - start) / DAY_SECONDS) + spec.season_days
    end_day = last_day + TRAILING_DAYS
    seasons = (
        math.ceil(((end_day - today + 1) * DAY_SECONDS + now - start) / season_seconds) if len(leads) else 1
    )

    in_a_season = float(weight.sum())
    chosen, each = _evenly(weight, 2 * most_requests // seasons + 1)
    request, shift = request[chosen], shift[chosen]
    shift = (
        shift
        - np.floor((whole.time[request] + shift * DAY_SECONDS - start) / season_seconds) * spec.season_days
    )
    shift = (shift + spec.season_days * np.arange(seasons)[:, None]).ravel().astype(np.int64)
    request = np.tile(request, seasons)
    if (
        len(leads)
        and not np.isfinite(spec.upper[whole.accounts.resource[whole.batch.resource[np.isnan(day)]]]).any()
    ):
        # Only dates are limited, so a request for none of those that are priced changes no price.
        first_day = np.full(len(whole), np.inf)
        np.fmin.at(first_day, whole.batch.request_of_use, day)
        matters = first_day[request] + shift < end_day
        request, shift = (request[matters], shift[matters]) if matters.any() else (request, shift)
    count = each * len(request)
    kept = np.sort(np.random.default_rng(0).permutation(len(request))[:most_requests])

    moved = _moved(whole.take(request[kept]), shift[kept], stems, day_of_account, range(today - 1, end_day))
    progress = ((moved.time - start) / (seasons * season_seconds)).clip(0, 1)
    moved = replace(moved, batch=replace(moved.batch, t=np.full(len(moved), -1), progress=progress))
    knots = (
        np.quantile(leads, (np.arange(LEAD_KNOTS) + 0.5) / LEAD_KNOTS, method="nearest")
        if len(leads)
        else leads
    )
    season = Season(spec.season_days, last_day, knots.tolist())
    return Future(moved, count, seasons * season_seconds, in_a_season, season, warnings)


def whole_seasons(samples: Samples, days: int) -> tuple[Samples, list[str]]:
    """Without the samples that would dilute the rest, and with warnings that name those."""
    if np.isnan(samples.time).any():
        return samples, []
    known = known_times(samples.time)
    if len(known) == len(samples):
        return _without_thin_start(samples, days)
    is_stray = (samples.time < known[0]) | (samples.time > known[-1])
    told = (
        f"{is_stray.sum():,} of the samples lie far from all the rest in time, and were left out."
        f" Check the date of samples[{is_stray.argmax()}]."
    )
    samples, warnings = _without_thin_start(samples.take((~is_stray).nonzero()[0]), days)
    return samples, [told, *warnings]


def _without_thin_start(samples: Samples, days: int) -> tuple[Samples, list[str]]:
    """An export by date of stay begins with a trickle of early bookings."""
    (first, last), seconds = stretch_of(samples.time), days * DAY_SECONDS
    times, start = np.sort(samples.time), first
    for earlier in range(1, min(math.ceil((last - first) / seconds), MOST_SEASONS)):
        since, until = max(last - (earlier + 1) * seconds, first), last - earlier * seconds
        count, latest = (
            np.ptp(times.searchsorted(np.array([since, until]) + k * seconds)) for k in (0, earlier)
        )
        if count < THIN_SHARE * latest - 3 * math.sqrt(latest):
            start = until
            break
    if start == first:
        return samples, []
    kept = (samples.time >= start).nonzero()[0]
    day = calendar.as_datetime(start, samples.accounts.spec.timezone).date()
    told = f"The {len(samples) - len(kept):,} samples before {day} were left out"
    return samples.take(kept), [f"{told}, as their seasons have far fewer than the latest."]


def stretch_of(times: Floats) -> tuple[float, float]:
    """From the first time to where the next after the last would have come."""
    known = np.unique(known_times(times))
    return float(known[0]), float(known[-1] + (known[-1] - known[0]) / max(len(known) - 1, 1)) + 1e-3


def _one_season(pasts: Sequence[Past], time: Floats, days: int) -> tuple[Ints, Floats, Floats, list[str]]:
    """Requests, the days that each is moved by, and weights, which together are one season's traffic."""
    seconds = days * DAY_SECONDS
    stretches = [stretch_of(past.samples.time) for past in pasts]

    def cover(times: Floats) -> Floats:
        total = np.zeros(len(times))
        for past, (first, last) in zip(pasts, stretches, strict=True):
            total += past.trust * (np.ceil((last - times) / seconds) - np.ceil((first - times) / seconds))
        return total

    weight = np.repeat([past.weight * past.trust for past in pasts], [len(past.samples) for past in pasts])
    weight = weight / np.where(cover(time) > 0, cover(time), np.inf)  # a stray may lie in no stretch
    request, shift = np.arange(len(time)), np.zeros(len(time))
    covered = float((cover(stretches[0][0] + (np.arange(1_000) + 0.5) / 1_000 * seconds) > 0).mean())
    if covered >= WHOLE_SHARE:
        return request, shift, weight, []

    # The longest stretch fills the rest, by whole weeks if it has any, so that weekdays stay what they were.
    first, last = max(stretches, key=lambda stretch: stretch[1] - stretch[0])
    length = (last - first) / DAY_SECONDS
    step = int(length // 7 * 7) or max(round(length), 1)
    source = ((first <= time) & (time < first + step * DAY_SECONDS)).nonzero()[0]
    source = source[:: max(len(source) * days // step // 2_000_000, 1)]
    each = weight[(first <= time) & (time < first + step * DAY_SECONDS)].sum() / weight[source].sum()
    copies, moves = (
        np.tile(source, days // step),
        np.repeat(step * np.arange(1, days // step + 1), len(source)),
    )
    moved = time[copies] + moves * DAY_SECONDS
    fills = (cover(moved) == 0) & (moved < first + seconds)
    warning = (
        f"The samples cover {covered * days:.3g} of a season's {days} days, so they were repeated to fill it."
        " Send a whole season, or lower season_days."
    )
    weights = np.append(weight, each * weight[copies[fills]])
    return np.append(request, copies[fills]), np.append(shift, moves[fills]), weights, [warning]


def _evenly(weight: Floats, most: int) -> tuple[Ints, float]:
    """Some of them, chosen by weight so that each stands for as much, and how much that is."""
    count = min(int((weight > 0).sum()), most)
    each = float(weight.sum()) / count
    return weight.cumsum().searchsorted((np.arange(count) + 0.5) * each), each


def _moved(samples: Samples, days: Ints, stems: list[str], day_of_account: Floats, priced: range) -> Samples:
    """A date outside the priced ones becomes its family, which has no price."""
    batch, old = samples.batch, samples.accounts
    day = day_of_account[batch.resource] + days[batch.request_of_use]
    is_dated = ~np.isnan(day)
    is_priced = (priced.start <= day) & (day < priced.stop)
    place = np.where(is_priced, day - priced.start, len(priced) + is_dated).astype(np.int64)
    keys, key_of_use = np.unique(batch.resource * np.int64(len(priced) + 2) + place, return_inverse=True)

    accounts = Accounts(old.spec)

    dated = cache(calendar.dated)  # many accounts are moved to the same date

    def number(account: int, place: int) -> int:
        if place < len(priced):
            return accounts[dated(stems[account], priced[place])]
        name = old.name_of(account)
        return accounts[name] if place == len(priced) else old.spec.family_of(name) or 0

    numbers = np.array([number(*divmod(key, len(priced) + 2)) for key in keys.tolist()], np.int32)
    zone = old.spec.timezone
    time = samples.time + days * DAY_SECONDS
    time += calendar.offset_at(samples.time, zone) - calendar.offset_at(
        time, zone
    )  # the same hour of the day
    return replace(samples, batch=replace(batch, resource=numbers[key_of_use]), accounts=accounts, time=time)
