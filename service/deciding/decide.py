"""Decide some requests: rank their options from a history, then commit them against the ledger."""

import time
from collections.abc import Callable, Container, Sequence
from functools import partial
from typing import NamedTuple

from service.allocators.catalogue import Allocator, Catalogue
from service.allocators.references import references_of
from service.core.arrays import Keys
from service.core.batch import Flattened, flatten
from service.core.coins import request_keys
from service.core.request import Request, are_plain, earlier_of, first_alike, has_expected
from service.core.threads import in_thread_if
from service.core.view import FIRST_TIMES, LedgerView
from service.deciding.calls import GROUP_REQUESTS
from service.deciding.decisions import Decision, Slot, unpack_decisions
from service.deciding.details import Detailing, least_for_amendment, least_values
from service.deciding.explanations import explain
from service.deciding.keeping import Keeping
from service.deciding.proposals import Proposal, pack_timings, propose_many, propose_one
from service.deciding.slow_scores import score_in_turns
from service.deciding.views import counting_for, read_balances, view_of
from service.policy.amending import Owned, growth_of, rank_amendment
from service.policy.fixed_prices import untrained_policy
from service.policy.policy import Policy, Ranking, rank_forced
from storage import ledger
from storage.balances import Wanted
from storage.connection import Connection
from storage.errors import Refused
from storage.learning import Pulse
from storage.ledger import Terms

# Paced prices are worked out again if other workers have decided this share of the horizon meanwhile.
OLDEST_VIEW = 1 / 256
VIEW_ATTEMPTS = 4
_MANY_USES = 50_000
_FEW_OPTIONS = 64
# After a commit that was cut short, the next ranks twice as many requests as that one took, or this many.
_FEWEST_RANKED = 16


class Group(NamedTuple):
    """The requests that wait for one commit. None may repeat an option's id."""

    requests: Sequence[Request]
    nonces: Sequence[int]
    explained: Container[int]  # the indices of those that asked for an explanation
    detailed: Sequence[int]  # and of those that asked for detail, in order
    dry_run: bool
    first_sent_in: int  # the period, as the worker knew it before its first attempt
    most_members: int
    is_abandoned: Callable[[], bool]
    callers: Callable[[], bytes]  # for a journal

    def first(self, count: int) -> "Group":
        return self._replace(requests=self.requests[:count], nonces=self.nonces[:count])


class Unsuited(Exception):
    """Some request does not suit this copy of the spec. Nothing was charged."""


async def decide(catalogue: Catalogue, allocator: Allocator, group: Group, keeping: Keeping) -> list[Slot]:
    """One commit, which may take only the first of the requests. Call again for the rest.

    Raises `Stale` if the allocator has changed. Then call again with a fresh copy and the same group.
    """
    policy = await catalogue.policy(allocator)
    spec = allocator.spec
    if policy.probes and await _is_first_request(catalogue.redis, allocator):
        policy, group = untrained_policy(spec), group.first(1)
    terms = Terms(
        spec.on_exhaustion,
        group.first_sent_in,
        counting_for(spec),
        group.dry_run,
        spec.retention_seconds,
        group.most_members,
        callers=group.callers() if spec.journal_entries else b"",
    )
    is_plain = are_plain(group.requests)
    if allocator.stride and not (is_plain and group.dry_run):  # which sees its own charges only in one commit
        group = group.first(allocator.stride)
    if not is_plain:
        group = group.first(first_alike(group.requests))
        first = group.requests[0]
        rule: ledger.Rule = "force" if first.force else terms.rule
        terms = terms._replace(
            rule=rule,
            timings=pack_timings(group.requests),
            replaces=earlier_of(first),
            amends=first.amends is not None,
        )
    if spec.learn and not group.dry_run and not terms.amends:  # an amendment is no new demand
        terms = terms._replace(
            candidates=keeping.candidates(allocator, group.requests), room_bytes=keeping.room_bytes
        )

    if proposal := _propose_alone(policy, allocator, group):
        slots = await commit(catalogue.redis, allocator, proposal, terms)
    else:
        slots = await _decide_together(catalogue.redis, allocator, policy, group, terms)
    if len(slots) < len(group.requests) or len(slots) == allocator.stride:
        stride = max(2 * len(slots), _FEWEST_RANKED)
        allocator.stride = stride if stride < GROUP_REQUESTS else None
    keeping.notice(allocator)
    return slots


async def commit(
    redis: Connection,
    allocator: Allocator,
    proposal: Proposal,
    terms: Terms,
    detailing: Detailing | None = None,
) -> list[Slot]:
    committed = await ledger.commit(redis, allocator.revision, proposal.packed, terms)
    if not terms.dry_run or allocator.spec.clock == "server":
        allocator.period = committed.period
        allocator.now = committed.now
    if committed.pulse:
        allocator.pulse = Pulse.unpack(committed.pulse)
    slots = unpack_decisions(proposal, committed, allocator.spec, allocator.version)
    if detailing:
        detailing.add_to(slots, proposal, committed.details or [])
    return slots


