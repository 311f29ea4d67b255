"""Sound reachable sets of nonlinear discrete-time systems, from SymPy formulas."""
