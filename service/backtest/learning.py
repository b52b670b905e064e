"""A learning allocator in memory: the twin of `storage/lua/_learning.lua`, and the service's own refits."""

import heapq
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from msgspec import UNSET
from msgspec.structs import replace

from service.black_boxes.protocol import Progress
from service.core.arrays import Arrays
from service.core.errors import AllotmentError
from service.core.limits import Limits
from service.core.placing import window_place
from service.core.request import Outcome, Request, stated_progress
from service.core.samples import Source
from service.core.spec import Spec
from service.policy.fixed_prices import untrained_policy
from service.policy.policy import Policy
from service.refits import kept
from service.refits.history import Unpacker
from service.refits.refit import refit
from service.refits.schedule import Due
from service.refits.situation import Situation, size_within_bounds
from service.replay.ledger import Entry, Ledger, PlayedDecision
from service.replay.playing import BATCH_REQUESTS, played, with_ids
from service.training.training import Problem, train_on


class Keeper:
    """The requests of lowest rank, and their outcomes, as many as fit."""

    def __init__(self, seed: int, room_bytes: int) -> None:
        self._seed = seed
        self._room_bytes = room_bytes
        self._highest_first: list[tuple[float, bytes]] = []
        self._members: dict[bytes, None] = {}  # the same, in an order that is quicker to walk
        self._size_bytes = 0
        self._cutoff: dict[int, float] = {}
        self._rank_of: dict[tuple[int, int], float] = {}  # of the accepted ones, by period and place
        self.era = 1
        self.outcomes = 0

    def offer(self, requests: Sequence[Request], decisions: Sequence[PlayedDecision], ledger: Ledger) -> None:
        """They are the ledger's latest."""
        heard = [k for k, decision in enumerate(decisions) if decision.reason != "nothing_to_replace"]
        blind = [_without_outcomes(requests[k]) for k in heard]
        for index, draw, body in kept.candidates(
            blind, self._seed, self._cutoff.get(self.era, 0.0), self._room_bytes
        ):
            place = ledger.requests - len(heard) + index
            option, time = decisions[heard[index]].option, blind[index].time
            stamp = kept.STAMP.pack(ledger.period, place, ledger.now if time is None else time, self.era)
            self._push(draw - self.era, stamp + kept.pack_choice(option.id if option else None) + body)
            if option:
                self._rank_of[ledger.period, place] = draw - self.era
        self._make_room()

    def note(self, entry: Entry, outcome: Outcome | None, now: float) -> None:
        if (rank := self._rank_of.get((entry.period, entry.place))) is not None:
            stamp = kept.STAMP.pack(entry.period, entry.place, now, kept.OUTCOME_ERA)
            self._push(rank, stamp + (kept.pack_outcome(outcome) if outcome else b""))
            self.outcomes += 1
            self._make_room()

    @property
    def members(self) -> list[bytes]:
        return list(self._members)

    def _push(self, rank: float, member: bytes) -> None:
        heapq.heappush(self._highest_first, (-rank, member))
        self._members[member] = None
        self._size_bytes += len(member) + kept.OVERHEAD_BYTES

    def _make_room(self) -> None:
        while self._size_bytes > self._room_bytes:
            negated_rank, member = heapq.heappop(self._highest_first)
            self._members.pop(member, None)
            self._size_bytes -= len(member) + kept.OVERHEAD_BYTES
            self._cutoff[self.era] = min(self._cutoff.get(self.era, 0.0), self.era - negated_rank)