async def _is_first_request(redis: Connection, allocator: Allocator) -> bool:
    """Of the period in which the user trained it."""
    training = allocator.training
    if not training or allocator.serving != training.place or (allocator.pulse and allocator.pulse.requests):
        return False
    balances = await read_balances(redis, allocator)
    return balances.traffic == 0 and balances.period == training.period


def _propose_alone(policy: Policy, allocator: Allocator, group: Group) -> Proposal | None:
    """A lone request is quicker without NumPy. None if the group or the policy does not allow that."""
    request = group.requests[0]
    if len(group.requests) > 1 or len(request.options) > _FEW_OPTIONS or group.explained or group.detailed:
        return None
    if request.force or request.amends is not None:
        return None
    try:
        preferred = policy.shortcut_for_lone(request)
    except KeyError:
        raise Unsuited from None
    return None if preferred is None else propose_one(request, group.nonces[0], preferred, allocator.spec)


async def _decide_together(
    redis: Connection, allocator: Allocator, policy: Policy, group: Group, terms: Terms
) -> list[Slot]:
    spec, first = allocator.spec, group.requests[0]
    try:
        flat = flatten(group.requests, spec)
    except KeyError:
        raise Unsuited from None
    if spec.mode == "strict" and has_expected(flat.options):
        raise Unsuited
    keys, references = request_keys(group.requests, spec.seed), references_of(flat.accounts)

    owned = await _owned(redis, allocator, first.amends) if first.amends is not None else None

    async def rank_and_commit(view: LedgerView | None, terms: Terms) -> list[Slot]:
        ranking = await _rank(policy, allocator, flat, keys, view, group)
        least = least_values(flat.batch, ranking) if group.detailed else None
        if owned and not first.force:
            growth = group._replace(requests=[growth_of(first, owned)])
            added = flatten(growth.requests, spec)
            as_it_is = view and view_of(
                await read_balances(redis, allocator, wanted._replace(replaces=None)), spec
            )
            of_growth = await _rank(policy, allocator, added, keys, as_it_is, growth)
            ranking = rank_amendment(growth.requests[0], ranking, of_growth, spec.serves_all)
            if least is not None:
                least = least_for_amendment(least, owned.value, added.batch, of_growth)
        proposal = propose_many(group.requests, group.nonces, flat, ranking, references)
        detailing = None if least is None else Detailing(group.detailed, flat, least, owned)
        if detailing:
            terms = terms._replace(detailed=detailing.packed(group.requests))
        slots = await commit(redis, allocator, proposal, terms, detailing)
        if group.explained:
            _add_explanations(slots, group, flat, ranking, allocator)
        return slots

    if first.force or not policy.pacer:
        return await rank_and_commit(None, terms)
    numbered = (
        flat.batch.resource[flat.batch.resource < len(spec.resources)] if spec.named else flat.batch.resource
    )
    stated_time = float(first.time) if spec.clock == "requests" and first.time is not None else None
    wanted = Wanted(
        flat.accounts.count, [references], FIRST_TIMES, numbered, False, stated_time, earlier_of(first)
    )
    old_views = 0
    while True:
        view = view_of(await read_balances(redis, allocator, wanted), spec)
        # The last attempt accepts a view of any age: old prices cost a little value, but never overspend.
        most_requests = (
            view.requests + int(OLDEST_VIEW * spec.horizon) if old_views < VIEW_ATTEMPTS - 1 else None
        )
        try:
            return await rank_and_commit(
                view, terms._replace(viewed_in=view.period, most_requests=most_requests)
            )
        except Refused as refusal:
            if refusal.reason != "old_view":
                raise
            old_views += 1


async def _owned(redis: Connection, allocator: Allocator, id: str) -> Owned:
    """Only for the prices. The commit caps by what is owned then, and refuses an id that it does not know."""
    try:
        record = (await ledger.find(redis, allocator.revision, None, id)).record
    except Refused as refusal:
        if refusal.reason != "unknown_decision":
            raise
        return Owned(0.0, {})
    standing, names = record.settlement or record, allocator.spec.names
    use = {each if isinstance(each, str) else names[each]: amount for each, amount in standing.use.items()}
    return Owned(standing.value, use)


async def _rank(
    policy: Policy, allocator: Allocator, flat: Flattened, keys: Keys, view: LedgerView | None, group: Group
) -> Ranking:
    if group.requests[0].force:
        return rank_forced(flat.batch, allocator.spec)
    now = view.now if view else allocator.now if allocator.spec.clock == "requests" else time.time()
    if not policy.slow:
        rank = partial(policy.rank, group.requests, flat, keys, view, now)
        return await in_thread_if(len(flat.batch.amount) > _MANY_USES, rank)
    batch = policy.priced(group.requests, flat, None, now)[0]
    positions = policy.pairing.positions(batch.t, keys)
    return Ranking.of(
        batch, positions, await score_in_turns(policy.histories, batch, positions, keys, group.is_abandoned)
    )


def _add_explanations(
    slots: list[Slot], group: Group, flat: Flattened, ranking: Ranking, allocator: Allocator
) -> None:
    """A replay of an earlier policy's decision gets none, since this ranking did not make it."""
    for index, slot in enumerate(slots):
        if index in group.explained and isinstance(slot, Decision) and slot.policy == allocator.version:
            slot.explain = explain(flat, ranking, index, allocator.spec)
