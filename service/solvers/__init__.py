"""Numerics that the black boxes, pacing and backtests share."""
