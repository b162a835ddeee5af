"""Monte Carlo tuning of the relay. Start from `search.tune` and `judge.judge`."""
