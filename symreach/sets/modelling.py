"""A set as constraints in a user's own model: one of OR-Tools MathOpt, Gurobi or CVXPY."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from symreach.common.labels import by_name
from symreach.errors import ModelError
from symreach.sets.matrices import Matrices


class Modeller(NamedTuple):
    """What `add_to_model` needs of a model."""

    names: Callable[[], set[str]]  # of its variables
    free: Callable[[str], Any]  # a new variable of this name, without limits
    weight: Callable[[bool], Any]  # a new variable in [0, 1]; if true, in {0, 1}
    total: Callable[[list[Any]], Any]
    equate: Callable[[Any, float], Any]


def _modeller(model: Any) -> Modeller:
    if all(hasattr(model, name) for name in ("addVar", "addLConstr", "getVars", "update")):
        from gurobipy import quicksum

        def names() -> set[str]:
            model.update()  # Gurobi lists a variable only after this
            return {variable.VarName for variable in model.getVars()}

        return Modeller(
            names,
            lambda name: model.addVar(lb=-np.inf, name=name),
            lambda binary: model.addVar(lb=0, ub=1, vtype="B" if binary else "C"),
            quicksum,
            lambda row, value: model.addLConstr(row, "=", value),
        )
    from ortools.math_opt.python import mathopt

    if not isinstance(model, mathopt.Model):
        raise ModelError(
            f"add_to needs a mathopt.Model or a gurobipy.Model, not a {type(model).__name__}."
        )
    return Modeller(
        lambda: {variable.name for variable in model.variables()},
        lambda name: model.add_variable(name=name),
        lambda binary: model.add_variable(lb=0, ub=1, is_integer=binary),
        mathopt.fast_sum,
        lambda row, value: model.add_linear_constraint(expr=row, lb=value, ub=value),
    )


def _entries(point: Any, names: Sequence[str] | None) -> list[Any]:
    """From a sequence, labelled input, or Gurobi's tupledict or MVar."""
    if isinstance(point, Mapping) and all(isinstance(key, Integral | tuple) for key in point):
        return [point[key] for key in sorted(point)]
    if (values := by_name(point, names, "The point")) is not None:
        return list(values.values())
    if type(point).__name__ in ("MVar", "MLinExpr"):
        return [point[place].item() for place in np.ndindex(point.shape)]
    return list(point)


def add_to_model(
    whole: Matrices, model: Any, point: Sequence[Any] | None, names: Sequence[str] | None
) -> list[Any]:
    modeller = _modeller(model)
    if point is None:
        # Two variables may not have one name, and a model may hold several sets.
        taken = modeller.names()
        point = [modeller.free("" if name in taken else name) for name in names or [""] * whole.dim]
    if len(point := _entries(point, names)) != whole.dim:
        raise ModelError(
            f"The point has {len(point)} entries, but the set has dimension {whole.dim}."
        )
    weights = list(map(modeller.weight, whole.binary.tolist()))

    def rows(matrix: Any) -> list[Any]:
        """matrix @ ξ, where ξ = 2 weights - 1."""
        terms = [
            2 * a * weights[j] for a, j in zip(matrix.data.tolist(), matrix.indices, strict=True)
        ]
        sums = (matrix @ np.ones(len(weights))).tolist()
        spans = zip(matrix.indptr, matrix.indptr[1:], sums, strict=False)
        return [modeller.total(terms[start:end]) - total for start, end, total in spans]

    for row, value in zip(rows(whole.A), whole.b.tolist(), strict=True):
        modeller.equate(row, value)
    for row, entry, centre in zip(rows(whole.G), point, whole.c.tolist(), strict=True):
        modeller.equate(entry - row, centre)
    return point


def cvxpy_constraints(whole: Matrices) -> tuple[Any, list[Any]]:
    """A new variable, and the constraints that hold it within the set."""
    try:
        import cvxpy
    except ImportError:
        raise ImportError("to_cvxpy needs CVXPY. Install it with: pip install cvxpy") from None

    point = cvxpy.Variable(whole.dim)
    value, rows = cvxpy.Constant(whole.c), cvxpy.Constant(np.zeros(len(whole.b)))
    constraints = []
    for binary in (False, True):
        if not len(own := np.flatnonzero(whole.binary == binary)):
            continue  # CVXPY has no variable of size 0
        variable = cvxpy.Variable(len(own), boolean=binary)
        factors = 2 * variable - 1 if binary else variable
        constraints += [] if binary else [variable >= -1, variable <= 1]
        value = value + whole.G[:, own] @ factors
        rows = rows + whole.A[:, own] @ factors if len(whole.b) else rows
    return point, [point == value, *([rows == whole.b] if len(whole.b) else []), *constraints]
