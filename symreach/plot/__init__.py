"""Pictures of sets, tubes, leaves and verdicts. Matplotlib is imported on first use."""

from symreach.plot import leaves, sets, tubes, verdicts

__all__ = ["leaves", "sets", "tubes", "verdicts"]
