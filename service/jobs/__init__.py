"""Long work, mostly in child processes: trainings, surveys and backtests."""
