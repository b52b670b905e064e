"""The forecast in the middle of a period: the samples, corrected, mixed with the live traffic so far."""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from service.core.arrays import Floats, quantiles
from service.core.spec import Spec
from service.core.traffic import Traffic
from service.pacing.price_plan import Start, price_rest
from service.refits import corrections
from service.refits.corrections import Correction
from service.refits.likeness import Ruler, profile
from service.refits.refutation import Refuted, at_even_pace, refuted

# Evidence comes from all the live traffic, unless one of these latest shares of it gives a correction that
# differs by a log ratio of CHANGE. It takes FEWEST_TO_CHANGE requests to show that.
LATEST_SHARES = (0.5, 0.25)
CHANGE = 0.35
FEWEST_TO_CHANGE = 100
# As a forecast, a live request weighs half as much as one that came this share of the evidence later.
HALF_LIFE = 0.7
# The live traffic's likely error counts this many times, since the samples can know the future and it cannot.
CAUTION = 2.0
# How the samples change through a period is measured on this many parts of it. Live traffic differs from the
# samples as a whole only beyond this many times the parts' own mean gap from the whole.
PARTS, PARTS_APART = 8, 4.0
# The first policy stays until a sure correction has this log ratio, or until the live share is this large and
# removes an error of this many times the chance in the traffic itself.
LEAST_CORRECTION, LEAST_SHARE, LEAST_GAIN = 0.1, 0.3, 6.0

_GOLDEN_RATIO = (5**0.5 - 1) / 2


class Forecast(NamedTuple):
    traffic: Traffic  # the whole period: as it came so far, and as it is expected from now on
    live_share: float  # of what is expected
    correction: Correction
    is_news: bool  # it differs enough from the samples to be worth a new policy


class _Evidence(NamedTuple):
    live: Traffic
    first: float  # the progress from which it came
    correction: Correction


def forecast(spec: Spec, prior: Traffic | None, live: Traffic, since: float, start: Start) -> Forecast:
    """`live` is what has come from progress `since` up to the start's. `prior` covers a whole period."""
    now = start.progress
    wrong = Refuted() if prior is None else refuted(spec, prior, live, since, now)
    if prior is not None and wrong.pace:
        prior = at_even_pace(prior)
    if prior is not None and not len(prior.between(now, np.inf)):
        prior = None
    evidence = _evidence(spec, prior, live, since, now)
    correction = evidence.correction
    if prior is None:
        count = (spec.horizon or 1) * correction.traffic * (1 - now)
        repeated = _repeated(evidence.live, count, np.array([now, 1.0]))
        return Forecast(Traffic.joined([live, repeated]), 1.0, correction, True)

    corrected = correction.of(prior)
    future = corrected.between(now, np.inf)
    repeated = _repeated(evidence.live, future.count, future.requests.progress)
    share, gain = (1.0, np.inf) if wrong.content else _live_share(spec, corrected, evidence, repeated, start)
    parts = [live, future.times(1 - share), repeated.times(share)]
    is_corrected = correction.is_sure and correction.distance(Correction()) >= LEAST_CORRECTION
    is_news = is_corrected or wrong.pace or (share >= LEAST_SHARE and gain >= LEAST_GAIN)
    return Forecast(Traffic.joined([part for part in parts if part.count]), share, correction, is_news)


def _evidence(spec: Spec, prior: Traffic | None, live: Traffic, since: float, now: float) -> _Evidence:
    def from_progress(first: float) -> _Evidence:
        latest = live.between(first, np.inf)
        if prior is None:
            return _Evidence(latest, first, corrections.by_horizon(spec.horizon, latest, first, now))
        return _Evidence(latest, first, corrections.by_samples(spec, prior, latest, first, now))

    evidence = from_progress(since)
    for share in LATEST_SHARES:
        first = quantiles(live.requests.progress, np.array([1 - share])).item()
        if share * len(live) >= FEWEST_TO_CHANGE and first < live.requests.progress.max():
            latest = from_progress(first)
            if latest.correction.distance(evidence.correction) > CHANGE:
                evidence = latest
    return evidence


def _repeated(live: Traffic, count: float, like: Floats) -> Traffic:
    """The live requests again, standing for so many, at progresses that are spread as the given ones are."""
    places = (np.arange(len(live)) * _GOLDEN_RATIO + 0.5) % 1  # even over any run of requests
    weight = live.weight * 0.5 ** (np.linspace(1, 0, len(live)) / HALF_LIFE)
    requests = replace(live.requests, progress=quantiles(like, places))
    return Traffic(requests, weight * (count / weight.sum()))


def _live_share(
    spec: Spec, prior: Traffic, evidence: _Evidence, repeated: Traffic, start: Start
) -> tuple[float, float]:
    """The live traffic's weight, and the error that it removes over the chance in the traffic to come.

    The samples are *wrong* by as much as they missed the live traffic. The live traffic is *moving* away by
    as much as the samples say that the future differs from the past.
    """
    prices = [start.price, price_rest(spec, repeated, start)[1]]
    live = profile(spec, evidence.live, prices)
    whole = profile(spec, prior, prices)
    past = profile(spec, prior.between(evidence.first, start.progress), prices)
    future = profile(spec, prior.between(start.progress, np.inf), prices)
    ruler = Ruler(past, future, live)

    # Early on, the samples of the past are too few to tell either. The rest of the samples stand in.
    cuts = [*quantiles(prior.requests.progress, np.arange(PARTS) / PARTS), np.inf]
    parts = [profile(spec, prior.between(first, last), prices) for first, last in pairwise(cuts)]
    structure = float(np.mean([ruler.gap(part, whole) for part in parts]))
    unknown_past = structure * ruler.noise(past) / (structure + ruler.noise(past) or 1.0)

    wrong = max(ruler.gap(past, live), ruler.gap(whole, live) - PARTS_APART * structure) + ruler.noise(future)
    moving = max(ruler.gap(past, future), unknown_past) + ruler.noise(live)
    if not wrong:
        return 0.0, 0.0
    share = wrong**2 / (wrong**2 + (CAUTION * moving) ** 2)
    return share, share * wrong / ruler.noise(future._replace(size=repeated.count))
