"""One refit, from what an allocator holds to its next policy. The service and backtests both call this."""

import numpy as np

from service.core.accounts import Accounts
from service.core.calendar import DAY_SECONDS
from service.core.computing import as_in_the_service
from service.core.samples import Samples, Source
from service.core.timeline import Stretch
from service.refits import endless, periodic
from service.refits.history import History, Unpacker
from service.refits.outcomes import observed_in, untried_ids
from service.refits.situation import Refit, Situation
from service.refits.timeline import setting_of, with_timeline
from service.translation.expectations import Expectations, Observed
from service.translation.fitting import fit, may_be_short_lived, needs_translation

# Outcomes are news once they change the expected value or use of the traffic by this log ratio.
LEAST_CHANGE = 0.05
# Where nothing states a period, an era grows with the traffic: up to a day, or to so many requests.
MOST_IN_AN_ERA = 10_000


@as_in_the_service()
def refit(situation: Situation) -> Refit:
    found = _refit(situation)
    return found._replace(due=found.due._replace(outcomes=max(2 * situation.outcomes, found.due.outcomes)))


def _refit(situation: Situation) -> Refit:
    spec, given = situation.spec, situation.samples
    accounts = given.samples.accounts if given else Accounts(spec)
    everything = (situation.unpacker or Unpacker(spec)).unpack(situation.kept)
    rng = np.random.default_rng([spec.seed, situation.view.period])
    observed = [] if spec.mode == "strict" else _observed(situation, everything, accounts)
    untried = [] if given and given.samples.outcomes else untried_ids(everything) if observed else []
    timeline: list[Stretch] = []
    if may_be_short_lived(spec, observed):
        timeline, situation, everything = with_timeline(situation, everything, accounts)
        given = situation.samples
    if spec.season_days:
        return endless.refit_season(situation, everything, accounts, timeline, observed, untried, rng)

    periods = periodic.periods_of(situation, everything, accounts)
    sources = [
        *periods.earlier,
        *filter(None, [given, periods.live and _as_a_whole_period(periods.live, spec.horizon)]),
    ]
    if not (observed or any(needs_translation(spec, source.samples) for source in sources)):
        setting = setting_of(None, [], situation.period_seconds)
        return periodic.refit_period(situation, periods, setting, False, rng)
    seconds, era_seconds = _period_seconds(situation, everything)
    translation = fit(spec, sources, observed, seconds, untried=untried)
    if translation.is_endless and era_seconds > seconds:
        sources = [each._replace(horizon=each.horizon * era_seconds / seconds) for each in sources]
        translation, seconds = fit(spec, sources, observed, era_seconds, untried=untried), era_seconds
    setting = setting_of(translation, timeline, situation.period_seconds)
    if translation.is_endless:
        return endless.refit_steadily(situation, everything, accounts, setting, seconds, rng)
    has_news = _differ(situation.expectations, translation.expectations, sources[-1].samples)
    return periodic.refit_period(situation, periods, setting, has_news, rng)


def _as_a_whole_period(live: Source, horizon: int) -> Source:
    return live._replace(horizon=max(live.horizon, horizon))


def _observed(situation: Situation, everything: History, accounts: Accounts) -> list[Observed]:
    spec, given = situation.spec, situation.samples
    observed = [Observed.stated(given.samples)] if given and given.samples.outcomes else []
    if not everything.has_outcomes:
        return observed
    progress = [
        some.progress(spec, max(spec.horizon, some.length), situation.period_seconds)
        for some in everything.by_period().values()
    ]
    return [*observed, observed_in(everything, np.concatenate(progress), accounts, situation.view.now)]


def _period_seconds(situation: Situation, everything: History) -> tuple[float, float]:
    """How long `horizon` requests take, by the live traffic if nothing else tells, and how long an era is."""
    spec = situation.spec
    seconds = spec.window.usual_seconds if spec.window else situation.period_seconds
    if seconds > 0 or not everything:
        return seconds, seconds
    longest = max(everything.by_period().values(), key=len)
    rate, count = longest.rate, longest.length
    return (spec.horizon or count) / rate, min(min(count, MOST_IN_AN_ERA) / rate, DAY_SECONDS)


def _differ(old: Expectations | None, new: Expectations | None, traffic: Samples) -> bool:
    batch, resource = traffic.batch, traffic.accounts.resource[traffic.batch.resource]
    was, now = (
        each.finals(traffic, resource)[:2] if each else (batch.value, batch.amount) for each in (old, new)
    )
    return any(
        np.abs(one - other).sum() > LEAST_CHANGE * np.abs(one).sum()
        for one, other in zip(was, now, strict=True)
    )
