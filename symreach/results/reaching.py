"""Fills in a `Tube` from what a search has found, and searches again for what is asked later."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from symreach.algorithms.arguments import absolute_tolerances
from symreach.algorithms.branch_and_bound.goals.tolerance import Tolerances
from symreach.algorithms.branch_and_bound.reach import Reached, reach
from symreach.algorithms.branch_and_bound.shortfall import CAUSES
from symreach.algorithms.limits import LAST_GRACE, Limits
from symreach.algorithms.propagation.initial import InitialSet
from symreach.algorithms.propagation.problem import ReachProblem
from symreach.algorithms.simulation.simulate import Sampler
from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array
from symreach.common.budget import Deadline, OutOfBudgetError
from symreach.dynamics.request import Request
from symreach.errors import DomainError, LooseResultWarning
from symreach.model.expressions import Expr
from symreach.model.monitors import monitors_of
from symreach.model.problem import Problem, names_of
from symreach.program.program import Program
from symreach.results.circle import WrappedSets, wrapped_bounds
from symreach.results.quantities import Quantities
from symreach.results.tube import Tube
from symreach.sets import Bounds
from symreach.sets.lazy import LazySet
from symreach.sets.unions import Unbounded

SKETCH_SECONDS, SKETCH_RTOL = 10, 0.02


@dataclass(frozen=True)
class Exploration:
    """The searches of a problem with a last step."""

    problem: Problem
    roots: InitialSet
    limits: Limits
    rtol: float = 0.01

    @property
    def steps(self) -> int:
        return int(self.problem.steps)

    def reach(self, atol: Array, parsed: Program | None = None) -> tuple[Tube, str]:
        """The tube and any warning. `atol` is for each state and output, NaN for the default."""
        problem, n = self.problem, len(self.problem.states)
        outputs = list(problem.outputs)
        atol = np.insert(atol, n, [np.inf] * len(problem.uncertain))
        found = self._search(Request(monitors_of(outputs), parsed=parsed), outputs, atol)
        tube = self.tube(
            found.sets,
            found.bounds,
            self._monitored(outputs, found.bounds),
            gap=found.gap[:, :n],
            converged=found.converged,
        )
        return tube, found.warning

    def tube(
        self, sets: Sequence[LazySet], bounds: Interval, known: dict[str, Bounds], **found: Any
    ) -> Tube:
        problem, count = self.problem, self.steps + 1
        for p, span in problem.parameters.items():
            known[p.name] = Bounds(*(np.full(count, end) for end in span.outer))
        symbols = (*problem.outputs, *problem.control, *problem.parameters)
        # A tube outlives the processes that its search used, and may be pickled.
        later = replace(self, limits=replace(self.limits, workers=None, executor=None))
        states = bounds[:, : len(problem.states)]
        samples = Bounds(states.lo, states.hi)
        return Tube(
            WrappedSets(sets, samples, problem) if problem.angles else sets,
            problem.signature.states,
            bounds=wrapped_bounds(samples, problem.signature.states, problem),
            between=later._between(samples) if problem.is_flow else None,
            simulator=Sampler(problem, self.roots, self.steps),
            dt=float(problem.dt) if problem.has_dt else None,
            timed=problem.timed,
            quantities=Quantities(
                names_of(symbols),
                known,
                later._bounds_of,
                outputs=names_of(problem.outputs),
            ),
            **found,
        )

    def _between(self, samples: Bounds) -> Quantities:
        problem = self.problem
        symbols = (*problem.states, *problem.outputs, *problem.control)
        names, known = names_of(symbols), {}
        if not self.steps:
            known = dict.fromkeys(names, Bounds(np.zeros(0), np.zeros(0)))
        for p, span in problem.parameters.items():
            known[p.name] = Bounds(*(np.full(self.steps, end) for end in span.outer))
        names += names_of(problem.parameters)
        return Quantities(names, known, partial(self._with_ends, samples), outputs=())

    def _with_ends(
        self, samples: Bounds, names: tuple[str, ...], time_limit: float | None
    ) -> dict[str, Bounds]:
        """A state's row also holds its bounds at both samples: an update acts at the second."""
        found = self._bounds_of(names, time_limit, between=True)
        for name, low, high in zip(
            self.problem.signature.states, samples.lower.T, samples.upper.T, strict=True
        ):
            if name in found:
                own = Bounds(
                    np.min([found[name].lower, low[:-1], low[1:]], axis=0)[:, None],
                    np.max([found[name].upper, high[:-1], high[1:]], axis=0)[:, None],
                )
                found[name] = Bounds(*np.array(wrapped_bounds(own, [name], self.problem))[..., 0])
        return found

    def _bounds_of(
        self, names: tuple[str, ...], time_limit: float | None, between: bool = False
    ) -> dict[str, Bounds]:
        """By a search that refines them alone. With `between`, over each step of a flow."""
        problem = self.problem
        symbols = [s for s in (*problem.states, *problem.definitions) if s.name in names]
        limits = replace(self.limits, deadline=Deadline(time_limit))
        own = replace(self, limits=limits, rtol=self.rtol or Exploration.rtol)
        monitors = monitors_of(symbols)
        request = Request(throughout=monitors, reads_out=False) if between else Request(monitors)
        atol = np.repeat([np.inf, np.nan], [len(problem.augmented), len(symbols)])
        found = own._search(request, symbols, atol)
        if found.warning:
            warnings.warn(found.warning, LooseResultWarning, stacklevel=2)
        return self._monitored(symbols, found.bounds[: self.steps + 1 - between])

    def _search(self, request: Request, monitored: list[Expr], atol: Array) -> Reached:
        try:
            with self.limits.enforced(LAST_GRACE):
                posed = ReachProblem.of(self.problem, self.roots, self.steps, request)
                names = (*posed.state_names, *names_of(monitored))
                tolerances = Tolerances(self.rtol, atol, names, len(self.problem.states))
                return reach(posed, tolerances, self.limits)
        except OutOfBudgetError as error:
            sets, bounds = self.unreached(len(atol))
            cause, remedy = CAUSES[error.cause]
            warning = f"{cause} No step was bounded. {remedy}."
            return Reached(sets, bounds, bounds.hi - bounds.lo, False, warning)

    def unreached(self, outputs: int) -> tuple[list[LazySet], Interval]:
        """The sets and the bounds when a limit has left no room for any step."""
        upper = np.full((self.steps + 1, outputs), np.inf)
        lower, start, n = -upper, self.roots.outer, len(self.problem.states)
        lower[0, :n], upper[0, :n] = start.lo.min(axis=0)[:n], start.hi.max(axis=0)[:n]
        first = Unbounded(lower[0, :n], upper[0, :n])
        later = Unbounded(lower[-1, :n], upper[-1, :n])
        return [first, *[later] * self.steps], Interval(lower, upper)

    def _monitored(self, symbols: list[Expr], bounds: Interval) -> dict[str, Bounds]:
        """They are the last outputs."""
        columns = enumerate(names_of(symbols), bounds.lo.shape[1] - len(symbols))
        return {name: Bounds(bounds.lo[:, i], bounds.hi[:, i]) for i, name in columns}


def sketch(problem: Problem, roots: InitialSet, coarse: Tube) -> Tube:
    """A tube that is tight enough for a picture, if one is quick to find."""
    limits = Limits(Deadline(SKETCH_SECONDS))
    exploration = Exploration(replace(problem, steps=len(coarse) - 1), roots, limits, SKETCH_RTOL)
    try:
        fine, _ = exploration.reach(absolute_tolerances(None, problem))
    except DomainError:  # past a violation
        return coarse
    widths = [np.subtract(*tube.bounds()[::-1]) for tube in (fine, coarse)]
    return fine if np.mean(widths[0] <= widths[1]) >= 0.5 else coarse
