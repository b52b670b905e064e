"""What a backtest comes to, in plain words."""

from collections.abc import Mapping
from typing import Any

from service.backtest.modes import LEARNERS, MODES

Figures = Mapping[str, Any]  # a result's summary

# Shortfalls this close to the least count as equal, and the value decides.
SHORTFALL_SLACK = 0.005
_MEANINGS = {
    "independent": "prices fixed by the samples",
    "paced": "prices steered by what is left",
    "learning": "paced, and learning from live traffic",
    "cold": "learning, with no samples",
    "strict": "the paper's algorithm, to the letter",
    "greedy": "first come, first served",
    "sample_lp": "fixed prices from one linear programme",
    "mirror_descent": "prices that aim at an even spend",
    "plan_tracking": "prices that aim at the samples' spend",
    "exponential_weights": "machines weighed by their load so far",
    "contracts_first": "contracts first, while they are behind",
}
COLUMN_MEANINGS = {
    "value": "what the accepted requests earned in the end",
    "makespan": "the load of the busiest machine",
    "of optimum": "beside the best plan of someone who knew every request in advance",
    "unused": "the share of the budgets that was left over",
    "undelivered": "the share of the minimums that was missed",
    "unserved": "requests that had to be served, and were not",
    "over max": "resources that went past their limit",
    "ran out": "resources that were used up",
}


def meaning(name: str, problem: str) -> str:
    return "the earliest finish" if (name, problem) == ("greedy", "load_balancing") else _MEANINGS[name]


def best_mode(results: Mapping[str, Figures], problem: str) -> str | None:
    """Doing without the samples is no advice for someone who has them."""
    ours = [name for name in results if name in (*MODES, *LEARNERS)]
    ours = [name for name in ours if name != "cold"] or ours
    if not ours:
        return None
    tolerated = min(results[name]["undelivered_share"] for name in ours) + SHORTFALL_SLACK
    sign = 1 if problem == "load_balancing" else -1

    def loss(name: str) -> tuple[bool, int, float]:
        result = results[name]
        return result["undelivered_share"] > tolerated, result["unserved"], sign * result["objective"]

    return min(ours, key=loss)


def verdict(results: Mapping[str, Figures], problem: str) -> str:
    """One sentence."""
    if (name := best_mode(results, problem)) is None:
        return "No mode of the service was run."
    best, plain = results[name], results.get("greedy")
    is_balancing = problem == "load_balancing"
    mode = f"The best mode, {'paced with learning' if name in LEARNERS else name},"
    opening = (
        f"{mode} {'loads the busiest machine with' if is_balancing else 'earns'} {_amount(best['objective'])}"
    )
    if plain is None:
        return f"{opening}."
    gain = best["objective"] - plain["objective"]
    share = f" ({abs(gain / plain['objective']):.1%})" if plain["objective"] else ""
    change = f"{_amount(abs(gain))}{share} {'more' if gain > 0 else 'less'} than"
    if abs(gain) <= 1e-9 * abs(best["objective"]):
        change = "the same as"
    asides = ""
    if best["undelivered_share"] or plain["undelivered_share"]:
        shares = [f"{1 - each['undelivered_share']:.1%}" for each in (best, plain)]
        asides += ", and delivers {} of the minimums against {}".format(*shares)
    if best["unserved"] or plain["unserved"]:
        asides += f", and leaves {best['unserved']:,} requests unserved against {plain['unserved']:,}"
    rival = "giving each job its earliest finish" if is_balancing else "first come, first served"
    return f"{opening}, which is {change} {rival}{asides}."


def _amount(number: float) -> str:
    return f"{number:,.0f}" if 1_000 <= abs(number) < 1e15 else f"{number:.4g}"
