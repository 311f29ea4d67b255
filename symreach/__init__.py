"""Sound reachable sets of nonlinear discrete-time systems, from SymPy formulas."""

from symreach import plot as _plot  # noqa: F401  (gives objects their .plot methods)
from symreach.errors import (
    DomainError,
    FormatError,
    LooseResultWarning,
    ModelError,
    SolverError,
    SymreachError,
)
from symreach.frontend.custom import register_function
from symreach.frontend.formulas import saturate
from symreach.frontend.networks import Network
from symreach.io import load
from symreach.reach.model import Model
from symreach.reach.tube import Tube
from symreach.reach.verdict import Verdict
from symreach.sets import HybridZonotope, box, polytope, sos, zonotope
from symreach.system import System, graph, region

__all__ = [
    "DomainError",
    "FormatError",
    "HybridZonotope",
    "LooseResultWarning",
    "Model",
    "ModelError",
    "Network",
    "SolverError",
    "SymreachError",
    "System",
    "Tube",
    "Verdict",
    "box",
    "graph",
    "load",
    "polytope",
    "region",
    "register_function",
    "saturate",
    "sos",
    "zonotope",
]
