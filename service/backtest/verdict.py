"""What a backtest comes to: which mode to serve, what that gains, and how to say so in plain words."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

from service.backtest.gain import CONFIDENCE, Gain, gain_over
from service.backtest.modes import LEARNERS
from service.backtest.results import SHORTFALL_SLACK, Result

Call = Literal["gain", "loss", "trade", "too_close", "no_shortage"]

# The best of several, picked afterwards, flatters itself. So the first that ran is advised, unless a later
# one is clearly better. Doing without the samples is no advice for someone who has them.
PREFERENCE = ("learning", "paced", "independent", "strict")
LEAST_LEAD = 0.005
# Delivering a point more of the minimums is worth so many points of the value, up to this share of it.
VALUE_OF_DELIVERY, MOST_VALUE_GIVEN_UP = 2.0, 0.5
# Where no more than this share of the requests met a limit, the log may hold only the accepted ones.
FEW_TURNED_AWAY = 0.02
_CURE = (
    "To get one that can, add the requests that were turned away, which most exports leave out, "
    "or try lower limits."
)


class Verdict(NamedTuple):
    text: str
    best: str | None = None
    call: Call | None = None
    gain: Gain | None = None


def verdict_on(results: Mapping[str, Result]) -> Verdict:
    ours = [name for name in PREFERENCE if name in results] or [name for name in LEARNERS if name in results]
    if not ours:
        return Verdict("No mode of the service was run.")
    name = ours[0]
    for other in ours[1:]:
        if _is_better(results[other], results[name], len(ours) - 1):
            name = other
    best, plain = results[name], results.get("greedy")
    achieves = "loads the busiest machine with" if _is_balancing(best) else "earns"
    opening = f"The best mode, {_spoken(name)}, {achieves} {amount(best.objective)}"
    trade = _trade(best, {other: results[other] for other in ours})
    if plain is None:
        return Verdict(f"{opening}.{trade}", name)
    gain = gain_over(best, plain, 1 if name == ours[0] else len(ours))
    call = _call(gain, best, plain)
    text = _sentences(opening, call, gain, best, plain) + trade
    if (cold := results.get("cold")) and all(_is_better(cold, each, len(ours)) for each in (best, plain)):
        text += (
            f" With no samples at all it {achieves} {amount(cold.objective)}, so these samples may mislead."
        )
    return Verdict(text, name, call, gain)


def _is_better(one: Result, other: Result, choices: int) -> bool:
    if _is_balancing(one) and one.unserved != other.unserved:
        return one.unserved < other.unserved  # refusing a job flatters a makespan
    if one.missed < other.missed - SHORTFALL_SLACK:
        return _is_worth_delivering(one, other)
    if other.missed < one.missed - SHORTFALL_SLACK and _is_worth_delivering(other, one):
        return False
    return gain_over(one, other, choices).low > LEAST_LEAD * abs(other.objective)


def _is_worth_delivering(fuller: Result, richer: Result) -> bool:
    share = min(VALUE_OF_DELIVERY * (richer.missed - fuller.missed), MOST_VALUE_GIVEN_UP)
    return richer.objective - fuller.objective <= share * abs(richer.objective)


def _call(gain: Gain, best: Result, plain: Result) -> Call:
    misses_more = best.missed - plain.missed
    if gain.low > 0:
        return "trade" if misses_more > SHORTFALL_SLACK else "gain"
    if misses_more < -SHORTFALL_SLACK:
        return "trade" if gain.high < 0 else "gain"
    if not (_is_balancing(best) or plain.turned_away or plain.missed):
        return "no_shortage"
    return "loss" if gain.high < 0 else "too_close"


def _sentences(opening: str, call: Call, gain: Gain, best: Result, plain: Result) -> str:
    is_balancing = _is_balancing(best)
    rival = "giving each job its earliest finish" if is_balancing else "first come, first served"
    asides = ""
    if best.shortfall or plain.shortfall:
        asides += f", and delivers {1 - best.shortfall:.1%} of the minimums against {1 - plain.shortfall:.1%}"
    if best.unserved or plain.unserved:
        asides += f", and leaves {best.unserved:,} of the requests unserved against {plain.unserved:,}"

    def shown(part: float, sign: str = "") -> str:
        return f"{part / abs(plain.objective):{sign}.1%}" if plain.objective else amount(part)

    interval = f"{CONFIDENCE:.0%} interval"
    if gain.low <= 0 <= gain.high:
        between = f"the {interval} of the gain runs from {shown(gain.low, '+')} to {shown(gain.high, '+')}"
        what = "In value that" if asides and not is_balancing else "That"
        told = (
            f"{opening} against {amount(plain.objective)} for {rival}{asides}. "
            f"{what} is too close to call{f': {between}' if gain.low < gain.high else ''}."
        )
    else:
        least, most = sorted([abs(gain.low), abs(gain.high)])
        share = f"{shown(abs(gain.amount))}; " if plain.objective else ""
        change = f"{amount(abs(gain.amount))} ({share}{interval} {shown(least)} to {shown(most)})"
        told = f"{opening}, which is {change} {'more' if best.objective > plain.objective else 'less'} than"
        told += f" {rival}{asides}."
    if call == "no_shortage":
        return f"Every request fitted within the limits, so this log cannot show a gain. {_CURE} {told}"
    if call in ("loss", "too_close") and 0 < plain.turned_away <= FEW_TURNED_AWAY * plain.requests:
        fitted = f"All but {plain.turned_away:,} of the {plain.requests:,} requests fitted within the limits"
        return f"{told} {fitted}, so this log can hardly show a gain. {_CURE}"
    return told


def _trade(best: Result, ours: Mapping[str, Result]) -> str:
    """What it would cost to deliver more than the advised mode does."""
    name, fullest = min(ours.items(), key=lambda each: (each[1].missed, -each[1].objective))
    if _is_balancing(best) or fullest.missed >= best.missed - SHORTFALL_SLACK or not best.objective:
        return ""
    duty = (
        f"delivers {1 - fullest.shortfall:.1%} of the minimums"
        if fullest.shortfall < best.shortfall
        else f"leaves {fullest.unserved:,} of the requests unserved"
    )
    less = (best.objective - fullest.objective) / abs(best.objective)
    return f" Mode {_spoken(name)} {duty}, but earns {less:.0%} less: choose it only if that is worth more."


def _is_balancing(result: Result) -> bool:
    return result.spec.problem == "load_balancing"


def _spoken(name: str) -> str:
    return "paced with learning" if name in LEARNERS else name


def amount(number: float) -> str:
    return f"{number:,.0f}" if 1_000 <= abs(number) < 1e15 else f"{number:.4g}"
