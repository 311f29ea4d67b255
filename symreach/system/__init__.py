"""From a user's formulas to models, tubes and verdicts."""

from symreach.system.graphs import graph, region
from symreach.system.system import System

__all__ = ["System", "graph", "region"]
