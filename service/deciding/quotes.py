"""Posted prices (the paper's section 4.4): quote before the buyer speaks, then charge what they buy."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from service.allocators.archive import PURCHASE
from service.allocators.catalogue import Allocator, Catalogue
from service.allocators.notes import present_caller
from service.allocators.references import numbered
from service.core.accounts import Accounts
from service.core.amounts import BILLION, MAX_AMOUNT, Amount, to_billionths
from service.core.arrays import Floats, padded
from service.core.batch import NO_T, flatten
from service.core.coins import one_key
from service.core.errors import AllotmentError, Conflict
from service.core.request import Option, Request, check_named_count, check_use
from service.core.spec import Spec
from service.deciding.decide import commit
from service.deciding.decisions import id_conflict
from service.deciding.explanations import finite
from service.deciding.proposals import propose_one
from service.deciding.views import all_of, counting_for, read_balances, view_of
from service.pacing import progress_of
from storage import ledger, quotes
from storage.balances import Balances


async def quote(
    catalogue: Catalogue, name: str, id: str, t: int | None, progress: float | None
) -> dict[str, Any]:
    async def post(allocator: Allocator) -> dict[str, Any]:
        spec = allocator.spec
        policy = await catalogue.policy(allocator)
        accounts = Accounts(spec)
        balances = await read_balances(catalogue.redis, allocator, all_of(accounts))
        view = view_of(balances, spec)
        stated_t = NO_T if t is None else t
        buyer = Request([], id, t, progress)
        position = policy.pairing.one_position(t, one_key(buyer, spec.seed))
        now = progress_of(flatten([buyer], spec).batch, view, spec.horizon).item()
        prices = None if spec.serves_all else policy.posted_prices(accounts, position, now, view)
        if prices is None:
            raise Conflict(
                "only allocation problems with algorithm 'resolve' or 'exponential_pricing' post prices",
                "no_posted_prices",
            )
        posted = quotes.Quote(stated_t, *_on_sale(prices, spec, policy.max_use, balances))
        period, standing = await quotes.put(
            catalogue.redis, allocator.revision, id, posted, counting_for(spec)
        )
        if standing.t != stated_t:
            raise id_conflict(id)
        return {
            "id": id,
            "prices": by_name(standing.prices, spec),
            "closed": standing.closed,
            "period": period,
        }

    return await catalogue.retrying(name, post)


def by_name(prices: Floats, spec: Spec) -> dict[str, float | None]:
    """A resource that is newer than the prices is not on sale."""
    return dict(zip(spec.names, map(finite, padded(prices, len(spec.names), np.inf).tolist()), strict=True))


def _on_sale(prices: Floats, spec: Spec, max_use: Floats, balances: Balances) -> tuple[bool, Floats]:
    """Whether selling has closed, and the prices with whatever might not fit taken off sale."""
    closed = bool(balances.counters.has_stopped)
    prices = prices.copy()
    # Only those that are nearly sold out need exact arithmetic.
    nearly_out = spec.upper - balances.net_of_extras() <= max_use + 1e-9 * spec.upper.clip(1, MAX_AMOUNT)
    nearly_out[list(spec.families.values())] = False
    exact = balances.exact() if nearly_out.any() else []
    for index in nearly_out.nonzero()[0].tolist():
        left = (
            to_billionths(spec.resources[spec.names[index]].max or 0) + exact[index].extra - exact[index].used
        )
        spare = left - to_billionths(max_use[index])
        if spare < 0:
            prices[index] = np.inf
        # The paper closes everything once a resource has sold all but one `max_use`.
        closed |= spec.on_exhaustion == "stop" and spare <= 0 and exact[index].used > 0
    if closed:
        prices[:] = np.inf
    return bool(np.isinf(prices).all()), prices


async def purchase(
    catalogue: Catalogue, name: str, id: str, use: Mapping[str, Amount], nonce: int, most_members: int
) -> dict[str, Any]:
    async def charge(allocator: Allocator) -> dict[str, Any]:
        spec = allocator.spec
        check_use(use, spec, "use")
        check_named_count(use, spec, "use")
        accounts = Accounts(spec)
        wanted = numbered(use, accounts)
        period, posted = await quotes.find(catalogue.redis, allocator.revision, id)
        prices = padded(posted.prices, len(spec.names), np.inf)[
            accounts.resource
        ]  # a member has its family's
        payment = sum(float(prices[index]) * amount / BILLION for index, amount in wanted.items() if amount)
        buys = any(wanted.values()) and bool(np.isfinite(payment))
        # The service never learns the buyer's value, so the ledger's value counts the payments.
        request = Request([Option(PURCHASE, payment if buys else 0.0, dict(use))], id, period=period)
        proposal = propose_one(request, nonce, request.options if buys else [], spec)
        rule: ledger.Rule = "closed" if posted.closed else spec.on_exhaustion
        terms = ledger.Terms(
            rule,
            period,
            counting_for(spec),
            False,
            spec.retention_seconds,
            most_members,
            is_purchase=True,
            callers=present_caller(),
        )
        (decision,) = await commit(catalogue.redis, allocator, proposal, terms)
        if isinstance(decision, AllotmentError):
            raise decision
        return decision.fields() | {"payment": decision.value}

    return await catalogue.retrying(name, charge)
