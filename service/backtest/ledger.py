"""The served cap, `storage/lua/commit.lua`, in memory; and live requests played through it."""

from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

import numpy as np
from msgspec.structs import replace

from service.black_boxes.protocol import Progress
from service.core.amounts import approximately, to_billionths
from service.core.arrays import Floats
from service.core.batch import flatten
from service.core.coins import request_keys
from service.core.request import Option, Request
from service.core.spec import Spec
from service.core.view import LedgerView
from service.method.policy import Policy

BATCH_REQUESTS = 500

Reason = Literal["chosen", "fallback", "priced_out", "exhausted", "stopped"]


class PlayedDecision(NamedTuple):
    option: Option | None
    reason: Reason
    blocked_by: tuple[str, ...] = ()  # what the options passed over were short of


class Ledger:
    """One period's spend."""

    def __init__(self, spec: Spec, period: int = 1) -> None:
        self.spec = spec
        self.period = period
        self.requests = 0
        self.value = 0.0
        self.stopped = False
        self.used_billionths = dict.fromkeys(spec.resources, 0)
        self._max_billionths = {
            name: to_billionths(resource.max)
            for name, resource in spec.resources.items()
            if resource.max is not None and spec.on_exhaustion != "exceed"
        }
        self._used = np.zeros(len(spec.resources))

    @property
    def used(self) -> Floats:
        return self._used.copy()

    def view(self) -> LedgerView:
        return LedgerView(self.used, self.requests, period=self.period)

    def decide(self, ranked: Iterable[Option]) -> PlayedDecision:
        """Charge the first of the options, best first, that the spec's `on_exhaustion` allows."""
        self.requests += 1
        if self.stopped:
            return PlayedDecision(None, "stopped")
        blocked_by: tuple[str, ...] = ()
        for option in ranked:
            short = self._charge(option)
            if not short:
                return PlayedDecision(option, "fallback" if blocked_by else "chosen", blocked_by)
            blocked_by = tuple(dict.fromkeys(blocked_by + short))
            if self.spec.on_exhaustion != "next_best":
                break
        if not blocked_by:
            return PlayedDecision(None, "priced_out")
        self.stopped = self.spec.on_exhaustion == "stop"
        return PlayedDecision(None, "exhausted", blocked_by)

    def _charge(self, option: Option) -> tuple[str, ...]:
        """Charge all of its resources, or else none and name those that are short."""
        used, most = self.used_billionths, self._max_billionths
        after = {name: used[name] + to_billionths(amount) for name, amount in option.use.items() if amount}
        short = [name for name, total in after.items() if total > most.get(name, total)]
        if short:
            return tuple(short)
        for name, total in after.items():
            used[name] = total
            self._used[self.spec.index[name]] = approximately(total)
        self.value += option.value
        return ()


def play(
    policy: Policy,
    ledger: Ledger,
    requests: Sequence[Request],
    batch_requests: int = BATCH_REQUESTS,
    progress: Progress = lambda share: None,
) -> list[PlayedDecision]:
    """Decide the requests as the server would. One without an id gets its index in the period."""
    decisions: list[PlayedDecision] = []
    for first in range(0, len(requests), batch_requests):
        if ledger.stopped:
            return decisions + [ledger.decide(()) for _ in range(first, len(requests))]
        batch = [
            replace(request, id=str(index)) if request.id is None else request
            for index, request in enumerate(requests[first : first + batch_requests], ledger.requests)
        ]
        flat = flatten(batch, ledger.spec)
        ranking = policy.rank(flat.batch, request_keys(batch, ledger.spec.seed), ledger.view())
        ranked = [flat.options[option] for option in ranking.ranked.tolist()]
        starts = ranking.ranked_start.tolist()
        decisions += [ledger.decide(ranked[starts[k] : starts[k + 1]]) for k in range(len(batch))]
        progress(len(decisions) / len(requests))
    return decisions
