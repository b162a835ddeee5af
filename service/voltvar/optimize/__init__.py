"""The schedule, the control law, secondary models and Monte Carlo tuning."""
