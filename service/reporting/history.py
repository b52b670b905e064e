"""A page of the simulation: each sample's position, its decision and the prices it faced."""

import asyncio
from typing import Any

import numpy as np

from service.allocators.archive import ARCHIVE, read_shuffled
from service.allocators.catalogue import Allocator, Catalogue, training_of
from service.black_boxes import black_box
from service.black_boxes.protocol import Histories
from service.core.arrays import Floats, Ints, Keys
from service.core.batch import NO_OPTION, NO_T, Batch
from service.deciding.explanations import prices_faced
from service.deciding.slow_scores import score_in_turns
from storage.policies import StoredPolicy


async def history_page(catalogue: Catalogue, name: str, offset: int, limit: int) -> dict[str, Any]:
    async def read(allocator: Allocator) -> dict[str, Any]:
        policy = await catalogue.trained_policy(allocator)
        stored = await catalogue.stored_training(allocator)
        total = policy.pairing.samples
        # Samples before the first position were set aside for an estimate, and have no history.
        first = min(max(offset, int((await stored.items(ARCHIVE + "first_position", 0, 1))[0])), total)
        last = min(first + limit, total)
        page = await read_shuffled(stored, first, last)
        sample, keys, decisions = [
            await stored.items(ARCHIVE + array, first, last) for array in ("permutation", "keys", "decisions")
        ]
        price = await _prices(
            policy.histories, black_box(allocator.spec.algorithm).SLOW, page, np.arange(first, last), keys
        )
        options = await _option_names(stored, decisions)
        names = policy.translation.spec.names if policy.is_translated else allocator.spec.names
        use_start = page.use_start[page.option_start]
        entries = [
            {
                "position": first + k,
                "sample": int(sample[k]),
                "t": None if page.t[k] == NO_T else int(page.t[k]),
                "option": options[k],
                "prices": prices_faced(
                    page.between(k, k + 1), price[use_start[k] : use_start[k + 1]], names.__getitem__
                ),
                "serves": first + k >= policy.pairing.first,
            }
            for k in range(last - first)
        ]
        return {
            "policy": training_of(allocator).report["version"],
            "samples": total,
            "history": entries,
            "next": last if last < total else None,
        }

    return await catalogue.retrying(name, read)


async def _prices(histories: Histories, is_slow: bool, page: Batch, positions: Ints, keys: Keys) -> Floats:
    if not is_slow:
        return (await asyncio.to_thread(histories.scores, page, positions, keys)).price
    return (await score_in_turns(histories, page, positions, keys)).price


async def _option_names(stored: StoredPolicy, decisions: Ints) -> list[str | None]:
    chosen = decisions[decisions != NO_OPTION].tolist()
    code = {
        option: int((await stored.items(ARCHIVE + "option_name", option, option + 1))[0]) for option in chosen
    }
    names = {}
    for each in sorted(set(code.values())):
        start, end = await stored.items(ARCHIVE + "name_start", each, each + 2)
        names[each] = (await stored.items(ARCHIVE + "names", start, end)).tobytes().decode()
    return [None if option == NO_OPTION else names[code[option]] for option in decisions.tolist()]
