"""Sound reachable sets of nonlinear maps and differential equations, from SymPy formulas."""

from symreach import plot as _plot  # noqa: F401  (gives objects their .plot methods)
from symreach.api.bracket import Bracket
from symreach.api.graphs import graph, region
from symreach.api.model import Model
from symreach.api.observer import Observer
from symreach.api.system import System
from symreach.api.tube import Tube
from symreach.api.verdict import Verdict
from symreach.errors import (
    DomainError,
    FormatError,
    LooseResultWarning,
    ModelError,
    SolverError,
    SymreachError,
)
from symreach.io import load
from symreach.model.custom import register_function
from symreach.model.formulas import argmax, saturate
from symreach.model.networks import Network
from symreach.model.tables import interp
from symreach.sets import HybridZonotope, box, polytope, sos, zonotope

__all__ = [
    "Bracket",
    "DomainError",
    "FormatError",
    "HybridZonotope",
    "LooseResultWarning",
    "Model",
    "ModelError",
    "Network",
    "Observer",
    "SolverError",
    "SymreachError",
    "System",
    "Tube",
    "Verdict",
    "argmax",
    "box",
    "graph",
    "interp",
    "load",
    "polytope",
    "region",
    "register_function",
    "saturate",
    "sos",
    "zonotope",
]
