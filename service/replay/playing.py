"""Live requests through a policy and the ledger's twin, as the service would take them."""

from collections.abc import Iterator, Sequence

import numpy as np
from msgspec.structs import replace

from service.black_boxes.protocol import Progress
from service.core.batch import Flattened, flatten
from service.core.coins import request_keys
from service.core.request import Request, earlier_of, first_alike
from service.policy.amending import Owned, growth_of, rank_amendment
from service.policy.policy import Policy, rank_forced
from service.replay.ledger import Ledger, PlayedDecision

BATCH_REQUESTS = 500
_FEWEST_RANKED = 8
# Ranking a batch costs as much as pricing so many uses one by one, however small it is.
_USES_FOR_A_BATCH = 150


def play(
    policy: Policy,
    ledger: Ledger,
    requests: Sequence[Request],
    batch_requests: int = BATCH_REQUESTS,
    progress: Progress = lambda share: None,
) -> list[PlayedDecision]:
    decisions: list[PlayedDecision] = []
    for decision in played(policy, ledger, requests, batch_requests):
        decisions.append(decision)
        if not len(decisions) % BATCH_REQUESTS or len(decisions) == len(requests):
            progress(len(decisions) / len(requests))
    return decisions


def played(
    policy: Policy, ledger: Ledger, requests: Sequence[Request], batch_requests: int = BATCH_REQUESTS
) -> Iterator[PlayedDecision]:
    """Each is decided only when it is asked for. A request without an id gets its index in the period."""
    done, size = 0, batch_requests
    while (first := done) < len(requests):
        ledger.advance(requests[first].time)
        some = requests[first : first + size]
        for decision in _commit(policy, ledger, with_ids(some[: first_alike(some)], ledger.requests)):
            done += 1
            yield decision
        size = min(max(2 * (done - first), _FEWEST_RANKED), batch_requests)


def with_ids(requests: Sequence[Request], first: int = 0) -> list[Request]:
    return [
        replace(each, id=str(index)) if each.id is None else each
        for index, each in enumerate(requests, first)
    ]


def _commit(policy: Policy, ledger: Ledger, requests: list[Request]) -> Iterator[PlayedDecision]:
    """Paced prices hold only until time changes the ledger, so they may decide just the first requests."""
    spec, first = ledger.spec, requests[0]
    is_paced = policy.pacer is not None and not first.force
    if (
        ledger.stopped
        and first.amends is None
        and not (first.force or any(each.time is not None for each in requests))
    ):
        yield from (ledger.decide((), request) for request in requests)
        return
    flat = flatten(requests, spec)
    if is_paced and len(requests) > 1 and _is_quicker_in_turn(policy, ledger, requests, flat):
        yield from _in_turn(policy, ledger, requests, flat)
        return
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
    events = ledger.events
    for k, request in enumerate(requests):
        ledger.advance(request.time)
        if k and is_paced and ledger.events > events:
            return
        yield ledger.decide(ranked[starts[k] : starts[k + 1]], request)


def _is_quicker_in_turn(policy: Policy, ledger: Ledger, requests: list[Request], flat: Flattened) -> bool:
    uses_so_far = ledger.count * len(flat.batch.amount) / len(requests)
    return (
        uses_so_far < ledger.events * _USES_FOR_A_BATCH
        and bool(policy.pacer and policy.pacer.can_rank_in_turn)
        and policy.only_for_period in (None, ledger.period)
        and all(each.time is not None for each in requests)
    )


def _in_turn(
    policy: Policy, ledger: Ledger, requests: list[Request], flat: Flattened
) -> Iterator[PlayedDecision]:
    """Each meets the balances of its own moment, so only the period's end cuts these short."""
    assert policy.pacer
    view = ledger.view(numbers=())
    clock = np.maximum.accumulate(np.array([each.time for each in requests], np.float64)).clip(view.now)
    priced, charges = policy.priced(requests, flat, view, view.now, clock)
    in_turn = policy.pacer.in_turn(priced, request_keys(requests, ledger.spec.seed), view, charges)
    options, names = flat.options, [name for option in flat.options for name in option.use]

    def balance_of(use: int) -> float:
        return ledger.balance_of(names[use])

    for k, request in enumerate(requests):
        ledger.advance(request.time)
        if ledger.period != view.period:
            return
        yield ledger.decide([options[each] for each in in_turn.ranked(k, balance_of)], request)
