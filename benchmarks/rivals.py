"""The same matrices in other tools."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

import symreach as sr


def gurobi_supports(given: sr.HybridZonotope, directions: np.ndarray) -> list[float]:
    """With Gurobi's defaults and one model for all directions."""
    import gurobipy as gp

    with gp.Env(params={"OutputFlag": 0}) as env, gp.Model(env=env) as model:
        free = model.addMVar(given.ng, lb=-1, ub=1)
        signs = 2 * model.addMVar(given.nb, vtype=gp.GRB.BINARY) - 1
        model.addConstr(given.Ac @ free + given.Ab @ signs == given.b)
        values = []
        for d in directions:
            objective = (d @ given.Gc) @ free + (d @ given.Gb) @ signs + d @ given.c
            model.setObjective(objective, gp.GRB.MAXIMIZE)
            model.optimize()
            values.append(model.ObjBound if model.SolCount else -np.inf)
    return values


def in_zonoopt(given: sr.HybridZonotope) -> Any:
    import zonoopt

    Gc, Gb, Ac, Ab = (
        sparse.csc_matrix(getattr(given, name), copy=True) for name in ("Gc", "Gb", "Ac", "Ab")
    )
    return zonoopt.HybZono(Gc, Gb, given.c.copy(), Ac, Ab, given.b.copy())


def zonoopt_settings(seconds: float) -> Any:
    """Its own solver, told to close the gap to 1e-4; by default it stops at 0.1."""
    import zonoopt

    settings = zonoopt.OptSettings()
    settings.t_max, settings.eps_r, settings.eps_a = seconds, 1e-4, 1e-4
    return settings
