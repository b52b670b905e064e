"""The `with` block: decide and hold, then settle, or release on an error."""

from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from .bodies import Fields, encode
from .calls import Call
from .outages import is_outage, logger
from .replies import ApiError, Decision, Release, Settlement
from .routes import Routes

HOLD_SECONDS = 300.0


class Refused(Exception):
    """The request got no option, so its block did not run. `decision` says why."""

    def __init__(self, decision: Decision) -> None:
        super().__init__(decision)
        self.decision = decision

    def __str__(self) -> str:
        short = f": short of {', '.join(self.decision.blocked_by)}" if self.decision.blocked_by else ""
        return "released" if self.decision.released else self.decision.reason + short


@dataclass
class Hold:
    """A request that got an option, while its block runs."""

    decision: Decision
    option: str
    use: Mapping[str, float | Decimal] | None = None  # the final ones, as `used` gave them
    value: float | None = None
    settlement: Settlement | None = None  # after the block
    error: ApiError | None = None  # why it could be neither settled nor released

    @property
    def let_through(self) -> bool:
        return self.decision.let_through

    def used(self, use: Mapping[str, float | Decimal] | None = None, *, value: float | None = None) -> None:
        """State the whole final use, or the value. It is settled as the block ends, even by an error."""
        encode({"use": use, "value": value})  # so that a NaN fails here, in the block
        self.use = self.use if use is None else dict(use)
        self.value = self.value if value is None else value


class Holding:
    """The steps of one block. Nothing here does I/O, so both clients share it."""

    def __init__(self, name: str, request: Fields, hold_seconds: float, bears_outages: bool) -> None:
        self._name, self._bears_outages = name, bears_outages
        self._has_callers_id = request.get("id") is not None
        self.request = {**request, "hold_seconds": request.get("hold_seconds") or hold_seconds}

    def begin(self, decision: Decision) -> Hold:
        if decision.option is None or decision.released:
            raise Refused(decision)
        self._hold = Hold(decision, decision.option)
        return self._hold

    def ending(self, has_failed: bool) -> Call[Any] | None:
        hold, decision = self._hold, self._hold.decision
        if hold.let_through:
            return None
        if not has_failed or hold.use is not None or hold.value is not None:
            # Forced, because a block that outlasts its hold has still used what it used.
            return Routes.settle(
                None, self._name, decision.id, hold.use, value=hold.value, period=decision.period, force=True
            )
        if decision.replayed and self._has_callers_id:
            return None  # an earlier block may have spent it; if none did, the hold expires
        return Routes.release(None, self._name, decision.id, period=decision.period)

    def ended(self, reply: Settlement | Release) -> None:
        self._hold.settlement = reply if isinstance(reply, Settlement) else None

    def could_not_end(self, error: ApiError, has_failed: bool) -> None:
        """The block's own error is never hidden."""
        self._hold.error = error
        if not has_failed and not (self._bears_outages and is_outage(error)):
            raise error
        logger.warning("the hold %r on %r is left to expire: %s", self._hold.decision.id, self._name, error)
