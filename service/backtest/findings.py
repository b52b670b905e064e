"""All that a backtest found, and its document."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from service.backtest.logs import Log
from service.backtest.results import Result
from service.backtest.verdict import Verdict, verdict_on
from service.backtest.what_if import STEP, WhatIf
from service.core.spec import Spec


@dataclass(frozen=True)
class Backtest:
    spec: Spec
    samples: int
    logs: Sequence[Log]
    optimum: float
    exact: bool
    infeasible: bool
    what_if: Sequence[WhatIf]
    results: dict[str, Result]
    skipped: dict[str, str]
    warnings: list[str]

    @cached_property
    def verdict(self) -> Verdict:
        return verdict_on(self.results)

    def summary(self) -> dict[str, Any]:
        """Plain JSON data, in the shape of `api.formats.schemas.backtests.BacktestReply`."""
        comparable = self.optimum if self.optimum > 0 and not self.infeasible else None
        return {
            "verdict": self.verdict.text,
            "best": self.verdict.best,
            "call": self.verdict.call,
            "gain": self._gain(),
            "what_if": list(map(self._what_if, self.what_if)),
            "problem": self.spec.problem,
            "seed": self.spec.seed,
            "samples": self.samples,
            "periods": len(self.logs),
            "requests": sum(len(log.batch) for log in self.logs),
            "optimum": self.optimum,
            "optimum_kind": "exact" if self.exact else "bound",
            "infeasible": self.infeasible,
            "results": {name: result.summary(comparable) for name, result in self.results.items()},
            "skipped": self.skipped,
            "warnings": self.warnings,
        }

    def _gain(self) -> dict[str, float] | None:
        if (gain := self.verdict.gain) is None:
            return None
        whole = abs(self.results["greedy"].objective)
        if not whole and any(gain):
            return None
        return {
            field: part / (whole or 1.0) for field, part in zip(("share", "low", "high"), gain, strict=True)
        }

    def _what_if(self, one: WhatIf) -> dict[str, Any]:
        def side(step: float, change: float | None) -> dict[str, float | None]:
            share = change / abs(self.optimum) if change is not None and self.optimum else None
            return {"amount": float(f"{one.amount * (1 + step):.15g}"), "change": change, "share": share}

        return one._asdict() | {"more": side(STEP, one.more), "less": side(-STEP, one.less)}
