"""Decide some requests: rank their options from a history, then commit them against the ledger."""

from collections.abc import Container, Sequence
from functools import partial

from service.allocators.catalogue import Allocator, Catalogue
from service.core.batch import flatten
from service.core.coins import request_keys
from service.core.request import Request, repeats_an_option_id
from service.core.threads import in_thread_if
from service.deciding.decisions import Decision, Verdict, verdicts_on
from service.deciding.explanations import explain
from service.deciding.proposals import Offer, offer_many, offer_one
from service.deciding.views import read_balances, view_of
from service.method.policy import Policy
from storage import ledger
from storage.connection import Connection
from storage.errors import Refused

# Paced prices are worked out again if other workers have decided this share of the horizon meanwhile.
OLDEST_VIEW = 1 / 256
VIEW_ATTEMPTS = 4
_MANY_USES = 50_000
_FEW_OPTIONS = 64


class Unsuited(Exception):
    """Some request would fail `check_requests`. Nothing was charged."""


async def decide(
    catalogue: Catalogue,
    allocator: Allocator,
    requests: Sequence[Request],
    nonces: Sequence[int],
    *,
    first_sent_in: int,
    explained: Container[int] = (),
    dry_run: bool = False,
) -> list[Verdict]:
    """Raises `Stale` if the allocator has changed. Call again with the same nonces and first period."""
    redis, spec, policy = catalogue.redis, allocator.spec, await catalogue.policy(allocator)
    terms = ledger.Terms(spec.on_exhaustion, first_sent_in, dry_run, None, spec.retention_seconds)
    if repeats_an_option_id(requests):
        raise Unsuited
    # Every resource is looked up here anyway, so checking them beforehand would do it twice.
    try:
        prepared = (not explained and _lone_offer(policy, allocator, requests, nonces)) or flatten(
            requests, spec
        )
    except KeyError:
        raise Unsuited from None
    if isinstance(prepared, Offer):
        return await commit(redis, allocator, prepared, terms)

    flat, batch, keys, view = prepared, prepared.batch, request_keys(requests, spec.seed), None
    for attempts_left in reversed(range(VIEW_ATTEMPTS)):
        if policy.pacer:
            view = view_of(await read_balances(redis, allocator, batch.resource), spec)
            # The last attempt takes its chances: old prices cost a little value, but never overspend.
            most_requests = view.requests + int(OLDEST_VIEW * spec.horizon)
            terms = terms._replace(most_requests=most_requests if attempts_left else None)
        is_long = policy.slow or len(batch.amount) > _MANY_USES
        ranking = await in_thread_if(is_long, partial(policy.rank, batch, keys, view))
        offer = offer_many(requests, nonces, flat, ranking.ranked_start, ranking.ranked, spec)
        try:
            verdicts = await commit(redis, allocator, offer, terms)
            break
        except Refused as refusal:
            if refusal.reason != "old_view":
                raise
    for index, verdict in enumerate(verdicts if explained else ()):
        if index in explained and isinstance(verdict, Decision) and verdict.policy == allocator.version:
            verdict.explain = explain(flat, ranking, index, spec)
    return verdicts


async def commit(redis: Connection, allocator: Allocator, offer: Offer, terms: ledger.Terms) -> list[Verdict]:
    period, outcomes = await ledger.commit(redis, allocator.revision, offer.proposal, terms)
    allocator.period = period
    return verdicts_on(offer, outcomes, allocator.spec, period, allocator.version)


def _lone_offer(
    policy: Policy, allocator: Allocator, requests: Sequence[Request], nonces: Sequence[int]
) -> Offer | None:
    if len(requests) > 1 or len(requests[0].options) > _FEW_OPTIONS:
        return None
    preferred = policy.rank_one(requests[0])
    return None if preferred is None else offer_one(requests[0], nonces[0], preferred, allocator.spec)
