"""Training by pricing queries, with the survey's state in Redis so that any worker takes the next answer."""

import asyncio
import time
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import msgspec
import numpy as np

from service.allocators.archive import write_policy
from service.allocators.catalogue import Allocator, Catalogue
from service.allocators.references import numbered
from service.core.accounts import Accounts
from service.core.amounts import BILLION, Amount, approximately
from service.core.arrays import Floats, Ints, starts_of
from service.core.batch import NO_T, Batch
from service.core.errors import Conflict, Invalid, quoted
from service.core.request import check_use
from service.core.spec import Spec
from service.deciding.quotes import by_name
from service.jobs.scratch import Scratch
from service.jobs.training import publish
from service.paper import pricing_queries
from service.training.training import conclude
from storage import layout, policies
from storage.allocators import new_token
from storage.surveys import State, Survey, Tally

Query = dict[str, Any]


async def begin(catalogue: Catalogue, name: str, samples: int, t: list[int] | None) -> Query:
    """Replaces any survey that is open on this allocator."""
    allocator = await catalogue.fresh(name)
    if allocator.spec.named:
        raise Invalid(
            "a survey prices only budgets that reset with the period; train on samples",
            "unsuitable_algorithm",
        )
    spec, stated = allocator.spec, None if t is None else np.array(t, np.int64)
    order = await asyncio.to_thread(
        pricing_queries.begin, spec, np.full(samples, NO_T) if stated is None else stated
    )
    survey = Survey(catalogue.redis, name, allocator.uid, new_token().decode())
    asked = order if stated is None else stated[order]
    await survey.begin(msgspec.json.encode(spec), len(spec.resources), asked, stated)
    return await _next_query(survey, allocator)


async def pending(catalogue: Catalogue, name: str, id: str) -> Query:
    allocator = await catalogue.fresh(name)
    return await _next_query(Survey(catalogue.redis, name, allocator.uid, id), allocator)


async def answer(catalogue: Catalogue, name: str, id: str, step: int, use: Mapping[str, Amount]) -> Query:
    allocator = await catalogue.fresh(name)
    survey = Survey(catalogue.redis, name, allocator.uid, id)
    state = await survey.state()
    if step > state.step or step >= state.samples:
        raise Conflict(f"step: {step} has not been asked; the survey is at step {state.step}", "wrong_step")
    if step < state.step and catalogue.redis.wait_replicas:
        await survey.answer(step, b"", state.tally)  # changes nothing, but waits for the replicas
    if not state.published:
        spec = _spec(state.spec)
        check_use(use, spec, "use")
        bought = {resource: amount for resource, amount in numbered(use, Accounts(spec)).items() if amount}
        packed = layout.pack_uses(bought)
        if step == state.step:
            await survey.answer(step, packed, _tally_after(bought, spec, state))
        if await survey.answers(range(step, step + 1)) not in ([packed], [None]):
            raise Conflict(f"use: step {step} was answered already, with another use", "answer_conflict")
    return await _next_query(survey, allocator)


def _tally_after(bought: dict[int, int], spec: Spec, state: State) -> Tally:
    prices, closed = _prices(state)
    used = state.tally.used.copy()
    for resource, amount in bought.items():
        if np.isinf(prices[resource]):
            raise Invalid(
                f"use[{quoted(spec.names[resource])}]: it was not on sale at this step", "not_on_sale"
            )
        used[resource] += approximately(amount)
    return Tally(used, closed)


async def _next_query(survey: Survey, allocator: Allocator) -> Query:
    """Whichever call finds the last answer in publishes, so a worker that dies there loses nothing."""
    state = await survey.state()
    query = {"id": survey.id, "step": state.step, "sample": None, "prices": {}, "done": True}
    if state.step < state.samples:
        prices = by_name(_prices(state)[0], _spec(state.spec))
        return query | {"sample": await survey.asked_at(state.step), "prices": prices, "done": False}
    if not state.published:
        await _publish(survey, state, allocator)
    return query


async def _publish(survey: Survey, state: State, allocator: Allocator) -> None:
    started = time.monotonic()
    ticket = await policies.take_ticket(survey.redis, survey.name, allocator.uid, survey.id.encode())
    t = await survey.t(state.samples) if state.has_t else np.full(state.samples, NO_T)
    answers = await survey.answers(range(state.samples))
    if None in answers:
        return  # another worker has published it, which drops the answers
    packed = [answer or b"" for answer in answers]
    trained = await asyncio.to_thread(
        lambda: conclude(pricing_queries.finish(_spec(state.spec), t, _as_batch(packed, t)))
    )
    with Scratch() as policy:
        manifest = await asyncio.to_thread(write_policy, trained, None, policy.file)
        await publish(survey.redis, ticket, policies.Publication(manifest), policy, trained.report, started)


def _as_batch(answers: list[bytes], t: Ints) -> Batch:
    uses, count = np.frombuffer(b"".join(answers), layout.USE_ROW), len(answers)
    use_start = starts_of(np.array([len(answer) // layout.USE_ROW.itemsize for answer in answers]))
    amount = uses["units"] + uses["billionths"] / BILLION
    resource = uses["resource"].astype(np.int32)
    return Batch(
        t, np.full(count, np.nan), np.arange(count + 1), np.zeros(count), use_start, resource, amount
    )


def _prices(state: State) -> tuple[Floats, bool]:
    return pricing_queries.prices_at(_spec(state.spec), state.samples, state.step, *state.tally)


@lru_cache(maxsize=4)
def _spec(encoded: bytes) -> Spec:
    return msgspec.json.decode(encoded, type=Spec)
