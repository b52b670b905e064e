"""Randomness without state: each request has a 64-bit key, and its coins are hashes of that key."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from hashlib import blake2b

import numpy as np

from service.core.arrays import Floats, Ints, Keys
from service.core.batch import Batch
from service.core.request import Request

# Coin 0 of a key picks the history. Coin 1 is the request's own, and coin 2 + k is its option k's.
POSITION_COIN = 0
REQUEST_COIN = 1
FIRST_OPTION_COIN = 2

# SplitMix64, by Steele, Lea and Flood.
_STEP, _FACTOR_1, _FACTOR_2, _MASK = 0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB, 2**64 - 1
_GAMMA, _MIX_1, _MIX_2 = np.uint64(_STEP), np.uint64(_FACTOR_1), np.uint64(_FACTOR_2)
_11, _27, _30, _31 = np.uint64(11), np.uint64(27), np.uint64(30), np.uint64(31)


def request_keys(requests: Sequence[Request], seed: int) -> Keys:
    """A hash of the seed and the request's `t`, else its id, which every replica computes alike."""
    by_id, by_t = _begun(seed)
    digests = []
    for request in requests:
        if request.t is None:
            (hasher := by_id()).update(str(request.id).encode())
        else:
            (hasher := by_t()).update(b"%d" % request.t)
        digests.append(hasher.digest())
    return np.frombuffer(b"".join(digests), "<u8")


def one_key(request: Request, seed: int) -> int:
    return int(request_keys((request,), seed)[0])


@lru_cache(maxsize=1024)
def _begun(seed: int) -> list[Callable[[], blake2b]]:
    """Copying a hash that has taken the seed costs less than making one."""
    return [blake2b(f"{seed}{mark}".encode(), digest_size=8).copy for mark in "#@"]


def uniform(keys: Keys, coin: int | Ints) -> Floats:
    """The given coin of each key, strictly between 0 and 1."""
    bits = keys + np.atleast_1d(coin).astype(np.uint64) * _GAMMA
    bits = (bits ^ (bits >> _30)) * _MIX_1
    bits = (bits ^ (bits >> _27)) * _MIX_2
    bits ^= bits >> _31
    coins: Floats = ((bits >> _11) | np.uint64(1)) * 2.0**-53
    return coins


def one_uniform(key: int, coin: int) -> float:
    """`uniform` for a single key."""
    bits = (key + coin * _STEP) & _MASK
    bits = (bits ^ (bits >> 30)) * _FACTOR_1 & _MASK
    bits = (bits ^ (bits >> 27)) * _FACTOR_2 & _MASK
    return ((bits ^ (bits >> 31)) >> 11 | 1) * 2.0**-53


def option_uniform(requests: Batch, keys: Keys) -> Floats:
    """One coin for each option."""
    owner = requests.request_of_option
    place = np.arange(FIRST_OPTION_COIN, FIRST_OPTION_COIN + len(owner)) - requests.option_start[owner]
    return uniform(keys[owner], place)


def gumbel(coins: Floats) -> Floats:
    noise: Floats = -np.log(-np.log(coins))
    return noise
