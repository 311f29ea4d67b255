"""Mixed-integer programs: the certified tree first, a MILP solver for what it leaves open."""

from __future__ import annotations

import math
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from symreach.common.arrays import Array
from symreach.common.budget import Deadline
from symreach.kernel.duality import LinearSystem
from symreach.kernel.tolerances import trusted_bound
from symreach.solve.linear import model_of
from symreach.solve.tree import CertifiedSearch, Outcome

SETTINGS = {
    "highs": "output_flag=false\nmip_rel_gap=0\nmip_abs_gap=1e-8\nmip_feasibility_tolerance=1e-8",
    "scip": "misc/catchctrlc=FALSE\nlimits/gap=0\nlimits/absgap=1e-8\nnumerics/feastol=1e-8",
}
SOLVERS = ("auto", "certified", *SETTINGS)
FALLBACK = "highs"
# Before "auto" turns to the MILP solver: nodes, and nodes times the matrix's nonzeros.
TREE_NODES, TREE_WORK = 1000, 1_000_000
EQUALITY = 1e-9  # a narrower row is sent as an equality: the solver's own tolerance is wider
NEGLIGIBLE = 1e-12  # a smaller weight, or distance from a round number, is not sent either

_output_lock = threading.Lock()


@contextmanager
def _silence() -> Iterator[None]:
    """HiGHS writes a few lines to file descriptor 1 whatever it is told."""
    import ctypes

    with _output_lock, open(os.devnull, "w") as nowhere:
        if sys.stdout:
            sys.stdout.flush()
        saved = os.dup(1)
        os.dup2(nowhere.fileno(), 1)
        try:
            yield
        finally:
            if os.name == "posix":
                ctypes.CDLL(None).fflush(None)
            os.dup2(saved, 1)
            os.close(saved)


class MixedProgram:
    """One problem under changing objectives."""

    def __init__(self, problem: LinearSystem) -> None:
        self.tree = CertifiedSearch(problem)

    def maximise(self, objective: Array, deadline: Deadline, solver: str) -> Outcome:
        share = min(TREE_NODES, TREE_WORK / (1 + self.tree.problem.matrix.nnz))
        nodes = {"auto": share, "certified": math.inf}.get(solver, 0)
        known = self.tree.maximise(objective, deadline, nodes)
        if known.optimal or deadline.passed:
            return known
        bound, optimal = self._ask(FALLBACK if solver == "auto" else solver, objective, deadline)
        if bound < known.attained:  # a point that we hold proves the solver wrong
            return self.tree.maximise(objective, deadline, math.inf)
        return Outcome(min(bound, known.bound), known.attained, optimal)

    @cached_property
    def _model(self) -> Any:
        problem = self.tree.problem
        middle = 0.5 * (problem.row_lower + problem.row_upper)
        # Solvers find one-hot groups and substitute variables only in true equalities.
        equal = problem.row_upper - problem.row_lower < EQUALITY
        simple = np.where(np.abs(middle - middle.round(6)) < NEGLIGIBLE, middle.round(6), middle)
        low, high = (np.where(equal, simple, x) for x in (problem.row_lower, problem.row_upper))
        model = model_of(replace(problem, row_lower=low, row_upper=high), problem.lower * 0.0)
        for variable in np.flatnonzero(self.tree.binary).tolist():
            model.set_var_integrality(variable, True)
        return model

    def _ask(self, name: str, objective: Array, deadline: Deadline) -> tuple[float, bool]:
        """The solver's dual bound, and whether it finished."""
        from ortools.linear_solver.python.model_builder_helper import ModelSolverHelper, SolveStatus

        scale = np.abs(objective).max(initial=0.0) or 1.0
        used = np.flatnonzero(np.abs(objective) > NEGLIGIBLE * scale)
        self._model.clear_objective()
        self._model.set_objective_coefficients(used.tolist(), (objective[used] / scale).tolist())
        self._model.set_maximize(True)
        solver = ModelSolverHelper(name)
        solver.set_solver_specific_parameters(SETTINGS[name])
        if math.isfinite(deadline.remaining):
            solver.set_time_limit_in_seconds(max(deadline.remaining, 0.01))
        with _silence():
            solver.solve(self._model)
        status = solver.status()
        if status == SolveStatus.INFEASIBLE:
            return -np.inf, True
        if status not in (SolveStatus.OPTIMAL, SolveStatus.FEASIBLE):
            return np.inf, False
        if not len(used):
            return 0.0, True
        bound, attained = solver.best_objective_bound(), solver.objective_value()
        finished = status == SolveStatus.OPTIMAL
        if not (finished or bound > attained):  # no dual bound was reported
            return np.inf, False
        return trusted_bound(max(bound, attained) * scale, objective), finished
