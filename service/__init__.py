"""What the service does. The upper folders work through Redis; from `backtest` down it is pure NumPy."""
