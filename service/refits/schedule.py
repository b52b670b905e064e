"""When the next refit is due: often at first, when each request tells much, and near a period's end."""

import math
from typing import NamedTuple

from service.core.calendar import USUAL_SECONDS
from service.core.samples import Source
from service.core.spec import Spec

# A step of progress is this share of the progress so far, or of what is left, within these bounds.
STEP_SHARE = 0.5
SHORTEST_STEP, LONGEST_STEP = 1 / 512, 0.04
LAST_PROGRESS = 0.985
# While the traffic is as forecast, a step is this many times as long.
CALM_STEPS = 2
FEWEST_NEW_REQUESTS = 4
# Where nothing ends, a refit follows each such share of the horizon.
STEADY_STEP = 0.25
# A short season soon comes again, so its refits wait until they add this share to all that is known, or
# for this share of a season.
SHORT_SEASON_DAYS = 31
NEW_SHARE, LONGEST_STEADY_STEP = 0.125, 0.75


class Due(NamedTuple):
    """Either bound makes it due, so a caller's wrong progress can neither stop refits nor hurry them much."""

    progress: float = 1 / 256  # infinite once refits go by the count alone
    requests: float = 16
    least_requests: float = 8
    outcomes: float = 1  # that many make it due in any mode but `strict`

    def is_reached(self, spec: Spec, progress: float, requests: int, outcomes: int) -> bool:
        if spec.mode == "strict":
            return False
        goes_by_traffic = spec.mode == "paced" or self.progress == math.inf or _never_ends(spec)
        is_time = requests >= self.least_requests and (progress >= self.progress or requests >= self.requests)
        return (goes_by_traffic and is_time) or outcomes >= self.outcomes


def next_due(progress: float, requests: int, is_as_forecast: bool = False) -> Due:
    step = min(max(STEP_SHARE * min(progress, 1 - progress), SHORTEST_STEP), LONGEST_STEP)
    if is_as_forecast and progress + CALM_STEPS * step <= LAST_PROGRESS:
        step *= CALM_STEPS
    if progress + step > LAST_PROGRESS:
        return Due(math.inf, 2 * requests, 2 * requests)
    expected = requests * step / max(progress, step)  # how many more requests the step should bring
    least = requests + max(expected / 8, FEWEST_NEW_REQUESTS)
    return Due(progress + step, requests + 2 * expected, least)


def steadily_due(requests: int, horizon: int) -> Due:
    after = requests + max(min(requests, STEADY_STEP * horizon), 2 * FEWEST_NEW_REQUESTS)
    return Due(math.inf, after, after)


def seasonally_due(spec: Spec, requests: int, samples: Source | None) -> Due:
    due = steadily_due(requests, spec.horizon)
    if (spec.season_days or 0) > SHORT_SEASON_DAYS:
        return due
    known = requests + (samples.horizon if samples else 0)
    after = max(due.requests, requests + min(NEW_SHARE * known, LONGEST_STEADY_STEP * spec.horizon))
    # Where the samples state outcomes, live ones can wait for the next refit.
    return Due(math.inf, after, after, after if samples and samples.samples.outcomes else 1)


def _never_ends(spec: Spec) -> bool:
    """As far as the spec alone tells."""
    if not spec.follows_a_calendar:
        return False
    limited = (resource for resource in spec.resources.values() if resource.max is not None)
    return bool(spec.season_days) or all(
        each.resets in USUAL_SECONDS or each.rolling_seconds for each in limited
    )