class Learner:
    """Traffic waits for each refit here, as if refits were instant."""

    def __init__(self, spec: Spec, problem: Problem | None, room_bytes: int = Limits.kept_bytes) -> None:
        self._spec = spec
        self._keeper = Keeper(spec.seed, room_bytes)
        self._opened = 1
        self._due = Due()
        self._unpacker = Unpacker(spec)
        self._samples = None
        self.ledger = Ledger(spec)
        self.warnings: list[str] = []
        self.policy = untrained_policy(spec)
        if problem is not None:
            trained, stated = train_on(problem), problem.stated
            size = size_within_bounds(len(stated), len(stated.batch.value), len(stated.batch.amount))
            share = stated.take(problem.stored_order(trained.simulation)[:size])
            self._samples = Source(share, len(stated) if spec.season_days else problem.horizon)
            self.warnings = trained.report["warnings"]
            self._serve(trained.arrays, trained.report)
        self._is_trained_by_user = problem is not None

        def note(entry: Entry, outcome: Outcome | None) -> None:
            # The service sees a settlement at the time of the request before it, and an expiry at its own.
            self._keeper.note(entry, outcome, self._last_time if outcome else self.ledger.now)

        self._last_time = 0.0
        self.ledger.on_outcome = note

    def play(
        self, requests: Sequence[Request], progress: Progress = lambda share: None
    ) -> list[PlayedDecision]:
        """They must lie in one period."""
        ledger, requests = self.ledger, with_ids(requests, self.ledger.requests)
        decisions: list[PlayedDecision] = []
        while (first := len(decisions)) < len(requests):
            self._advance(requests[first])
            if self._opened < ledger.period or self._has_outcomes_due:
                self._refit()
            if self.policy.probes and self._is_trained_by_user and ledger.count == 0:
                decisions += self._until_outcomes(untrained_policy(self._spec), requests[first : first + 1])
                continue
            count, is_due = self._until_due(requests[first : first + BATCH_REQUESTS])
            decisions += self._until_outcomes(self.policy, requests[first : first + count])
            progress(len(decisions) / len(requests))
            if is_due and len(decisions) == first + count:
                self._refit()
        return decisions

    @property
    def _has_outcomes_due(self) -> bool:
        return self._keeper.outcomes >= self._due.outcomes

    def _advance(self, request: Request) -> None:
        self._last_time = self.ledger.now
        self.ledger.advance(request.time)

    def _until_outcomes(self, policy: Policy, requests: Sequence[Request]) -> list[PlayedDecision]:
        """Plays them, or those before outcomes make a refit due. Each is kept before its outcome can come."""
        ledger, offered = self.ledger, 0
        decisions: list[PlayedDecision] = []
        for count, decision in enumerate(played(policy, ledger, requests), 1):
            decisions.append(decision)
            if count == len(requests):
                self._keeper.offer(requests[offered:], decisions[offered:], ledger)
            elif (time := requests[count].time) is not None and float(time) >= ledger.next_event:
                self._keeper.offer(requests[offered:count], decisions[offered:], ledger)
                offered = count
                self._advance(requests[count])
                if self._has_outcomes_due:
                    break
        return decisions

    def _until_due(self, requests: Sequence[Request]) -> tuple[int, bool]:
        """How many of them go before the traffic makes a refit due, and whether it then does."""
        ledger, spec, view = self.ledger, self._spec, self.ledger.view(numbers=())
        times = np.array([request.time for request in requests], np.float64)
        by_time = (times - (view.now if view.began is None else view.began)) / self.policy.period_seconds
        if spec.window:
            by_clock = (window_place(spec, np.nan_to_num(times)) - view.window).clip(0, 1)
            by_time = np.where(by_clock > 0, by_clock, by_time)
        progress = 0.0
        for count, (request, timed) in enumerate(zip(requests, by_time.tolist(), strict=True), 1):
            if request.time is not None:
                progress = timed if timed > 0 else 0.0
            progress = stated_progress(request, spec.horizon) or progress
            total = ledger.requests + count
            if self._due.is_reached(spec, progress or total / max(spec.horizon, 1), total, 0):
                return count, True
        return len(requests), False

    def _refit(self) -> None:
        ledger, keeper, policy = self.ledger, self._keeper, self.policy
        keeper.era += ledger.period - self._opened
        situation = Situation(
            spec=self._spec,
            samples=self._samples,
            trained_in=0,
            kept=keeper.members,
            kept_since=(1, 0),
            view=ledger.view(),
            era=keeper.era,
            outcomes=keeper.outcomes,
            is_opening=self._opened < ledger.period,
            price=policy.planned_price,
            period_seconds=policy.period_seconds,
            expectations=policy.expectations,
            was_refitted=policy.only_for_period == ledger.period,
            unpacker=self._unpacker,
        )
        self._opened = ledger.period
        self._due = self._due._replace(outcomes=max(2 * keeper.outcomes, 1))
        # As in the service, the old policy goes on if a black box refuses the samples.
        with suppress(AllotmentError):
            found = refit(situation)
            self._due = found.due
            keeper.era += found.begins_an_era
            if found.arrays and found.report:
                self._serve(found.arrays, found.report)

    def _serve(self, arrays: Arrays, report: dict[str, Any]) -> None:
        self._spec = self._spec.with_horizon(report["horizon"])
        self.ledger.change_spec(self._spec)
        self.policy = Policy(self._spec, arrays)


def _without_outcomes(request: Request) -> Request:
    if not any(option.outcome for option in request.options):
        return request
    return replace(request, options=[replace(option, outcome=UNSET) for option in request.options])
