"""Bounds on what one call may send, and on what an allocator keeps. Each is a setting."""

from dataclasses import dataclass

# In one request or settlement. One script takes them all, at some tens of microseconds each.
MOST_NAMED_USES = 5_000


@dataclass(frozen=True)
class Limits:
    resources: int = 50_000
    options: int = 4_096
    uses: int = 100_000
    batch_requests: int = 10_000
    body_bytes: int = 16 * 2**20
    samples: int = 5_000_000
    training_bytes: int = 2 * 2**30
    name_characters: int = 255
    kept_bytes: int = 4 * 2**20
    members: int = 5_000_000
    hold_seconds: int = 366 * 86_400

    @property
    def body_items(self) -> int:
        """More JSON items than any spec, or any list of uses, can hold."""
        return 8 * self.resources + self.uses + 100
