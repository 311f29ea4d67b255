"""Linear and mixed-integer programs through OR-Tools, which is imported on first use."""

from symreach.kernel.duality import LinearSystem
from symreach.solve.linear import LinearProgram, Optimum
from symreach.solve.mixed import SOLVERS, MixedProgram
from symreach.solve.tree import CertifiedSearch

__all__ = ["SOLVERS", "CertifiedSearch", "LinearProgram", "LinearSystem", "MixedProgram", "Optimum"]
