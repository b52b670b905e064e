"""What a replay found of a policy's prices. `service/training/checking.py` runs it."""

from typing import Any, NamedTuple

from service.core.spec import Spec

# A smaller gain would read as 0.0%.
_NOTHING = 0.0005


class Check(NamedTuple):
    gain: float  # of the prices that serve, over first come, first served, as a share
    low: float  # with `high`, its 90% interval
    high: float
    requests: int  # that were replayed
    price_factor: float  # the fitted prices serve times this. At 0 the allocator only caps.

    def reported(self, spec: Spec) -> dict[str, Any]:
        return {"check": self._asdict(), "check_detail": self._sentence(spec)}

    def _sentence(self, spec: Spec) -> str:
        replay = f"In a replay of {self.requests:,} requests"
        interval = f"(90% interval {self.low:+.1%} to {self.high:+.1%})"
        if not self.requests:
            return "No request offered an option, so there was nothing to replay."
        if spec.problem == "load_balancing":
            if not self.price_factor:
                return f"{replay}, the weights lost to the earliest finish, so each job now takes that."
            side = "shorter" if self.gain >= 0 else "longer"
            cure = "; mode 'paced' would see the loads" if self.high < 0 and spec.mode != "paced" else ""
            told = f"the makespan was {abs(self.gain):.1%} {side} than by the earliest finish"
            return f"{replay}, {told} {interval}{cure}."
        rival = "filling each min first" if spec.lower.any() else "first come, first served"
        if not self.price_factor:
            return f"{replay}, no price was shown to beat {rival}, so the allocator only caps."
        if max(-self.low, self.high) < _NOTHING:
            return f"{replay}, prices made no difference beside {rival}."
        scaled = "" if self.price_factor == 1 else f", times {self.price_factor:g},"
        side = "more" if self.gain >= 0 else "less"
        return f"{replay}, the prices{scaled} earned {abs(self.gain):.1%} {side} than {rival} {interval}."
