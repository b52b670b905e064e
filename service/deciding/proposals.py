"""Ranked requests, packed into the tables that the ledger's commit takes."""

import math
import struct
from collections.abc import Iterator, Sequence
from itertools import accumulate, starmap

import msgspec
import numpy as np
from xxhash import xxh3_64_intdigest

from service.allocators.references import references_of
from service.core.accounts import Accounts
from service.core.amounts import BILLION, limbs, to_billionths
from service.core.arrays import Ints, take_rows
from service.core.batch import Flattened
from service.core.request import Option, Request, stated_progress
from service.core.spec import Spec
from service.policy.policy import Ranking
from storage import layout
from storage.ledger import PackedProposal

_canonical = msgspec.msgpack.Encoder(order="deterministic").encode
_TIMING = struct.Struct("<dd")


def fingerprint(request: Request) -> int:
    """Tells a repeat from another body under the same id. A retry may add `period` or renew `time`."""
    return next(fingerprints((request,)))


def fingerprints(requests: Sequence[Request]) -> Iterator[int]:
    bodies = [
        (each.options, each.t, each.progress, each.hold_seconds, each.replaces, each.force)
        + (() if each.amends is None else (each.amends,))
        if each.hold_seconds or each.force or each.replaces is not None or each.amends is not None
        else (each.options, each.t, each.progress)
        for each in requests
    ]
    return map(xxh3_64_intdigest, map(_canonical, bodies))


def pack_timings(requests: Sequence[Request]) -> bytes:
    rows = [(math.nan if each.time is None else each.time, each.hold_seconds or 0) for each in requests]
    return b"".join(starmap(_TIMING.pack, rows))


class Proposal(msgspec.Struct, gc=False):
    """Requests with their options in order of preference. The ledger takes the first that fits."""

    requests: Sequence[Request]
    nonces: Sequence[int]
    preferred: list[Option]  # each request's ranked options, end to end
    preferred_start: list[int]
    any_rounded: bool  # some amount had more than nine decimals
    packed: PackedProposal


def propose_many(
    requests: Sequence[Request], nonces: Sequence[int], flat: Flattened, ranking: Ranking, references: bytes
) -> Proposal:
    preferred = [flat.options[index] for index in ranking.ranked.tolist()]
    option_ids = [option.id.encode() for option in preferred]
    use_start, uses = take_rows(flat.batch.use_start, ranking.ranked)
    by_time = float(ranking.priced.progress[-1])
    packed = PackedProposal(
        [request.id or "" for request in requests],
        _request_rows(requests, nonces, ranking.ranked_start),
        _option_rows(preferred, option_ids, use_start),
        _use_rows(flat, uses),
        b"".join(option_ids),
        references,
        stated_progress(requests[-1], flat.accounts.spec.horizon) if math.isnan(by_time) else by_time,
    )
    amount = flat.batch.amount[uses]
    any_rounded = bool((np.rint(amount * BILLION) / BILLION != amount).any())
    return Proposal(requests, nonces, preferred, ranking.ranked_start.tolist(), any_rounded, packed)


def propose_one(request: Request, nonce: int, preferred: list[Option], spec: Spec) -> Proposal:
    """The same bytes as `propose_many` gives, without NumPy's cost for each call."""
    option_rows: list[bytes] = []
    use_rows: list[bytes] = []
    option_ids = b""
    any_rounded = False
    accounts = Accounts(spec) if spec.named else None
    numbers = spec.index if accounts is None else accounts
    for option in preferred:
        first_use = len(use_rows)
        for name, amount in option.use.items():
            billionths = to_billionths(amount)
            use_rows.append(layout.USE.pack(numbers[name], billionths % BILLION, billionths // BILLION))
            any_rounded |= billionths / BILLION != amount
        id = option.id.encode()
        option_rows.append(
            layout.OPTION.pack(option.value, len(id), len(option_ids), first_use, len(use_rows))
        )
        option_ids += id
    packed = PackedProposal(
        [request.id or ""],
        layout.REQUEST.pack(fingerprint(request), nonce, request.period or 0, 0, len(preferred)),
        b"".join(option_rows),
        b"".join(use_rows),
        option_ids,
        references_of(accounts) if accounts else b"",
        stated_progress(request, spec.horizon),
    )
    return Proposal([request], [nonce], preferred, [0], any_rounded, packed)


def _request_rows(requests: Sequence[Request], nonces: Sequence[int], option_start: Ints) -> bytes:
    rows = np.empty(len(requests), layout.REQUEST_ROW)
    rows["fingerprint"] = np.fromiter(fingerprints(requests), np.uint64, len(requests))
    rows["nonce"] = nonces
    rows["period"] = [request.period or 0 for request in requests]
    rows["first"] = option_start[:-1]
    rows["last"] = option_start[1:]
    return rows.tobytes()


def _option_rows(options: list[Option], ids: list[bytes], use_start: Ints) -> bytes:
    id_start = np.fromiter(accumulate(map(len, ids), initial=0), np.int64, len(ids) + 1)
    rows = np.empty(len(options), layout.OPTION_ROW)
    rows["value"] = [option.value for option in options]
    rows["id_start"] = id_start[:-1]
    rows["id_bytes"] = id_start[1:] - id_start[:-1]
    rows["first"] = use_start[:-1]
    rows["last"] = use_start[1:]
    return rows.tobytes()


def _use_rows(flat: Flattened, uses: Ints) -> bytes:
    rows = np.empty(len(uses), layout.USE_ROW)
    rows["resource"] = flat.batch.resource[uses]
    rows["units"], rows["billionths"] = limbs(flat.batch.amount[uses], lambda k: flat.exact_amount(uses[k]))
    return rows.tobytes()
