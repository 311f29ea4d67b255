"""The fast path: sets that come from a compiled model answer queries piece by piece."""

from symreach.propagate.compiled.iteration import Iteration
from symreach.propagate.compiled.precursors import Precursor, recognised
from symreach.propagate.compiled.successors import Graph, Successor, axis_supports

__all__ = ["Graph", "Iteration", "Precursor", "Successor", "axis_supports", "recognised"]
