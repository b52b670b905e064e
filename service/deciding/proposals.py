"""Ranked requests, packed into the tables that the ledger's commit takes."""

import secrets
from collections.abc import Sequence
from itertools import accumulate

import msgspec
import numpy as np
from xxhash import xxh3_64_intdigest

from service.core.amounts import BILLION, limbs, to_billionths
from service.core.arrays import Ints, take_rows
from service.core.batch import Flattened
from service.core.request import Option, Request
from service.core.spec import Spec
from storage import layout
from storage.ledger import Proposal

_canonical = msgspec.msgpack.Encoder(order="deterministic").encode


class Nonces:
    """Numbers that no other call, here or on another worker, will use."""

    def __init__(self) -> None:
        self._next = secrets.randbits(63)

    def take(self, count: int = 1) -> range:
        self._next += count
        return range(self._next - count, self._next)


def fingerprint(request: Request) -> int:
    """Tells a repeat from another body under the same id. `period` is left out, so a retry may add it."""
    return xxh3_64_intdigest(_canonical((request.options, request.t, request.progress)))


class Offer(msgspec.Struct, gc=False):
    """A proposal, with what is needed to read the ledger's answer to it."""

    requests: Sequence[Request]
    nonces: Sequence[int]
    proposal: Proposal
    preferred: list[Option]  # each request's ranked options, end to end
    preferred_start: list[int]
    any_rounded: bool  # some amount had more than nine decimals


def offer_many(
    requests: Sequence[Request],
    nonces: Sequence[int],
    flat: Flattened,
    starts: Ints,
    ranked: Ints,
    spec: Spec,
) -> Offer:
    request_rows = np.empty(len(requests), layout.REQUEST_ROW)
    request_rows["fingerprint"], request_rows["nonce"] = list(map(fingerprint, requests)), nonces
    request_rows["period"] = [request.period or 0 for request in requests]
    request_rows["first"], request_rows["last"] = starts[:-1], starts[1:]

    every_option, batch = flat.options, flat.batch
    preferred = [every_option[index] for index in ranked.tolist()]
    ids = [option.id.encode() for option in preferred]
    id_start = np.fromiter(accumulate(map(len, ids), initial=0), np.int64, len(ids) + 1)
    use_start, uses = take_rows(batch.use_start, ranked)
    option_rows = np.empty(len(ranked), layout.OPTION_ROW)
    option_rows["value"] = [option.value for option in preferred]
    option_rows["id_start"], option_rows["id_bytes"] = id_start[:-1], id_start[1:] - id_start[:-1]
    option_rows["first"], option_rows["last"] = use_start[:-1], use_start[1:]

    amount = batch.amount[uses]
    use_rows = np.empty(len(uses), layout.USE_ROW)
    use_rows["resource"] = batch.resource[uses]
    use_rows["units"], use_rows["billionths"] = limbs(amount, lambda index: flat.amounts[uses[index]])

    tables = request_rows.tobytes(), option_rows.tobytes(), use_rows.tobytes(), b"".join(ids)
    proposal = Proposal([request.id or "" for request in requests], *tables, _progress(requests[-1], spec))
    any_rounded = bool((np.rint(amount * BILLION) / BILLION != amount).any())
    return Offer(requests, nonces, proposal, preferred, starts.tolist(), any_rounded)


def offer_one(request: Request, nonce: int, preferred: list[Option], spec: Spec) -> Offer:
    """The same bytes as `offer_many` gives, without NumPy's cost for each call."""
    options: list[bytes] = []
    uses: list[bytes] = []
    ids, any_rounded = b"", False
    for option in preferred:
        id, first_use = option.id.encode(), len(uses)
        for name, amount in option.use.items():
            billionths = to_billionths(amount)
            uses.append(layout.USE.pack(spec.index[name], billionths % BILLION, billionths // BILLION))
            any_rounded |= billionths / BILLION != amount
        options.append(layout.OPTION.pack(option.value, len(id), len(ids), first_use, len(uses)))
        ids += id
    row = layout.REQUEST.pack(fingerprint(request), nonce, request.period or 0, 0, len(preferred))
    proposal = Proposal(
        [request.id or ""], row, b"".join(options), b"".join(uses), ids, _progress(request, spec)
    )
    return Offer([request], [nonce], proposal, preferred, [0], any_rounded)


def _progress(request: Request, spec: Spec) -> float | None:
    return request.t / spec.horizon if request.progress is None and request.t else request.progress
