"""Online allocation decisions from a few samples."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from allotment.backtesting import backtest
    from allotment.client import ApiError, AsyncClient, Client, Decision, Hold, Refused
    from allotment.converting import convert

__all__ = ["ApiError", "AsyncClient", "Client", "Decision", "Hold", "Refused", "backtest", "convert"]
_HOMES = {"backtest": "backtesting", "convert": "converting"}


def __getattr__(name: str) -> Any:
    """Load on first use, so that the client never pays for NumPy, nor the service for httpx."""
    if name not in __all__:
        raise AttributeError(f"module 'allotment' has no attribute {name!r}")
    return getattr(import_module(f"allotment.{_HOMES.get(name, 'client')}"), name)


def __dir__() -> list[str]:
    return __all__
