"""Live requests through a policy and the ledger's twin, as the service would take them."""

from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from service.black_boxes.protocol import Progress
from service.core.batch import flatten
from service.core.coins import request_keys
from service.core.request import Request, earlier_of, first_alike
from service.policy.amending import Owned, growth_of, rank_amendment
from service.policy.policy import Policy, rank_forced
from service.replay.ledger import Ledger, PlayedDecision

BATCH_REQUESTS = 500
_FEWEST_RANKED = 8


def play(
    policy: Policy,
    ledger: Ledger,
    requests: Sequence[Request],
    batch_requests: int = BATCH_REQUESTS,
    progress: Progress = lambda share: None,
) -> list[PlayedDecision]:
    """A request without an id gets its index in the period."""
    decisions: list[PlayedDecision] = []
    size = batch_requests
    while (first := len(decisions)) < len(requests):
        ledger.advance(requests[first].time)
        some = requests[first : first + size]
        decided = _commit(policy, ledger, with_ids(some[: first_alike(some)], ledger.requests))
        decisions += decided
        size = min(max(2 * len(decided), _FEWEST_RANKED), batch_requests)
        progress(len(decisions) / len(requests))
    return decisions


def with_ids(requests: Sequence[Request], first: int = 0) -> list[Request]:
    return [
        replace(each, id=str(index)) if each.id is None else each
        for index, each in enumerate(requests, first)
    ]


def _commit(policy: Policy, ledger: Ledger, requests: list[Request]) -> list[PlayedDecision]:
    """Paced prices hold only until time changes the ledger, so they may decide just the first requests."""
    spec, first = ledger.spec, requests[0]
    is_paced = policy.pacer is not None and not first.force
    if (
        ledger.stopped
        and first.amends is None
        and not (first.force or any(each.time is not None for each in requests))
    ):
        return [ledger.decide((), request) for request in requests]
    flat = flatten(requests, spec)
    if first.force:
        ranking = rank_forced(flat.batch, spec)
    else:
        numbers = np.unique(flat.batch.resource).tolist()
        view = ledger.view(flat.accounts, numbers, earlier_of(first)) if is_paced else None
        keys = request_keys(requests, spec.seed)
        ranking = policy.rank(requests, flat, keys, view, ledger.now)
        if first.amends is not None and (amended := ledger.entries.get(first.amends)):
            growth = growth_of(first, Owned(amended.value, amended.use))
            as_it_is = ledger.view(flat.accounts, numbers) if is_paced else None
            of_growth = policy.rank([growth], flatten([growth], spec), keys, as_it_is, ledger.now)
            ranking = rank_amendment(growth, ranking, of_growth, spec.serves_all)
    ranked = [flat.options[option] for option in ranking.ranked.tolist()]
    starts = ranking.ranked_start.tolist()
    decisions: list[PlayedDecision] = []
    for k, request in enumerate(requests):
        if k and is_paced and request.time is not None and float(request.time) >= ledger.next_event:
            break
        ledger.advance(request.time)
        decisions.append(ledger.decide(ranked[starts[k] : starts[k + 1]], request))
    return decisions
