"""The fast path: sets that come from a compiled model answer queries piece by piece."""

from symreach.reach.flow.flow import Flow
from symreach.reach.flow.steps import Graph, Step

__all__ = ["Flow", "Graph", "Step"]
