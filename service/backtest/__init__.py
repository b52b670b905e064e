"""What each mode, and each rival, would have earned on past traffic."""

from service.backtest.findings import Backtest
from service.backtest.run import run_backtest

__all__ = ["Backtest", "run_backtest"]
