"""Making a translation from past requests and what they came to."""

from collections.abc import Sequence
from dataclasses import replace

import msgspec
import numpy as np

from service.core import calendar
from service.core.arrays import Floats
from service.core.calendar import DAY_SECONDS, USUAL_SECONDS
from service.core.errors import quoted
from service.core.placing import known_times
from service.core.samples import Samples, Source
from service.core.spec import Spec
from service.core.timeline import Stretch
from service.pacing.price_plan import stage_of
from service.translation.columns import SHORT_SPANS, Rental, columns_for
from service.translation.expectations import SECONDS, Expectations, Observed, rented
from service.translation.rhythm import fit_rhythm
from service.translation.seasons import Season
from service.translation.translation import Translation

STAGES = 32
MOST_RHYTHMS = 64
# The share of use that stays is judged by about so many uses.
MOST_JUDGED_USES = 500_000
# The evenness of arrivals is judged on so many times, if they cover so many holding times.
MOST_TIMES, FEWEST_STRETCHES = 20_000, 8
# This share of the variance in occupancy comes from arrivals, and the rest from holding times.
ARRIVALS_SHARE = 0.7


def needs_translation(spec: Spec, samples: Samples) -> bool:
    return bool(spec.named or spec.season_days or samples.outcomes or samples.expected)


def stated_stretch(samples: Samples, weight: float) -> Stretch:
    known = Observed.stated(samples).weight
    stretch = Stretch(samples, np.broadcast_to(weight, len(samples)), None if known is None else known > 0)
    return stretch.with_recent()


def may_be_short_lived(spec: Spec, observed: Sequence[Observed]) -> bool:
    """A quick look, which spares most allocators the making of a timeline."""
    if spec.rolling or not set(SHORT_SPANS).isdisjoint(spec.resets):
        return True
    for whole, _ in observed:
        samples = _some_of(whole)
        if final := samples.outcomes:
            batch, resource = samples.batch, samples.accounts.resource[samples.batch.resource]
            is_stated = final.is_stated[batch.option_of_use]
            stays, asked = (np.bincount(resource, each * is_stated) for each in (final.amount, batch.amount))
            if (stays < asked / 4).any():
                return True
    return False


def fit(
    spec: Spec,
    sources: Sequence[Source],
    observed: Sequence[Observed],
    period_seconds: float,
    season: Season | None = None,
    untried: Sequence[str] = (),
) -> Translation:
    """The sources share their accounts. `period_seconds` is NaN if it is not known."""
    expectations = (
        Expectations.of(observed, len(spec.resources), untried) if observed and spec.resources else None
    )
    held: dict[int, float] = {}
    if expectations:
        span_seconds = np.array([USUAL_SECONDS.get(resets, period_seconds) for resets in spec.resets])
        is_rented = rented(expectations, span_seconds)
        if season:  # a date is booked, not rented, however many cancel
            is_rented[[spec.family_of(name) or 0 for name in _dated_members(sources[0].samples)]] = False
        held = {k: float(expectations.by_resource[k, SECONDS]) for k in is_rented.nonzero()[0].tolist()}
    held |= spec.rolling
    times = _times_of_a_source(sources) if held else np.zeros(0)
    rentals = {index: Rental(seconds, _peakedness(times, seconds)) for index, seconds in held.items()}
    columns = columns_for(spec, sources, period_seconds, rentals, season)
    translation = Translation(spec, columns, expectations=expectations)
    if not expectations or spec.mode != "paced":
        return translation
    return replace(translation, staying=_staying(translation, observed, period_seconds))


def with_rhythms(translation: Translation, stretches: Sequence[Stretch]) -> Translation:
    """A family has none: each of its members comes at times of its own."""
    spec, columns, rhythms = translation.stated, translation.columns, {}
    indices = [index for index in translation.lives if columns.spans[index] > 0][:MOST_RHYTHMS]
    orders = [each.in_order for each in stretches] if indices else []
    for index in indices:
        users = []
        for (samples, _, _), order in zip(stretches, orders, strict=True):
            is_user = np.zeros(len(samples), np.bool_)
            is_user[samples.batch.request_of_use[samples.batch.resource == index]] = True
            users.append(order[is_user[order]])
        life = translation.lives[index]
        if rhythm := fit_rhythm(stretches, users, life, index not in columns.rented, spec.timezone):
            rhythms[index] = rhythm
    return replace(translation, columns=msgspec.structs.replace(columns, rhythms=rhythms))


