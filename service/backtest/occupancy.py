"""How full a rented resource was. All its use comes back, so what is left in the end says nothing."""

from collections.abc import Sequence

import numpy as np

from service.backtest.logs import Log, has_spans
from service.core.arrays import Floats, Ints, sums
from service.core.spec import Spec


def mean_occupancy(spec: Spec, periods: Sequence[tuple[Log, Ints]]) -> Floats:
    """By resource: the share of its `max` that was in use, as a mean over time. NaN unless it is rented.

    It is rented if the requests, all taken, would hold more of it for a while than they would keep for good.
    """
    resources = len(spec.names)
    lent, kept, taken = np.zeros((3, resources))
    seconds, is_offered = 0.0, np.zeros(periods[0][0].stated.accounts.count, np.bool_)
    last_time = {log.timeline: log.time[-1] for log, _ in periods}
    lasts = np.array([not has_spans(own) for own in spec.calendars], np.bool_)
    outlives_periods = np.array([resets == "never" for resets in spec.resets], np.bool_)
    for number, (log, chosen) in enumerate(periods):
        if np.isnan(log.time).all():
            continue
        batch, stated = log.batch, log.stated.batch
        is_last = number + 1 == len(periods) or periods[number + 1][0].timeline != log.timeline
        end = log.time[-1] if is_last else np.fmax(periods[number + 1][0].time[0], log.time[-1])
        ends = np.where(outlives_periods, last_time[log.timeline], end)[batch.resource]
        left = np.nan_to_num(ends - log.time[batch.request_of_use])
        held = np.minimum(np.nan_to_num(log.final.seconds)[batch.option_of_use], left)
        for_a_while, for_good = stated.amount * held, batch.amount * (left - held)
        lent += sums(batch.resource, for_a_while, resources)
        kept += sums(batch.resource, for_good, resources)
        uses = log.uses(chosen)
        taken += sums(batch.resource[uses], (for_a_while + for_good)[uses], resources)
        seconds += end - np.nanmin(log.time)
        is_offered[stated.resource] = True
    accounts = np.bincount(periods[0][0].stated.accounts.resource[is_offered], minlength=resources)
    room = np.where(lasts & (lent > kept) & np.isfinite(spec.upper), spec.upper, 0.0) * accounts * seconds
    return taken / np.where(room > 0, room, np.nan)
