"""The Volt/VAr schedule: `problem` poses it, `fast` and `exact` solve it, and `bound` certifies it."""
