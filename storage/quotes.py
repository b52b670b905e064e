"""Posted prices, kept beside the decisions and for as long."""

import struct
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from storage import steps
from storage.connection import Connection
from storage.ledger import Counting, Revision

_HEAD = struct.Struct("<qQ")  # t, closed; then the time, then a price for each resource
_PRICES_AT = _HEAD.size + 8


class Quote(NamedTuple):
    t: int
    closed: bool
    prices: NDArray[np.float64]


async def put(
    redis: Connection, revision: Revision, id: str, quote: Quote, counting: Counting
) -> tuple[int, Quote]:
    """The period, and the quote that stands under this id."""
    head, prices = _HEAD.pack(quote.t, quote.closed), quote.prices.astype("<f8").tobytes()
    return _read(
        *await steps.put_quote(
            redis,
            revision.name,
            revision=revision.token,
            id=id,
            head=head,
            prices=prices,
            **counting._asdict(),
        )
    )


async def find(redis: Connection, revision: Revision, id: str) -> tuple[int, Quote]:
    return _read(*await steps.find_quote(redis, revision.name, revision=revision.token, id=id))


def _read(period: int, packed: bytes) -> tuple[int, Quote]:
    t, closed = _HEAD.unpack_from(packed)
    return period, Quote(t, bool(closed), np.frombuffer(packed, "<f8", offset=_PRICES_AT))
