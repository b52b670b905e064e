"""One refit, from what an allocator holds to its next policy. The service and backtests both call this."""

import numpy as np

from service.core.accounts import Accounts
from service.core.samples import Samples, Source
from service.refits import endless, kept, periodic
from service.refits.kept import Kept
from service.refits.outcomes import observed_in, untried_ids
from service.refits.situation import Refit, Situation
from service.training.training import as_stated
from service.translation.expectations import Expectations, Observed
from service.translation.fitting import fit, needs_translation

# Outcomes are news once they change the expected value or use of the traffic by this log ratio.
LEAST_CHANGE = 0.05


def refit(situation: Situation) -> Refit:
    found = _refit(situation)
    return found._replace(due=found.due._replace(outcomes=max(2 * situation.outcomes, 1)))


def _refit(situation: Situation) -> Refit:
    spec, given = situation.spec, situation.samples
    accounts = given.samples.accounts if given else Accounts(spec)
    everything = kept.unpack(situation.kept)
    rng = np.random.default_rng([spec.seed, situation.view.period])
    periods = periodic.periods_of(situation, everything, accounts)
    observed = [] if spec.mode == "strict" else _observed(situation, everything, accounts)
    untried = [] if given and given.samples.outcomes else untried_ids(everything) if observed else []
    if spec.season_days:
        return endless.refit_season(situation, everything, accounts, observed, untried)

    sources = [
        *periods.earlier,
        *filter(None, [given, periods.live and _as_a_whole_period(periods.live, spec.horizon)]),
    ]
    translation, has_news = None, False
    if observed or any(needs_translation(spec, source.samples) for source in sources):
        seconds = _period_seconds(situation, everything)
        translation = fit(spec, sources, observed, seconds, untried=untried)
        if translation.is_endless:
            return endless.refit_steadily(situation, everything, accounts, translation, seconds, rng)
        has_news = _differ(situation.expectations, translation.expectations, sources[-1].samples)
    found = periodic.refit_period(situation, periods, translation, has_news, rng)
    if not (found.arrays and found.report):
        return found
    arrays, report = as_stated(found.arrays, found.report, translation, situation.period_seconds)
    return found._replace(arrays=arrays, report=report)


def _as_a_whole_period(live: Source, horizon: int) -> Source:
    return live._replace(horizon=max(live.horizon, horizon))


def _observed(situation: Situation, everything: list[Kept], accounts: Accounts) -> list[Observed]:
    spec, given = situation.spec, situation.samples
    observed = [Observed.stated(given.samples)] if given and given.samples.outcomes else []
    if not any(one.outcome for one in everything):
        return observed
    progress = [
        kept.progress_of(some, spec, max(spec.horizon, some[-1].place + 1), situation.period_seconds)
        for some in kept.by_period(everything).values()
    ]
    live = observed_in(everything, np.concatenate(progress), accounts, situation.view.now)
    return [*observed, live] if live else observed


def _period_seconds(situation: Situation, everything: list[Kept]) -> float:
    """How long `horizon` requests take, by the live traffic if nothing else tells."""
    spec = situation.spec
    if spec.window:
        return spec.window.usual_seconds
    if situation.period_seconds > 0 or not everything:
        return situation.period_seconds
    return spec.horizon / kept.rate_of(max(kept.by_period(everything).values(), key=len))


def _differ(old: Expectations | None, new: Expectations | None, traffic: Samples) -> bool:
    batch, resource = traffic.batch, traffic.accounts.resource[traffic.batch.resource]
    was, now = (
        each.finals(traffic, resource)[:2] if each else (batch.value, batch.amount) for each in (old, new)
    )
    return any(
        np.abs(one - other).sum() > LEAST_CHANGE * np.abs(one).sum()
        for one, other in zip(was, now, strict=True)
    )
