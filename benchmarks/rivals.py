"""The same matrices in other tools."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import optimize, sparse

import symreach as sr


def gurobi_supports(
    given: sr.HybridZonotope, directions: np.ndarray, threads: int = 0
) -> list[float]:
    """With Gurobi's defaults and one model for all directions. 0 threads lets it choose."""
    import gurobipy as gp

    with gp.Env(params={"OutputFlag": 0, "Threads": threads}) as env, gp.Model(env=env) as model:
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


def highs_supports(given: sr.HybridZonotope, directions: np.ndarray, seconds: float) -> list[float]:
    """By `scipy.optimize.milp` with its defaults. NaN where one takes longer than that."""
    G, A = sparse.hstack([given.Gc, 2 * given.Gb]), sparse.hstack([given.Ac, 2 * given.Ab])
    c, b = given.c - given.Gb.sum(axis=1), given.b + given.Ab.sum(axis=1)
    is_binary, values = np.arange(G.shape[1]) >= given.ng, []
    for d in directions:
        found = optimize.milp(
            -d @ G,
            constraints=optimize.LinearConstraint(A, b, b),
            integrality=is_binary,
            bounds=optimize.Bounds(is_binary - 1, 1),
            options={"time_limit": seconds},
        )
        values.append(d @ c - found.mip_dual_bound if found.success else np.nan)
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
