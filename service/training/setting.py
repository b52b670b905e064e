"""What a training knows beside the requests that it prices."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from service.core.arrays import Arrays, in_section
from service.core.spec import Spec
from service.core.traffic import Traffic
from service.replay.excerpts import Excerpt
from service.translation.levels import with_levels
from service.translation.translation import Translation

# A check replays at most so many uses. A refit's is shorter, since another soon follows.
TRAINING_USES, REFIT_USES = 160_000, 40_000


@dataclass(frozen=True)
class Setting:
    translation: Translation | None = None
    period_seconds: float = np.nan
    excerpt: Excerpt | None = None
    most_uses: int = TRAINING_USES

    def levelled(self, spec: Spec, traffic: Traffic) -> tuple["Setting", Spec, Traffic]:
        if not self.translation or traffic.requests.ahead is None:
            return self, spec, traffic
        translation, traffic = with_levels(self.translation, traffic)
        return (
            replace(self, translation=translation),
            translation.whole_spec.with_horizon(spec.horizon),
            traffic,
        )

    def as_stated(self, arrays: Arrays, report: dict[str, Any]) -> tuple[Arrays, dict[str, Any]]:
        """A policy of the translated problem, made into one for the stated problem."""
        if self.period_seconds > 0:
            arrays = {**arrays, "period_seconds": np.array([self.period_seconds])}
        if not (translation := self.translation):
            return arrays, report
        spec = translation.stated.with_horizon(max(round(report["horizon"] / translation.stretch), 1))
        stated = {"horizon": spec.horizon, "spec_digest": spec.limits_digest}
        return {**arrays, **in_section("translation", translation.arrays())}, report | stated
