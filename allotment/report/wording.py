"""The words that the command and the report both use."""

from collections.abc import Mapping
from typing import Any

from service.backtest.verdict import amount

WHAT_IF_TITLE = "What the best plan in hindsight would have earned with other limits"
# There is none for a verdict that gives no reason to serve.
SERVING_TITLES = {
    None: "To serve it",
    "gain": "To serve it",
    "trade": "To serve it",
    "too_close": "To try it anyway",
}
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
    "occupancy": "the share of what is rented that was in use, as a mean over time",
    "undelivered": "the share of the minimums that was missed",
    "unserved": "requests that had to be served, and were not",
    "over max": "resources that went past their limit",
    "ran out": "resources that were used up",
}


def meaning(name: str, problem: str) -> str:
    return "the earliest finish" if (name, problem) == ("greedy", "load_balancing") else _MEANINGS[name]


def what_if_lines(entry: Mapping[str, Any]) -> list[str]:
    def told(side: Mapping[str, Any]) -> str:
        if side["change"] is None:
            return "no plan meets the limits"
        share = "" if side["share"] is None else f" ({abs(side['share']):.1%})"
        change = f"{amount(abs(side['change']))}{share} {'more' if side['change'] > 0 else 'less'}"
        return change if side["change"] else "the same"

    return [
        f"{entry['resource']} with a {entry['limit']} of {amount(side['amount'])}, "
        f"not {amount(entry['amount'])}: {told(side)}"
        for side in (entry["more"], entry["less"])
    ]
