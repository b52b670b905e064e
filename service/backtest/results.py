"""One entry's figures. Each is worked out from the chosen options, alike for modes and rivals."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from service.backtest.logs import Budgets, Log
from service.backtest.occupancy import mean_occupancy
from service.core.arrays import Arrays, Floats, Ints, sums
from service.core.batch import NO_OPTION
from service.core.spec import Spec

# Sums of doubles differ from the ledger's exact ones by less than this share.
ROUNDING = 1e-11
# Shortfalls this close count as equal, and the value decides.
SHORTFALL_SLACK = 0.005


@dataclass(frozen=True)
class Result:
    """One mode's or rival's decisions, over all periods."""

    spec: Spec
    logs: Sequence[Log]
    budgets: Budgets
    chosen: Sequence[Ints]  # by period, then by request. One that was replaced has none.
    turned_away: int  # requests that were short of a budget for an option that they preferred
    tuned_step: float | None = None
    policy: Arrays | None = None  # of a mode that keeps one throughout
    warnings: Sequence[str] = ()  # from a mode's training

    @cached_property
    def used(self) -> Floats:
        """In the end, by period and resource."""
        return np.array([log.batch.total_use(chosen, len(self.spec.names)) for log, chosen in self.periods])

    @property
    def periods(self) -> list[tuple[Log, Ints]]:
        return list(zip(self.logs, self.chosen, strict=True))

    @property
    def requests(self) -> int:
        return sum(map(len, self.chosen))

    @cached_property
    def objective(self) -> float:
        """The final value, or for load balancing the makespan, summed over the periods."""
        if self.spec.problem == "load_balancing":
            return float(self.used.max(axis=1, initial=0.0).sum())
        return sum(float(log.batch.value[chosen[chosen != NO_OPTION]].sum()) for log, chosen in self.periods)

    @property
    def accepted(self) -> int:
        return sum(int((chosen != NO_OPTION).sum()) for chosen in self.chosen)

    @cached_property
    def unserved(self) -> int:
        """Requests that had to be served, and offered a way, but were not."""
        offering = sum(int(np.count_nonzero(np.diff(log.batch.option_start))) for log in self.logs)
        return offering - self.accepted if self.spec.serves_all else 0

    @property
    def missed(self) -> float:
        """What was owed and not done: a share of the minimums, plus a share of the requests."""
        return self.shortfall + self.unserved / self.requests

    @cached_property
    def shortfall(self) -> float:
        """The undelivered share of all `min` amounts."""
        lower = self._by_budget(self.spec.lower, 0.0)
        return _share(_excess(lower, self._used_by_budget).sum(), lower.sum())

    @cached_property
    def occupancy(self) -> Floats:
        return mean_occupancy(self.spec, self.periods)

    @cached_property
    def _used_by_budget(self) -> Floats:
        return self._sum_by_budget([log.batch.amount for log in self.logs])

    def _sum_by_budget(self, amounts: Sequence[Floats]) -> Floats:
        uses = [log.uses(chosen) for log, chosen in self.periods]
        budget = np.concatenate([of_use[own] for of_use, own in zip(self.budgets.of_use, uses, strict=True)])
        amount = np.concatenate([by_use[own] for by_use, own in zip(amounts, uses, strict=True)])
        return sums(budget, amount, len(self.budgets.resource))

    def _by_budget(self, by_resource: Floats, absent: float) -> Floats:
        return np.append(by_resource, absent)[self.budgets.resource]

    def _by_resource(self, by_budget: Floats) -> Floats:
        return sums(self.budgets.resource + 1, by_budget, len(self.spec.names) + 1)[1:]

    def summary(self, optimum: float | None) -> dict[str, Any]:
        """`optimum` is None where no ratio to it means anything."""
        spec, used = self.spec, self._used_by_budget
        capped = np.isfinite(spec.upper)
        upper = self._by_budget(spec.upper, np.inf)
        upper = np.where(np.isfinite(upper), upper, used)
        surely_used = self._sum_by_budget([log.batch.amount * ~log.is_amending for log in self.logs])
        unused, overspent = map(self._by_resource, (_excess(upper, used), _excess(surely_used, upper)))
        undelivered = self._by_resource(_excess(self._by_budget(spec.lower, 0.0), used))
        whole = self._by_resource(upper)
        occupancy = self.occupancy
        unused = np.where(np.isnan(occupancy), unused, whole * (1 - occupancy).clip(min=0))
        is_budget = capped & (whole > 0)
        ran_out = np.array([ran_out_at(log, chosen, spec) for log, chosen in self.periods]).T
        # Refusing a job would flatter a makespan.
        comparable = optimum is not None and not (spec.problem == "load_balancing" and self.unserved)
        by_resource = {
            "used": self.used.sum(axis=0).tolist(),
            "unused": _or_none(np.where(capped, unused, np.nan)),
            "occupancy": _or_none(occupancy),
            "overspent": overspent.tolist(),
            "undelivered": undelivered.tolist(),
            "ran_out_at": _or_none(ran_out),
        }
        return {
            "objective": self.objective,
            "ratio": self.objective / optimum if comparable and optimum else None,
            "tuned_step": self.tuned_step,
            "accepted": self.accepted,
            "unserved": self.unserved,
            "unused_share": _share((unused[is_budget] / whole[is_budget]).sum(), is_budget.sum()),
            "undelivered_share": self.shortfall,
            "warnings": list(self.warnings),
            "resources": {
                name: {field: column[index] for field, column in by_resource.items()}
                for index, name in enumerate(spec.names)
            },
        }


def ran_out_at(log: Log, chosen: Ints, spec: Spec) -> Floats:
    """By resource: the progress at which less was left than the log's median use of it; else NaN."""
    batch, uses = log.batch, log.uses(chosen)
    uses = uses[np.argsort(batch.resource[uses], kind="stable")]
    starts = batch.resource[uses].searchsorted(np.arange(len(spec.names) + 1))
    full = spec.upper * (1 + ROUNDING) - log.median_use
    full[list(spec.named)] = np.inf  # they have many spans or members, and no one moment
    at = np.where(full < 0, 0.0, np.nan)
    for resource in ((full >= 0) & (batch.total_use(chosen, len(full)) > full)).nonzero()[0].tolist():
        own = uses[starts[resource] : starts[resource + 1]]
        last = min(int(batch.amount[own].cumsum().searchsorted(full[resource], "right")), len(own) - 1)
        at[resource] = log.progress[batch.request_of_use[own[last]]]
    return at


def _excess(more: Floats, less: Floats) -> Floats:
    return np.where(more - less > ROUNDING * more, more - less, 0.0)


def _share(part: float, whole: float) -> float:
    return float(part / whole) if whole else 0.0


def _or_none(numbers: Floats) -> Any:
    return np.where(np.isnan(numbers), np.array(None), numbers).tolist()
