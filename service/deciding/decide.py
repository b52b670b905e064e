"""Decide some requests: rank their options from a history, then commit them against the ledger."""

from collections.abc import Callable, Container, Sequence
from functools import partial
from typing import NamedTuple

from service.allocators.catalogue import Allocator, Catalogue
from service.core.arrays import Keys
from service.core.batch import Batch, Flattened, flatten
from service.core.coins import request_keys
from service.core.request import Request
from service.core.threads import in_thread_if
from service.core.view import LedgerView
from service.deciding.decisions import Decision, Slot, unpack_decisions
from service.deciding.explanations import explain
from service.deciding.keeping import Keeping
from service.deciding.proposals import Proposal, propose_many, propose_one
from service.deciding.slow_scores import score_in_turns
from service.deciding.views import read_balances, view_of
from service.method.policy import Policy, Ranking
from storage import ledger
from storage.connection import Connection
from storage.errors import Refused
from storage.learning import Pulse
from storage.ledger import Terms

# Paced prices are worked out again if other workers have decided this share of the horizon meanwhile.
OLDEST_VIEW = 1 / 256
VIEW_ATTEMPTS = 4
_MANY_USES = 50_000
_FEW_OPTIONS = 64


class Group(NamedTuple):
    """The requests of one commit. None may repeat an option's id."""

    requests: Sequence[Request]
    nonces: Sequence[int]
    explained: Container[int]  # the indices of those that asked for an explanation
    dry_run: bool
    first_sent_in: int  # the period, as the worker knew it before its first attempt
    is_abandoned: Callable[[], bool]


class UnknownResource(Exception):
    """Some request uses a resource that this copy of the spec lacks. Nothing was charged."""


async def decide(catalogue: Catalogue, allocator: Allocator, group: Group, keeping: Keeping) -> list[Slot]:
    """Raises `Stale` if the allocator has changed. Call again with a fresh copy and the same group."""
    policy = await catalogue.policy(allocator)
    spec = allocator.spec
    terms = Terms(spec.on_exhaustion, group.first_sent_in, group.dry_run, None, spec.retention_seconds)
    if spec.learn and not group.dry_run:
        terms = terms._replace(
            candidates=keeping.candidates(allocator, group.requests), room_bytes=keeping.room_bytes
        )
    if proposal := _propose_alone(policy, allocator, group):
        slots = await commit(catalogue.redis, allocator, proposal, terms)
    else:
        slots = await _decide_together(catalogue.redis, allocator, policy, group, terms)
    keeping.notice(allocator)
    return slots


async def commit(redis: Connection, allocator: Allocator, proposal: Proposal, terms: Terms) -> list[Slot]:
    period, packed, pulse = await ledger.commit(redis, allocator.revision, proposal.packed, terms)
    allocator.period = period
    if pulse:
        allocator.pulse = Pulse.unpack(pulse)
    return unpack_decisions(proposal, packed, allocator.spec, period, allocator.version)


def _propose_alone(policy: Policy, allocator: Allocator, group: Group) -> Proposal | None:
    """A lone request is quicker without NumPy. None if the group or the policy does not allow that."""
    request = group.requests[0]
    if len(group.requests) > 1 or len(request.options) > _FEW_OPTIONS or group.explained:
        return None
    try:
        preferred = policy.rank_one(request)
    except KeyError:
        raise UnknownResource from None
    return None if preferred is None else propose_one(request, group.nonces[0], preferred, allocator.spec)


async def _decide_together(
    redis: Connection, allocator: Allocator, policy: Policy, group: Group, terms: Terms
) -> list[Slot]:
    spec = allocator.spec
    try:
        flat = flatten(group.requests, spec)
    except KeyError:
        raise UnknownResource from None
    keys = request_keys(group.requests, spec.seed)

    async def rank_and_commit(view: LedgerView | None, terms: Terms) -> list[Slot]:
        ranking = await _rank(policy, flat.batch, keys, view, group)
        proposal = propose_many(group.requests, group.nonces, flat, ranking, spec)
        slots = await commit(redis, allocator, proposal, terms)
        if group.explained:
            _add_explanations(slots, group, flat, ranking, allocator)
        return slots

    async def read_view() -> LedgerView:
        return view_of(await read_balances(redis, allocator, flat.batch.resource), spec)

    if not policy.pacer:
        return await rank_and_commit(None, terms)
    for _ in range(VIEW_ATTEMPTS - 1):
        view = await read_view()
        most_requests = view.requests + int(OLDEST_VIEW * spec.horizon)
        try:
            return await rank_and_commit(view, terms._replace(most_requests=most_requests))
        except Refused as refusal:
            if refusal.reason != "old_view":
                raise
    # The last attempt accepts a view of any age: old prices cost a little value, but never overspend.
    return await rank_and_commit(await read_view(), terms)


async def _rank(policy: Policy, batch: Batch, keys: Keys, view: LedgerView | None, group: Group) -> Ranking:
    if not policy.slow:
        return await in_thread_if(len(batch.amount) > _MANY_USES, partial(policy.rank, batch, keys, view))
    positions = policy.pairing.positions(batch.t, keys)
    scores = await score_in_turns(policy.histories, batch, positions, keys, group.is_abandoned)
    return Ranking.of(batch, positions, scores)


def _add_explanations(
    slots: list[Slot], group: Group, flat: Flattened, ranking: Ranking, allocator: Allocator
) -> None:
    """A replay of an earlier policy's decision gets none, since this ranking did not make it."""
    for index, slot in enumerate(slots):
        if index in group.explained and isinstance(slot, Decision) and slot.policy == allocator.version:
            slot.explain = explain(flat, ranking, index, allocator.spec)
