"""A set as constraints in a user's own OR-Tools MathOpt model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from symreach.errors import ModelError
from symreach.sets.matrices import Matrices


def add_to_model(
    whole: Matrices, model: Any, point: Sequence[Any] | None, names: Sequence[str] | None
) -> list[Any]:
    from ortools.math_opt.python import mathopt

    if not isinstance(model, mathopt.Model):
        raise ModelError(f"add_to needs a mathopt.Model, not a {type(model).__name__}.")
    if point is None:
        # MathOpt refuses two variables of one name, and a model may hold several sets.
        taken = {variable.name for variable in model.variables()}
        labels = [name if name not in taken else "" for name in names or [""] * whole.dim]
        point = [model.add_variable(name=label) for label in labels]
    if len(point := list(point)) != whole.dim:
        raise ModelError(
            f"The point has {len(point)} entries, but the set has dimension {whole.dim}."
        )
    weights = [model.add_variable(lb=0, ub=1, is_integer=flag) for flag in whole.binary.tolist()]

    def rows(matrix: Any) -> list[Any]:
        """matrix @ ξ, where ξ = 2 weights - 1."""
        terms = [
            2 * a * weights[j] for a, j in zip(matrix.data.tolist(), matrix.indices, strict=True)
        ]
        sums = (matrix @ np.ones(len(weights))).tolist()
        spans = zip(matrix.indptr, matrix.indptr[1:], sums, strict=False)
        return [mathopt.fast_sum(terms[start:end]) - total for start, end, total in spans]

    for row, value in zip(rows(whole.A), whole.b.tolist(), strict=True):
        model.add_linear_constraint(expr=row, lb=value, ub=value)
    for row, entry, centre in zip(rows(whole.G), point, whole.c.tolist(), strict=True):
        model.add_linear_constraint(expr=entry - row, lb=centre, ub=centre)
    return point
