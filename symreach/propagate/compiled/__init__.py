"""The fast path: sets that come from a compiled model answer queries piece by piece."""

from symreach.propagate.compiled.iteration import Iteration
from symreach.propagate.compiled.successors import Graph, Successor

__all__ = ["Graph", "Iteration", "Successor"]
