"""Linear programs whose answers are certified: GLOP only proposes multipliers."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from symreach.common.arrays import Array
from symreach.kernel.duality import LinearSystem

# No presolve, so that each solve starts from the last basis.
GLOP_SETTINGS = (
    "use_preprocessing:false change_status_to_imprecise:false use_scaling:false "
    "primal_feasibility_tolerance:1e-10 dual_feasibility_tolerance:1e-11 "
    "max_number_of_iterations:200000"
)
PENALTY = 1e6
NEGLIGIBLE = 1e-14  # a smaller weight only upsets the solver; the certificate still counts it


class Optimum(NamedTuple):
    bound: float  # proven; -inf if there is no feasible point
    point: Array | None  # feasible to within the solver's tolerance


INFEASIBLE = Optimum(-np.inf, None)


def model_of(problem: LinearSystem, objective: Array) -> Any:
    """OR-Tools' own form of a scaled problem."""
    from ortools.linear_solver.python import model_builder_helper

    model = model_builder_helper.ModelBuilderHelper()
    model.fill_model_from_sparse_data(
        problem.lower,
        problem.upper,
        objective,
        problem.row_lower,
        problem.row_upper,
        problem.matrix,
    )
    model.set_maximize(True)
    return model


class _Glop:
    """One model kept in the solver, which is told only what changes."""

    def __init__(self, problem: LinearSystem, objective: Array) -> None:
        from ortools.linear_solver import linear_solver_pb2, pywraplp
        from ortools.linear_solver.python.model_builder_helper import to_mpmodel_proto

        self._solver = pywraplp.Solver("", pywraplp.Solver.GLOP_LINEAR_PROGRAMMING)
        self._solver.LoadModelFromProto(to_mpmodel_proto(model_of(problem, objective)))
        self._solver.SetSolverSpecificParametersAsString(GLOP_SETTINGS)
        self._response = linear_solver_pb2.MPSolutionResponse
        self._objective, self._lower, self._upper = objective, problem.lower, problem.upper
        self._dual = False

    @cached_property
    def _variables(self) -> list[Any]:
        return self._solver.variables()

    def solve(self, objective: Array, lower: Array, upper: Array) -> tuple[Array, Array] | None:
        """A point and multipliers, or None."""
        moved = np.flatnonzero((lower != self._lower) | (upper != self._upper))
        for j, low, high in zip(
            *(x.tolist() for x in (moved, lower[moved], upper[moved])), strict=True
        ):
            self._variables[j].SetBounds(low, high)
        changed = np.flatnonzero(objective != self._objective)
        if len(changed):
            assign = self._solver.Objective().SetCoefficient
            for j, weight in zip(changed.tolist(), objective[changed].tolist(), strict=True):
                assign(self._variables[j], weight)
        # The last basis stays dual feasible when only limits move. With no objective every
        # basis is, and the dual simplex then wanders for ten times as long.
        if (dual := len(moved) > 0 and not len(changed) and bool(objective.any())) != self._dual:
            settings = f"{GLOP_SETTINGS} use_dual_simplex:{str(dual).lower()}"
            self._solver.SetSolverSpecificParametersAsString(settings)
        self._objective, self._lower, self._upper, self._dual = objective, lower, upper, dual
        if self._solver.Solve() != self._solver.OPTIMAL:
            return None
        response = self._response()
        self._solver.FillSolutionResponseProto(response)
        return np.array(response.variable_value[:]), np.array(response.dual_value[:])


class LinearProgram:
    """One problem, its binaries relaxed, under changing objectives and variable ranges."""

    def __init__(self, problem: LinearSystem) -> None:
        self.problem = problem.scaled
        self._plain: _Glop | None = None
        self._elastic: _Glop | None = None

    def maximise(
        self, objective: Array, lower: Array | None = None, upper: Array | None = None
    ) -> Optimum:
        """`lower` and `upper` may narrow the problem's own ranges."""
        problem = self.problem
        lower = problem.lower if lower is None else lower
        upper = problem.upper if upper is None else upper
        scale = np.ldexp(1.0, int(np.frexp(np.abs(objective).max(initial=0.0))[1]))
        objective = objective / scale
        if (problem.row_lower > problem.row_upper).any():
            return INFEASIBLE
        if not problem.matrix.nnz:
            if (problem.row_lower > 0).any() or (problem.row_upper < 0).any():
                return INFEASIBLE
            solution = self._ignoring_rows(objective, lower, upper)
        else:
            self._plain = self._plain or _Glop(problem, _significant(objective))
            found = self._plain.solve(_significant(objective), lower, upper)
            if found is None:
                nothing = np.zeros_like(objective)
                _, duals = self._stretch(nothing, 1.0, lower, upper)
                if problem.bound(nothing, duals, lower, upper) < 0:
                    return INFEASIBLE
                found = self._stretch(objective, PENALTY, lower, upper)
            solution = found
        point, duals = solution
        bound = problem.bound(objective, duals, lower, upper)
        return Optimum(bound * scale, np.minimum(np.maximum(point, lower), upper))

    def _ignoring_rows(self, objective: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        return np.where(objective > 0, upper, lower), np.zeros_like(self.problem.row_lower)

    def _stretch(
        self, objective: Array, penalty: float, lower: Array, upper: Array
    ) -> tuple[Array, Array]:
        """Solve with each row free to be broken at a price, which is always feasible."""
        problem, count = self.problem, len(self.problem.row_lower)
        lower_all = np.concatenate([lower, np.zeros(2 * count)])
        upper_all = np.concatenate([upper, np.full(2 * count, np.inf)])
        weights = np.concatenate([_significant(objective), np.full(2 * count, -penalty)])
        if self._elastic is None:
            matrix = _with_slacks(problem.matrix)
            loose = LinearSystem(matrix, problem.row_lower, problem.row_upper, lower_all, upper_all)
            self._elastic = _Glop(loose, weights)
        found = self._elastic.solve(weights, lower_all, upper_all)
        if found is None:
            self._elastic = None
            return self._ignoring_rows(objective, lower, upper)
        return found[0][: len(lower)], found[1]


def _significant(objective: Array) -> Array:
    return np.where(np.abs(objective) < NEGLIGIBLE, 0.0, objective)


def _with_slacks(matrix: Any) -> Any:
    """[matrix, I, -I], up to the order of the new columns."""
    count, width = matrix.shape
    ends = np.repeat(matrix.indptr[1:], 2)
    values = np.insert(matrix.data, ends, np.tile([1.0, -1.0], count))
    columns = np.insert(matrix.indices, ends, width + np.arange(2 * count))
    starts = matrix.indptr + 2 * np.arange(count + 1)
    return sparse.csr_matrix((values, columns, starts), shape=(count, width + 2 * count))
