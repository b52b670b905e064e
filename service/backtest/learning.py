"""A learning allocator in memory: the twin of `storage/lua/_learning.lua`, and the service's own refits."""

import heapq
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from msgspec.structs import replace

from service.backtest.ledger import BATCH_REQUESTS, Ledger, PlayedDecision, play
from service.black_boxes.protocol import Progress
from service.core.arrays import Arrays
from service.core.batch import Batch
from service.core.errors import AllotmentError
from service.core.limits import Limits
from service.core.request import Request, stated_progress
from service.core.spec import Spec
from service.core.traffic import Traffic
from service.forecast import kept
from service.forecast.refit import Situation, refit, size_within_bounds
from service.forecast.schedule import Due
from service.method.fixed_prices import untrained_policy
from service.method.policy import Policy
from service.method.training import train


class Keeper:
    """The requests of lowest rank, as many as fit."""

    def __init__(self, seed: int, room_bytes: int) -> None:
        self._seed = seed
        self._room_bytes = room_bytes
        self._highest_first: list[tuple[float, bytes]] = []
        self._size_bytes = 0
        self._cutoff: dict[int, float] = {}

    def offer(self, requests: Sequence[Request], period: int, first_place: int) -> None:
        for index, draw, body in kept.candidates(
            requests, self._seed, self._cutoff.get(period, 0.0), self._room_bytes
        ):
            member = kept.STAMP.pack(period, first_place + index, np.nan) + body
            heapq.heappush(self._highest_first, (period - draw, member))
            self._size_bytes += len(member) + kept.OVERHEAD_BYTES
        while self._size_bytes > self._room_bytes:
            negated_rank, member = heapq.heappop(self._highest_first)
            self._size_bytes -= len(member) + kept.OVERHEAD_BYTES
            self._cutoff[period] = min(self._cutoff.get(period, 0.0), period - negated_rank)

    @property
    def members(self) -> list[bytes]:
        return [member for _, member in self._highest_first]


class Learner:
    """Traffic waits for each refit here, as if refits were instant."""

    def __init__(self, spec: Spec, samples: Batch | None, room_bytes: int = Limits.kept_bytes) -> None:
        self._spec = spec
        self._keeper = Keeper(spec.seed, room_bytes)
        self._period = 0
        self._due = Due()
        self._samples = None
        self.warnings: list[str] = []
        self.policy = untrained_policy(spec)
        if samples is not None:
            trained = train(spec, samples)
            shuffled = trained.simulation.shuffled
            size = size_within_bounds(len(shuffled), len(shuffled.value), len(shuffled.amount))
            self._samples = Traffic.evenly(shuffled.between(0, size), trained.report["horizon"])
            self.warnings = trained.report["warnings"]
            self._serve(trained.arrays, trained.report)

    def play_period(self, requests: Sequence[Request], progress: Progress) -> list[PlayedDecision]:
        self._period += 1
        requests = [replace(one, id=str(k)) if one.id is None else one for k, one in enumerate(requests)]
        ledger = Ledger(self._spec, self._period)
        if self._period > 1:
            self._refit(ledger, is_opening=True)
        decisions: list[PlayedDecision] = []
        stated = 0.0
        first = 0
        for count, request in enumerate(requests, 1):
            stated = stated_progress(request, self._spec.horizon) or stated
            is_due = self._spec.mode == "paced" and self._due.is_reached(
                stated or count / self._spec.horizon, count
            )
            if is_due or count - first == BATCH_REQUESTS or count == len(requests):
                decisions += play(self.policy, ledger, requests[first:count])
                self._keeper.offer(requests[first:count], self._period, first)
                first = count
                progress(count / len(requests))
            if is_due:
                self._refit(ledger, is_opening=False)
        return decisions

    def _refit(self, ledger: Ledger, *, is_opening: bool) -> None:
        situation = Situation(
            spec=self._spec,
            samples=self._samples,
            trained_in=0,
            kept=self._keeper.members,
            kept_since=(1, 0),
            period=self._period,
            requests=ledger.requests,
            clock=None,
            used=ledger.used,
            price=self.policy.planned_price,
            is_opening=is_opening,
            was_refitted=self.policy.only_for_period == self._period,
        )
        # As in the service, the old policy goes on if a black box refuses the samples.
        with suppress(AllotmentError):
            found = refit(situation)
            self._due = found.due
            if found.arrays and found.report:
                self._serve(found.arrays, found.report)

    def _serve(self, arrays: Arrays, report: dict[str, Any]) -> None:
        self._spec = self._spec.with_horizon(report["horizon"])
        self.policy = Policy(self._spec, arrays)
