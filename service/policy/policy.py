"""A trained policy: from live requests to their options in order of preference."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from service import pacing
from service.black_boxes import black_box
from service.black_boxes.protocol import Histories, Scores
from service.black_boxes.resolve import Checkpoints
from service.black_boxes.resolve_one import OneByOne
from service.core.accounts import Accounts
from service.core.arrays import Arrays, Floats, Ints, Keys, padded, section, starts_of
from service.core.batch import Batch, Flattened
from service.core.coins import one_key
from service.core.placing import running_times, with_progress_by_time
from service.core.request import Option, Request, has_expected, has_times
from service.core.samples import Samples, as_samples
from service.core.spec import Spec
from service.core.timeline import recent_from
from service.core.view import LedgerView
from service.paper.algorithm2_decide import Pairing, rank
from service.policy.check import Check
from service.policy.spend_plan import plan_at
from service.translation.expectations import Expectations
from service.translation.translation import Priced, Translation

# A learning policy that plans to accept less than this share takes its first request at no price.
PROBED_BELOW = 0.25


@dataclass(frozen=True)
class Ranking:
    position: Ints  # by request: the history that it was decided from
    price: Floats  # by use
    ranked_start: Ints  # request i prefers options `ranked[ranked_start[i]:ranked_start[i + 1]]`
    ranked: Ints
    priced: Batch  # the requests as they were priced

    @cached_property
    def costs(self) -> Floats:
        """By option. A use of nothing costs nothing, even at an infinite price."""
        return self.priced.cost(np.where(self.priced.amount > 0, self.price, 0.0))

    @classmethod
    def of(cls, requests: Batch, position: Ints, scores: Scores) -> "Ranking":
        return cls(position, scores.price, *rank(requests, scores.score), requests)


class Arrivals(NamedTuple):
    """Shares of a period's requests."""

    arrived: float
    accepted: float


