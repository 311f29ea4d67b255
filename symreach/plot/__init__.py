"""Pictures of sets, tubes, leaves, verdicts and brackets. Matplotlib is imported on first use."""

from symreach.plot import brackets, leaves, sets, tubes, verdicts

__all__ = ["brackets", "leaves", "sets", "tubes", "verdicts"]
