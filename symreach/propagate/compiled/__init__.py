"""The fast path: sets that come from a compiled model answer queries piece by piece."""

from symreach.propagate.compiled.flow import Flow
from symreach.propagate.compiled.steps import Graph, Step

__all__ = ["Flow", "Graph", "Step"]
