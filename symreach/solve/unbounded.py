"""The extent of a system of inequalities whose variables have no limits of their own."""

from __future__ import annotations

import numpy as np

from symreach.common.arrays import Array
from symreach.errors import SolverError
from symreach.kernel.duality import LinearSystem
from symreach.kernel.supports import product_error
from symreach.solve.linear import model_of

RANK_CUTOFF = 1e-9  # of the greatest singular value, in choosing an origin
LEAST_DISTANCE = 2.2e-13  # of the origin: a nearer plane has no say in choosing a scale


def extent(H: Array, h: Array) -> tuple[Array, Array] | None:
    """The box around {x : H x <= h}, on GLOP's word; infinite where open, None if empty."""
    from ortools.linear_solver.python.model_builder_helper import ModelSolverHelper, SolveStatus
    from scipy import sparse

    dim = H.shape[1]
    columns = np.ldexp(1.0, -np.frexp(np.abs(H).max(axis=0))[1])
    rows = np.ldexp(1.0, -np.frexp(np.abs(H * columns).max(axis=1))[1])
    matrix, limits, free = H * columns * rows[:, None], h * rows, np.full(dim, np.inf)
    # Solve around a point near the polytope and at its scale, where tolerances mean something.
    origin = np.linalg.lstsq(matrix, limits, rcond=RANK_CUTOFF)[0]
    limits = limits - matrix @ origin + product_error(matrix, origin, 8)
    # The two sides of an equality are only rounding apart, which says nothing of the scale.
    rounding = LEAST_DISTANCE * float(np.abs(origin).max())
    distances = np.abs(limits)[np.abs(limits) > rounding]
    scale = float(np.median(distances)) if len(distances) else rounding or 1.0
    problem = LinearSystem(
        sparse.csr_matrix(matrix), np.full(len(h), -np.inf), limits / scale, -free, free
    )
    solver = ModelSolverHelper("glop")
    # Presolve does not tell unbounded from empty.
    solver.set_solver_specific_parameters(
        "use_preprocessing:false change_status_to_imprecise:false"
    )
    values: list[float] = []
    for objective in np.vstack([np.zeros(dim), -np.eye(dim), np.eye(dim)]):
        solver.solve(model_of(problem, objective))
        status = solver.status()
        if status == SolveStatus.INFEASIBLE and not values:
            return None
        if status not in (SolveStatus.OPTIMAL, SolveStatus.UNBOUNDED, SolveStatus.INFEASIBLE):
            raise SolverError("The extent of the polytope could not be found. Rescale H and h.")
        values.append(solver.objective_value() if status == SolveStatus.OPTIMAL else np.inf)
    below, above = np.split(scale * np.array(values[1:]), 2)
    lower, upper = (origin - below) * columns, (origin + above) * columns
    return np.minimum(lower, upper), np.maximum(lower, upper)
