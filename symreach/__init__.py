"""Sound reachable sets of nonlinear maps and differential equations, from SymPy formulas."""

import sys

# `python -m symreach.checker` passes through this file, and must run none of the library.
if not (sys.argv[:1] == ["-m"] and sys.orig_argv[-len(sys.argv)].endswith("symreach.checker")):
    from symreach import plot as _plot  # noqa: F401  (gives objects their .plot methods)
    from symreach.algorithms.hybrid_zonotope.graphs import graph, region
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
    from symreach.model.requirements.operators import always, eventually, until
    from symreach.model.tables import interp
    from symreach.model.tracing import trace
    from symreach.results.bracket import Bracket
    from symreach.results.model import Model
    from symreach.results.observer import Observer
    from symreach.results.tube import Tube
    from symreach.results.verdict import Verdict
    from symreach.sets import HybridZonotope, box, polytope, sos, zonotope
    from symreach.system import System

__version__ = "0.1.0"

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
    "always",
    "argmax",
    "box",
    "eventually",
    "graph",
    "interp",
    "load",
    "polytope",
    "region",
    "register_function",
    "saturate",
    "sos",
    "trace",
    "until",
    "zonotope",
]
