"""The slow loop: estimate, forecast, plan, check. It only proposes, and knows the plant only by requests."""
