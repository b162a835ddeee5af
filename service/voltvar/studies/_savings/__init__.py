"""The saving that an on and off trial has measured: its records, their hourly means, and the regression."""
