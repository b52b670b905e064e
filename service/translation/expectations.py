"""What an option is expected to come to: its stated value and use, times what such options came to before."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from service.core.arrays import Arrays, Floats, Ints, sums
from service.core.batch import Batch
from service.core.samples import Finals, Samples
from service.translation.witnesses import SLACK, credible

# An option id that was seen less often is judged by its resource, as a new one is.
FEWEST_OPTIONS = 10
MOST_IDS = 1_000
# Options that have all come to nothing are still ranked by their stated values.
LEAST_VALUE_SHARE = 1e-3
# An untried id is expected to lose this part of the share of value that the others lose. If it lost none, it
# would be tried on the dearest requests too, in place of an option that is sure.
UNTRIED_LOSS = 0.1
# The columns of a table: the shares of value and of use that stay, and the seconds until the rest is back.
VALUE, USE, SECONDS = range(3)
_AS_STATED = np.array([1.0, 1.0, 0.0])
_SUMS = 7  # behind each row: see `_table`
# Small and large options come to different ends. So each doubling of the amount has this many rows of its
# own, and within those each doubling of the value has one.
SIZES_IN_A_DOUBLING = 3
_SIZES = 256  # of an amount, or of a value
# How many cells a row stands for: that of an id and a resource, of one size of amount, and of one of value.
_WIDTHS = (_SIZES**2, _SIZES, 1)
# A row leans towards the wider one as if that were so many more options. By column: times vary the most.
PRIOR_OPTIONS = np.array([10, 10, 40])


class Observed(NamedTuple):
    """Options whose outcomes are known. One that states none stayed as it was."""

    samples: Samples
    weight: Floats | None = None  # by option

    @classmethod
    def stated(cls, samples: Samples) -> "Observed":
        """An option with an estimate and no outcome is one that nobody saw the end of."""
        if not (samples.expected and samples.outcomes):
            return cls(samples)
        return cls(samples, np.where(samples.expected.is_stated & ~samples.outcomes.is_stated, 0.0, 1.0))


@dataclass(frozen=True)
class Expectations:
    ids: list[str]
    by_resource: Floats  # for an id that is rare or new
    cell: Ints  # sorted: see `_cells`. Each has a row, which holds until the next.
    by_cell: Floats  # NaN for what an id's samples do not tell
    value_by_id: Floats

    @classmethod
    def of(cls, observed: Sequence[Observed], resources: int, untried: Sequence[str] = ()) -> "Expectations":
        """An `untried` id is expected to keep nearly its whole value, so that it gets tried."""
        seen = Counter[str]()
        for each, weight in observed:
            counts = np.bincount(each.option_name, weight, len(each.option_names))
            for code in np.argsort(-counts, kind="stable")[:MOST_IDS].tolist():
                seen[each.option_names[code]] += counts[code]
        ids = [id for id, count in seen.most_common(MOST_IDS) if count >= FEWEST_OPTIONS]

        cell, total, values = np.zeros(0, np.int64), np.zeros((0, _SUMS)), np.zeros((len(ids) + 1, 2))
        for samples, weight in observed:
            for options, some in samples.in_chunks():
                chunk = Observed(some, None if weight is None else weight[options])
                cells, totals, value = _totals(chunk, ids, resources)
                cell, total = _merged(np.append(cell, cells), np.concatenate([total, totals]))
                values += value
        by_resource = np.zeros((resources, _SUMS))
        np.add.at(by_resource, cell // _WIDTHS[0] % resources, total)
        is_frequent = cell < len(ids) * resources * _WIDTHS[0]
        hopeful = [id for id in untried if id not in ids][:MOST_IDS]
        stated, final = values.sum(axis=0, keepdims=True).T
        hope = 1 - UNTRIED_LOSS * np.maximum(1 - _share(final, stated), 0.0)
        value_by_id = np.append(_share(values[:-1, 1], values[:-1, 0]), hope.repeat(len(hopeful)))
        by_cell = _by_size(cell[is_frequent], total[is_frequent], value_by_id, resources)
        return cls(ids + hopeful, _table(by_resource), *by_cell, value_by_id)

    @classmethod
    def restore(cls, arrays: Arrays) -> "Expectations":
        numbers: dict[str, Any] = {field.name: arrays[field.name] for field in fields(cls)}
        return cls(**numbers | {"ids": msgspec.json.decode(arrays["ids"].tobytes())})

    def arrays(self) -> Arrays:
        return vars(self) | {"ids": np.frombuffer(msgspec.json.encode(self.ids), np.uint8)}

    def finals(self, requests: Samples, resource: Ints) -> tuple[Floats, Floats, Floats]:
        """The value by option, and by use the final amount and the seconds until the rest is back.

        Value and use come from the same rows. Otherwise options that often lose both would seem bargains.
        """
        batch, known = requests.batch, len(self.by_resource)
        id, option = _places(requests, self.ids), batch.option_of_use
        value_share = np.append(self.value_by_id, 1.0)[id]
        # A resource that is newer than the table gets its last row.
        row = np.append(self.by_resource, [_AS_STATED], axis=0)[np.minimum(resource, known)]
        row[:, VALUE] = np.where(id[option] < len(self.ids), value_share[option], row[:, VALUE])
        own = _rows_at(_cells(id[option] * known + resource, batch), self.cell, self.by_cell)
        np.copyto(row, own, where=~np.isnan(own) & (resource < known)[:, None])
        uses = np.diff(batch.use_start)
        np.divide(sums(option, row[:, VALUE], len(uses)), uses, out=value_share, where=uses > 0)
        value = batch.value * np.maximum(value_share, LEAST_VALUE_SHARE)
        return value, batch.amount * row[:, USE], row[:, SECONDS]


def rented(expectations: Expectations, span_seconds: Floats) -> NDArray[np.bool_]:
    """By resource: whether what is held at one time limits it more than what stays in one of its spans."""
    stays, seconds = expectations.by_resource[:, USE], expectations.by_resource[:, SECONDS]
    is_rented: NDArray[np.bool_] = (stays < 1e-9) | ((stays < 0.1) & (stays * span_seconds < seconds))
    return is_rented


def _places(requests: Samples, ids: list[str]) -> Ints:
    """By option, its id's place among these, or their number."""
    place = {id: k for k, id in enumerate(ids)}
    return np.array([place.get(name, len(ids)) for name in requests.option_names], np.int64)[
        requests.option_name
    ]