def unpriced_warnings(translation: Translation, period_seconds: float) -> list[str]:
    spec = translation.stated
    timed = [
        *translation.columns.rented,
        *(k for k, resets in enumerate(spec.resets) if resets in USUAL_SECONDS),
    ]
    limited = [spec.names[index] for index in timed if np.isfinite(spec.upper[index])]
    if not (limited and np.isnan(period_seconds)):
        return []
    return [
        f"{quoted(limited[0])} resets or comes back over time, but nothing says how fast requests come, so"
        " it is capped and has no price. Give each sample a `time`, or the spec a `window`."
    ]


def unit_warnings(times: Floats) -> list[str]:
    """Here seconds matter, and a spreadsheet numbers the days of this century from 36,526."""
    if not (times.min() >= 36_526 and times.max() < 73_051 and np.ptp(times) < 3_660):
        return []
    return [
        "The samples' times were read as seconds. If they are a spreadsheet's days, format them as dates."
    ]


def _times_of_a_source(sources: Sequence[Source]) -> Floats:
    """The first of the longest's, in order."""
    return known_times(max((source.samples.time for source in sources), key=len, default=np.zeros(0)))[
        :MOST_TIMES
    ]


def _peakedness(times: Floats, seconds: float) -> float:
    """From how counts differ between neighbouring stretches of this length. Thinned traffic looks random."""
    if not len(times) or not FEWEST_STRETCHES * seconds < np.ptp(times) < MOST_TIMES * seconds:
        return 1.0
    counts = np.diff(times.searchsorted(np.arange(times[0], times[-1], seconds)))
    dispersion = float(np.mean(np.diff(counts) ** 2) / 2 / counts.mean())
    # A few bursts swing the estimate, so it only ever finds traffic calmer than random.
    return 1 + ARRIVALS_SHARE * min(dispersion - 1, 0)


def _dated_members(samples: Samples) -> list[str]:
    return [name for name in samples.accounts.members if calendar.split_date(name)]


def _some_of(samples: Samples) -> Samples:
    return samples.take(np.arange(0, len(samples), len(samples.batch.amount) // MOST_JUDGED_USES + 1))


def _staying(translation: Translation, observed: Sequence[Observed], period_seconds: float) -> Floats:
    """By resource and stage: of the use that is on the books then, the share that will not come back."""
    spec, season = translation.stated, translation.columns.season
    booked, stays = np.zeros((2, len(spec.resources), STAGES + 1))
    span_seconds = np.array([USUAL_SECONDS.get(resets, period_seconds) for resets in spec.resets])
    for samples, weight in observed:
        if weight is None:
            samples = _some_of(samples)
        batch, final = samples.batch, samples.outcomes
        if final is None:
            continue
        priced = translation.priced(samples)
        resource = translation.resource[priced.batch.resource]
        seconds = np.nan_to_num(final.seconds)[batch.option_of_use]
        came = priced.batch.progress_of_use
        left = came + np.nan_to_num(seconds / span_seconds[resource])
        if season:
            day = translation.columns.of_accounts(samples.accounts)[1][batch.resource]
            lead = day - calendar.place("day", samples.time, spec.timezone)[batch.request_of_use]
            left = np.where(day == day, np.maximum(season.through(lead - seconds / DAY_SECONDS), came), left)
        counted = 1.0 if weight is None else weight[batch.option_of_use]
        # What comes back after its span has ended is of no use to anybody.
        returned = counted * np.where(left < 1, np.maximum(batch.amount - final.amount, 0.0), 0.0)
        for table, progress, amount in (
            (booked, came, counted * batch.amount),
            (booked, left, -returned),
            (stays, came, counted * batch.amount - returned),
        ):
            # Each stage is judged at its middle.
            np.add.at(
                table,
                (resource, stage_of(progress * STAGES / (STAGES + 1) + 0.5 / (STAGES + 1), STAGES + 1)),
                amount,
            )
    booked, stays = booked.cumsum(axis=1)[:, :-1], stays.cumsum(axis=1)[:, :-1]
    staying: Floats = np.divide(stays, booked, out=np.ones(booked.shape), where=booked > 0).clip(0, 1)
    staying[list(translation.columns.rented)] = 1.0
    return staying
