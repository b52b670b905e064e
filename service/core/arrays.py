"""Array types, and operations on ragged rows stored as one flat array plus each row's start."""

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.signedinteger[Any]]
Keys = NDArray[np.uint64]
Arrays = Mapping[str, NDArray[Any]]
Content = TypeVar("Content")


def starts_of(lengths: Ints) -> Ints:
    """Where each row starts, followed by where the last one ends."""
    starts = np.zeros(len(lengths) + 1, np.int64)
    np.add.accumulate(lengths, out=starts[1:])
    return starts


def row_of_item(starts: Ints) -> Ints:
    rows = np.arange(len(starts) - 1)
    return rows if has_one_each(starts) else rows.repeat(starts[1:] - starts[:-1])


def has_one_each(starts: Ints) -> bool:
    """Most requests have one option, and most options one use. Work on those can skip the grouping."""
    return bool(starts[-1] - starts[0] == len(starts) - 1 and (starts[1:] > starts[:-1]).all())


def take_rows(starts: Ints, rows: Ints) -> tuple[Ints, Ints]:
    """The starts of the chosen rows laid end to end, and the indices of their items."""
    firsts = starts.take(rows)
    lengths = starts[1:].take(rows) - firsts
    if (lengths == 1).all():
        return np.arange(len(rows) + 1), firsts
    taken = starts_of(lengths)
    items = (firsts - taken[:-1]).repeat(lengths)
    del firsts, lengths
    items += np.arange(taken[-1])
    return taken, items


def shared(array: NDArray[Any], known: NDArray[Any]) -> NDArray[Any]:
    """Samples can take gigabytes, so an array that equals a known one gives way to it."""
    return known if np.array_equal(array, known) else array


def sums(group: Ints, numbers: Floats, groups: int) -> Floats:
    """Each group's total."""
    return np.bincount(group, numbers, groups).astype(np.float64, copy=False)


def order_within(group: Floats | Ints, numbers: Floats | Ints) -> Ints:
    """As `np.lexsort((numbers, group))`, and far quicker where small groups are in order already."""
    pairs = np.empty(len(group), np.complex128)
    pairs.real, pairs.imag = group, numbers
    return pairs.argsort(kind="stable")


def quantiles(values: Floats, shares: Floats) -> Floats:
    """Those of `np.quantile`, which selects each by itself, and so is slow for many."""
    ordered, place = np.sort(values), (len(values) - 1) * shares
    below = place.astype(np.int64)
    low, high, part = ordered[below], ordered[np.minimum(below + 1, len(values) - 1)], place - below
    return np.where(part < 0.5, low + (high - low) * part, high - (high - low) * (1 - part))


def padded(values: Floats, length: int, fill: float = 0.0) -> Floats:
    """Extend the last axis, for resources that were added after training."""
    missing = length - values.shape[-1]
    if not missing:
        return values
    return np.concatenate([values, np.full((*values.shape[:-1], missing), fill)], axis=-1)


def section(arrays: Mapping[str, Content], name: str) -> dict[str, Content]:
    prefix = name + "/"
    return {key.removeprefix(prefix): array for key, array in arrays.items() if key.startswith(prefix)}


def in_section(name: str, arrays: Arrays) -> dict[str, NDArray[Any]]:
    return {f"{name}/{key}": array for key, array in arrays.items()}