def _totals(observed: Observed, ids: list[str], resources: int) -> tuple[Ints, Floats, Floats]:
    """The sums behind `_table` for each cell, and each id's stated and final value."""
    samples, batch = observed.samples, observed.samples.batch
    final = samples.outcomes or Finals.unstated(batch)
    weight = np.ones(len(batch.value)) if observed.weight is None else observed.weight
    id, option = _places(samples, ids), batch.option_of_use
    pair = id[option] * resources + samples.accounts.resource[batch.resource]
    value = _borne_out(final.value, batch.value, id, weight)
    amount = _borne_out(final.amount, batch.amount, pair, weight[option])
    values = np.stack([batch.value, value], axis=1) * (weight * (batch.value > 0))[:, None]
    returned = np.maximum(batch.amount - amount, 0.0)
    held = returned * credible(np.nan_to_num(final.seconds)[option] * (returned * weight[option] > 0), pair)
    amounts = np.stack([batch.amount, amount, returned, held, np.ones(len(held))], axis=1)
    by_use = np.concatenate([values[option], amounts * weight[option, None]], axis=1)
    cell = _cells(pair, batch)
    return *_merged(cell, by_use), np.stack([sums(id, each, len(ids) + 1) for each in values.T], axis=1)


def _borne_out(final: Floats, stated: Floats, group: Ints, weight: Floats) -> Floats:
    """So that a settlement in the wrong unit teaches nothing."""
    over = (np.abs(final) > SLACK * stated) & (stated > 0) & (weight > 0)
    if not over.any():
        return final
    ratio = np.divide(np.abs(final), stated, out=np.zeros(len(final)), where=(stated > 1e-100) & (weight > 0))
    return np.where(over, np.sign(final) * stated * credible(ratio, group, SLACK), final)


def _merged(key: Ints, rows: Floats) -> tuple[Ints, Floats]:
    keys, group = np.unique(key, return_inverse=True)
    return keys, np.stack([sums(group, column, len(keys)) for column in rows.T], axis=1)


def _cells(pair: Ints, batch: Batch) -> Ints:
    """By use. `pair` is an id's place, times the number of resources, plus a resource."""
    amount = np.minimum(SIZES_IN_A_DOUBLING * np.log2(np.maximum(batch.amount * 1e9, 1.0)), _SIZES - 1)
    value = np.where(batch.value > 0, np.frexp(batch.value)[1] + _SIZES // 2, 0).clip(0, _SIZES - 1)
    cells: Ints = (pair * _SIZES + amount.astype(np.int64)) * _SIZES + value[batch.option_of_use]
    return cells


def _by_size(cell: Ints, totals: Floats, value_by_id: Floats, resources: int) -> tuple[Ints, Floats]:
    """Narrow rows are laid over wide ones, so that one search finds the narrowest for any cell."""
    starts = np.arange(len(value_by_id) + 1) * resources * _WIDTHS[0]
    rows = np.full((len(starts), len(_AS_STATED)), np.nan)
    rows[:-1, VALUE] = value_by_id
    for width in _WIDTHS:
        own, own_totals = _merged(cell - cell % width, totals)
        table, options = _table(own_totals), own_totals[:, -1:]
        wider = _rows_at(own, starts, rows)
        leaning = wider + options / (options + PRIOR_OPTIONS) * (table - wider)
        edges = np.union1d(starts, [own, own + width])
        starts, rows = edges, _rows_at(edges, starts, rows)
        rows[starts.searchsorted(own)] = np.where(np.isnan(wider), table, leaning)
    return starts, rows


def _rows_at(cell: Ints, starts: Ints, rows: Floats) -> Floats:
    return rows.take(starts.searchsorted(cell, "right") - 1, axis=0)


def _table(totals: Floats) -> Floats:
    value, final_value, amount, final_amount, returned, held, _ = totals.T
    seconds = np.divide(held, returned, out=np.zeros(len(returned)), where=returned > 0)
    return np.stack([_share(final_value, value), _share(final_amount, amount), seconds], axis=1)


def _share(final: Floats, stated: Floats) -> Floats:
    shares: Floats = np.divide(final, stated, out=np.ones(len(stated)), where=stated > 0)
    return shares
