"""Do no harm: replay the traffic at several multiples of the fitted prices, and serve the one that is shown
to be best. A multiple of 0 is first come, first served.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from service import pacing
from service.black_boxes import black_box
from service.core.arrays import Arrays, Floats, Keys, section, sums
from service.core.batch import Batch
from service.core.spec import Spec
from service.core.traffic import Traffic
from service.pacing.curves import Curves
from service.pacing.machines import EarliestFinish, Weights
from service.pacing.pacer import Rule
from service.policy.check import Check
from service.policy.spend_plan import replayed_plans
from service.replay.drawn_tape import drawn_tape
from service.replay.tape import Tape
from service.replay.timed_tape import timed_tape
from service.replay.trials import Scoring, Step, try_out
from service.solvers.smoothing import appeal
from service.training.setting import Setting

# Each begins with no prices and the fitted ones. Of those that do equally well, the first with prices serves.
FACTORS = np.array([0.0, 1.0, 0.75, 0.5, 1.5, 2.0])
ON_OR_OFF, ON_OR_LOWER = FACTORS[:2], FACTORS[:3]
CONFIDENCE = 0.95  # on each side of an interval
# The fitted prices give way only to a factor that surely gains this much more.
LEAST_GAIN = 0.005
# Thinned beyond this many times the chance that the samples have anyway, a tape cannot tell factors apart.
ROUGH = 2.0
# Jobs are replayed one at a time, so a run has at most one for so many of the uses that a tape may have.
USES_FOR_A_JOB = 200
_ROUNDING = 1e-9

# By option, what a policy with no ledger would score at its own prices, and the cost that is part of that.
Fixed = Callable[[Batch, Keys], tuple[Floats, Floats | None]]


class Checked(NamedTuple):
    check: Check
    arrays: Arrays  # those that it adds to the policy's, or replaces


def checked(
    spec: Spec, traffic: Traffic, start: pacing.Start, arrays: Arrays, fixed: Fixed | None, setting: Setting
) -> Checked:
    """`spec` and `traffic` are those that the prices were fitted to."""
    translation, rng = setting.translation, np.random.default_rng(spec.seed)
    spans = translation.folds.spans if translation else np.ones(len(spec.resources))
    spec = translation.spec.with_horizon(spec.horizon) if translation else spec
    batch, is_balancing = traffic.requests, spec.problem == "load_balancing"
    is_replayed = (
        (np.diff(batch.option_start) > 0) & (batch.progress >= start.progress) & (traffic.weight > 0)
    )
    traffic = traffic.take(is_replayed.nonzero()[0]) if not is_replayed.all() else traffic
    if not len(traffic):
        return _concluded(Check(0.0, 0.0, 0.0, 0, 1.0), {})

    is_timed = bool(setting.excerpt) and not (is_balancing or black_box(spec.algorithm).SLOW)
    if is_timed and translation and setting.excerpt:
        tape, is_rough = timed_tape(translation, setting.excerpt, traffic, start, rng), False
    else:
        most_jobs = setting.most_uses // USES_FOR_A_JOB if is_balancing else np.inf
        tape = drawn_tape(traffic, spans, start, setting.most_uses, most_jobs, rng)
        chance = 1 + traffic.count / traffic.effective_size
        is_rough = traffic.count * tape.runs / tape.scored > ROUGH * chance
    keys = rng.integers(2**64, size=len(tape.requests), dtype=np.uint64)
    paced = section(arrays, "pacing")
    if is_balancing:
        merit = _makespans(spec, tape, Weights(spec, paced) if paced else None, fixed, keys)
        return _concluded(_verdict(-merit, ON_OR_OFF, tape, _unless_beaten if paced else _always), {})

    has_duties = bool(spec.lower.any()) or spec.on_exhaustion == "exceed"
    factors = ON_OR_OFF if has_duties else ON_OR_LOWER if is_rough else FACTORS
    if paced:
        scoring = _paced(spec, tape, Curves(spec, paced), keys, factors)
    else:
        assert fixed
        score, cost = fixed(tape.requests, keys)
        factors = factors if cost is not None else ON_OR_OFF
        by_factor = (
            score - (0.0 if cost is None else (factors[:, None] - 1) * cost) + np.zeros((len(factors), 1))
        )
        scoring = _against_no_prices(spec, tape, lambda step: by_factor[:, step.options], cost is not None)
    taken = try_out(spec, tape, scoring, len(factors)).taken
    run = tape.run[tape.requests.request_of_option]
    merit = np.array([sums(run, each * tape.worth, tape.runs) for each in taken])
    rule: _Choice = _unless_losing if is_rough else _best_unless_losing
    if has_duties:
        rule = _always
    elif is_timed and not _prices_what_lasts(arrays, setting):
        rule = _on_evidence
    check = _verdict(merit, factors, tape, rule)
    if check.price_factor == 1 or is_timed or start.progress:
        return _concluded(check, {})
    chosen = taken[factors.tolist().index(check.price_factor)]
    return _concluded(check, replayed_plans(tape.requests, chosen, traffic.count, len(spans)))


def _prices_what_lasts(arrays: Arrays, setting: Setting) -> bool:
    if not (setting.translation and setting.excerpt and "histories/prices" in arrays):
        return False
    lasts = ~setting.excerpt.is_timed[setting.translation.resource]
    return bool((arrays["histories/prices"][-1][lasts] > 0).any())


def _concluded(check: Check, arrays: Arrays) -> Checked:
    return Checked(check, {**arrays, "check": np.array(check, np.float64)})


def _paced(spec: Spec, tape: Tape, rule: Rule, keys: Keys, factors: Floats) -> Scoring:
    requests = tape.requests
    pricing = rule.pricing(requests, requests.progress_of_use)
    noisy = appeal(spec.problem, requests, keys, np.full(len(requests), rule.typical))

    def scoring(step: Step) -> Floats:
        cost = step.by_option(pricing(step.uses, step.used) * requests.amount[step.uses])
        return noisy[step.options] - factors[:, None] * cost

    return _against_no_prices(spec, tape, scoring, True)


def _against_no_prices(spec: Spec, tape: Tape, priced: Scoring, is_surplus: bool) -> Scoring:
    """The first way takes the highest value, after whatever a `min` is still owed."""
    requests = tape.requests
    plain = requests.value if spec.serves_all else np.where(requests.value >= 0, requests.value, -np.inf)
    lower = np.where(requests.amount > 0, spec.lower[requests.resource], 0.0)
    duty = 2 * np.abs(requests.value).max() + 1 if lower.any() else 0.0

    def scoring(step: Step) -> Floats:
        score = priced(step)
        if is_surplus and not spec.serves_all:
            score = np.where(score < 0, -np.inf, score)
        score[0] = plain[step.options]
        if duty:
            score[0] += duty * (step.by_option(np.where(step.used < lower[step.uses], 1.0, 0.0))[0] > 0)
        return score

    return scoring


def _makespans(spec: Spec, tape: Tape, rule: Rule | None, fixed: Fixed | None, keys: Keys) -> Floats:
    """By run: with the earliest finish, and with the policy."""
    requests = tape.requests
    whole = replace(requests, amount=requests.amount * tape.weight)

    def by_rule(rule: Rule) -> Scoring:
        pricing = rule.pricing(whole, requests.progress_of_use)
        return lambda step: -step.by_option(pricing(step.uses, step.used[0]) * whole.amount[step.uses])

    if rule:
        own = by_rule(rule)
    else:
        assert fixed
        score = fixed(requests, keys)[0][None, :]
        own = lambda step: score[:, step.options]  # noqa: E731
    makespans = np.zeros((2, tape.runs))
    for row, scoring in zip(makespans, (by_rule(EarliestFinish(len(spec.resources))), own), strict=True):
        used = try_out(spec, tape, scoring, 1).used[0]
        np.maximum.at(row, tape.run[requests.request_of_use], used[tape.account])
    return makespans


class _Gains(NamedTuple):
    """Each entry says what the factor of its row gains over that of its column."""

    mean: Floats
    margin: Floats

    @property
    def sure(self) -> Floats:
        return self.mean - self.margin


_Choice = Callable[[_Gains], int]


def _verdict(merit: Floats, factors: Floats, tape: Tape, choose: _Choice) -> Check:
    """`merit` is by factor and run."""
    from scipy.special import stdtrit  # serving never needs SciPy, which is slow to import

    means = np.abs(merit.mean(axis=1))
    unit = means[0] if means[0] > 1e-9 * means.max() else means.max() or 1.0
    ahead = (merit[:, None] - merit) / unit
    error = ahead.std(axis=2, ddof=1) * np.sqrt(tape.doubt + 1 / tape.runs)
    gains = _Gains(ahead.mean(axis=2), stdtrit(tape.runs - 1, CONFIDENCE) * error)
    best = choose(gains)
    gain, margin = float(gains.mean[best, 0]), float(gains.margin[best, 0])
    return Check(gain, gain - margin, gain + margin, tape.scored, float(factors[best]))


def _always(gains: _Gains) -> int:
    return 1


def _unless_beaten(gains: _Gains) -> int:
    best = int(gains.sure[:, 1].argmax())
    return best if gains.sure[best, 1] > LEAST_GAIN else 1


def _unless_losing(gains: _Gains, best: int = 1) -> int:
    """Where a budget lasts, theory backs the fitted prices, so they need only not lose."""
    best = best if gains.mean[best, 0] > -_ROUNDING else 1 + int(gains.mean[1:, 0].argmax())
    return best if gains.mean[best, 0] > -_ROUNDING else 0


def _best_unless_losing(gains: _Gains) -> int:
    return _unless_losing(gains, _unless_beaten(gains))


def _on_evidence(gains: _Gains) -> int:
    """Where it is soon back, prices rest on a model of the traffic, and must prove themselves."""
    best = _unless_beaten(gains)
    return best if gains.sure[best, 0] > -_ROUNDING else int(gains.sure[:, 0].argmax())
