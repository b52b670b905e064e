"""A learning allocator's part in a commit: offering requests to keep, and noticing that a refit is due."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from service.allocators.catalogue import Allocator
from service.core.placing import clock_progress
from service.core.request import Request
from service.core.spec import Spec
from service.refits import kept
from service.refits.schedule import Due
from storage.learning import CANDIDATE, Pulse


class Keeping(NamedTuple):
    room_bytes: int
    on_due: Callable[[str], None]

    def candidates(self, allocator: Allocator, requests: Sequence[Request]) -> bytes:
        """By the cutoff that this worker last heard of. Within a period it only falls, so that is enough."""
        pulse = allocator.pulse
        cutoff = pulse.cutoff if pulse and pulse.period == allocator.period else 0.0
        chosen = kept.candidates(requests, allocator.spec.seed, cutoff, self.room_bytes)
        return b"".join([CANDIDATE.pack(index, draw, len(body)) + body for index, draw, body in chosen])

    def notice(self, allocator: Allocator) -> None:
        if allocator.pulse and can_start(allocator.spec, allocator.pulse):
            self.on_due(allocator.name)


def is_due(spec: Spec, pulse: Pulse) -> bool:
    if not spec.learn or pulse.opened < pulse.period:
        return spec.learn
    progress = pulse.progress or clock_progress(spec, pulse.window, pulse.now)
    if progress is None:
        progress = pulse.requests / max(spec.horizon, 1)
    return Due(*pulse.due or ()).is_reached(spec, progress, pulse.requests, pulse.outcomes)


def can_start(spec: Spec, pulse: Pulse) -> bool:
    return pulse.busy_seconds <= 0 and is_due(spec, pulse)
