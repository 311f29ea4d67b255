"""For a differential equation: a formula for one step, and a proven band around it."""
