"""Linear and mixed-integer programs through OR-Tools, which is imported on first use."""

from symreach.kernel.duality import Problem
from symreach.solve.linear import LinearProgram, Optimum
from symreach.solve.mixed import SOLVERS, MixedProgram
from symreach.solve.tree import Tree

__all__ = ["SOLVERS", "LinearProgram", "MixedProgram", "Optimum", "Problem", "Tree"]