class Policy:
    """Never changes, so any number of workers can hold a copy."""

    def __init__(self, spec: Spec, arrays: Arrays) -> None:
        self._stated = spec
        self._translated = section(arrays, "translation")
        self.is_translated = bool(self._translated or spec.named)
        self.period_seconds = float(arrays["period_seconds"][0]) if "period_seconds" in arrays else np.nan
        if self.is_translated:
            spec = self.translation.spec
        self.price_factor = Check(*arrays["check"].tolist()).price_factor if "check" in arrays else 1.0
        learned = padded(arrays["max_use"], len(spec.resources), 1.0)
        self._max_use = np.where(spec.declared_max_use > 0, spec.declared_max_use, learned)
        self._plan = padded(arrays["plan"], len(spec.resources))
        # A policy of format 1 has none. It is taken for even traffic, of which an unknown share is accepted.
        self._arrivals = arrays.get("arrivals", np.array([[0.0, np.nan], [1.0, np.nan]]))
        self.pairing = Pairing.restore(section(arrays, "pairing"))
        # As they were simulated, and as they serve.
        self.histories = black_box(spec.algorithm).restore(spec, section(arrays, "histories"))
        self._serving = _scaled(self.histories, spec, self.price_factor)
        self.slow = black_box(spec.algorithm).SLOW and self._serving is self.histories
        paced = section(arrays, "pacing")
        self.pacer = pacing.restore(spec, paced, self.price_factor) if spec.mode == "paced" else None
        # A refit in the middle of a period paces that period alone.
        self.only_for_period = int(arrays["only_for_period"][0]) if "only_for_period" in arrays else None
        self._seed = spec.seed
        # Until some use has come back, nothing tells a budget that is spent from one that is only held.
        accepts_few = self.planned_requests(1.0).accepted < PROBED_BELOW
        self.probes = spec.learn and spec.mode != "strict" and accepts_few and not self.expectations
        self._one_by_one = OneByOne.of(self._serving, spec.index)

    @cached_property
    def translation(self) -> Translation:
        return Translation.restore(self._stated, self._translated)

    @property
    def expectations(self) -> Expectations | None:
        return self.translation.expectations if self.is_translated else None

    def rank(
        self, requests: Sequence[Request], flat: Flattened, keys: Keys, view: LedgerView | None, now: float
    ) -> Ranking:
        """Only a paced policy reads the view. `now` is the allocator's time, as far as it is known."""
        priced, charges = self.priced(requests, flat, view, now)
        position = self.pairing.positions(priced.t, keys)
        if view and (pacer := self.pacer_for(view)):
            return Ranking.of(priced, position, pacer.scores(priced, keys, view, charges))
        return Ranking.of(priced, position, self._serving.scores(priced, position, keys))

    def priced(
        self,
        requests: Sequence[Request],
        flat: Flattened,
        view: LedgerView | None,
        now: float,
        clock: Floats | None = None,
    ) -> tuple[Batch, pacing.Charges | None]:
        """`clock` is the allocator's time at each request, where they are not decided together."""
        spec, batch = self._stated, flat.batch
        if view and (spec.clock == "requests" or has_times(requests)):
            times = np.array([request.time for request in requests], np.float64)
            batch = with_progress_by_time(batch, times, spec, view, self.period_seconds)
        if not (self.is_translated or has_expected(flat.options)):
            return batch, None
        stated = as_samples(requests, flat, with_ids=self.expectations is not None)
        times = running_times(spec, stated.time, now)
        now = max(now, times[0]) if spec.clock == "requests" else now
        recent = None
        if view and self.translation.columns.rhythms:
            together = (
                np.maximum.accumulate(times) if spec.clock == "requests" else np.full(len(times), view.now)
            )
            recent = recent_from(view, together if clock is None else clock)
        stated = replace(stated, batch=batch, time=times, recent=recent)
        priced = self.translation.priced(stated, now if clock is None else clock)
        return priced.batch, self._charges(batch, priced, view) if view else None

    def _charges(self, requests: Batch, priced: Priced, view: LedgerView) -> pacing.Charges:
        return self.translation.charges(
            requests, priced, pacing.progress_of(requests, view, self._stated.horizon)
        )

    def posted_prices(
        self, accounts: Accounts, position: int, progress: float, view: LedgerView
    ) -> Floats | None:
        """By account, for a unit of expected use. A family whose members differ in price has none."""
        pacer = self.pacer_for(view)
        if not self.is_translated:
            return pacer.posted_prices(progress, view) if pacer else self._serving.posted_prices(position)
        uses = pacing.one_use_each(np.arange(accounts.count), progress)
        stated = Samples(uses, accounts, np.zeros(accounts.count, np.int32), [""], np.array([view.now]))
        priced = self.translation.priced(replace(stated, recent=recent_from(view, stated.time)), view.now)
        if pacer:
            prices = pacer.prices_of(priced.batch, view.used, self._charges(uses, priced, view))
        elif (by_column := self._serving.posted_prices(position)) is not None:
            prices = by_column[priced.batch.resource]
        else:
            return None
        columns = self.translation.columns
        prices[list(set(columns.resource[columns.declared :]) - {*columns.phases, *columns.levels})] = np.inf
        return prices

    def pacer_for(self, view: LedgerView) -> pacing.Pacer | None:
        return self.pacer if self.only_for_period in (None, view.period) else None

    @property
    def max_use(self) -> Floats:
        """By declared resource."""
        if not self.is_translated:
            return self._max_use
        declared = self._stated.declared_max_use
        return np.where(
            declared > 0, declared, self._max_use[self.translation.columns.of_declared(len(declared))]
        )

    @property
    def planned_price(self) -> Floats:
        """What a refit starts from."""
        if self.pacer and not self.is_translated:
            return self.pacer.planned_price
        return np.zeros(len(self._stated.resources))

    def shortcut_for_lone(self, request: Request) -> list[Option] | None:
        """What `rank` would give a lone request, without NumPy. None where there is no such shortcut."""
        if self.pacer or self.is_translated or not self._one_by_one:
            return None
        if has_expected(request.options):
            return None
        key = one_key(request, self._seed)
        return self._one_by_one.rank(request.options, self.pairing.one_position(request.t, key), key)

    def planned_use(self, progress: float) -> Floats:
        """How much of each resource the simulation had used by this point of the period, or NaN."""
        planned = plan_at(self._plan, progress)
        if not self.is_translated:
            return planned
        translation = self.translation
        planned = np.where(translation.follows_the_period & (translation.spans > 0), planned, np.nan)
        return planned[translation.columns.of_declared(len(self._stated.resources))]

    def planned_requests(self, progress: float) -> Arrivals:
        return Arrivals(*plan_at(self._arrivals, progress).tolist())


def _scaled(histories: Histories, spec: Spec, factor: float) -> Histories:
    """A black box other than `resolve` is either followed or not."""
    if factor == 1 or spec.problem == "load_balancing":
        return histories
    if factor and isinstance(histories, Checkpoints):
        return replace(histories, prices=histories.prices * factor)
    return Checkpoints.without_prices(spec)


def rank_forced(requests: Batch, spec: Spec) -> Ranking:
    """Each request's option of highest value, or in load balancing of least use, whatever the prices."""
    best = requests.best(-requests.cost(np.ones(1)) if spec.problem == "load_balancing" else requests.value)
    no_history = np.zeros(len(requests), np.int64)
    return Ranking(
        no_history, np.zeros(len(requests.amount)), starts_of((best >= 0) * 1), best[best >= 0], requests
    )
