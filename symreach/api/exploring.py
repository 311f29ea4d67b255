"""Sets up the search behind `System.reach`, and builds its tube."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from symreach.analyses.reach import Reached, reach
from symreach.analyses.tolerance import Accuracy
from symreach.api.equations import Equations, boxes
from symreach.api.flows import Watch, flow_problem
from symreach.api.quantities import Quantities
from symreach.api.simulation import Sampler
from symreach.api.starting import Start
from symreach.api.tube import Tube
from symreach.common.arrays import Array
from symreach.common.deadline import Deadline
from symreach.common.ranges import name_of
from symreach.errors import LooseResultWarning
from symreach.kernel.factors import Signals
from symreach.kernel.interval import Interval
from symreach.program.schedule import Schedule
from symreach.propagate.initial import InitialSet
from symreach.propagate.problem import ReachProblem
from symreach.search.options import Limits
from symreach.sets import Bounds
from symreach.sets.lazy import LazySet
from symreach.steps.flow import Flow
from symreach.steps.map import Map

NOISE = 8  # times an integrator's errors: they count on both sides, in bounds and in trajectories


def problem_of(
    equations: Equations, schedules: tuple[Schedule, ...], start: InitialSet, steps: int
) -> ReachProblem:
    """A second schedule is for one more step. Row k + 1 has what is watched at step k."""
    transition = Map.of(schedules, steps, start.whole, equations.time is not None)
    signals = Signals(*boxes(equations.search_ranges))
    names = tuple(map(name_of, (*equations.carried, *equations.signals)))
    return ReachProblem(transition, start, signals, steps + len(schedules) - 1, names)


@dataclass(frozen=True)
class Exploration:
    """A system from a set over some steps."""

    equations: Equations
    start: Start
    steps: int
    limits: Limits
    rtol: float = 0.01

    def reach(self, loop: Schedule, atol: Array) -> tuple[Tube, str]:
        """The tube and any warning. `atol` is for each state and output, NaN for the default."""
        equations, n = self.equations, len(self.equations.dynamics)
        outputs = list(equations.outputs)
        atol = np.insert(atol, n, [np.inf] * len(equations.uncertain))
        found = self._search(self._problem(outputs, loop), outputs, atol)
        rows = slice(self.steps + 1)
        tube = self.tube(
            found.sets,
            found.bounds,
            self._watched(outputs, found.bounds),
            gap=found.gap[rows, :n],
            converged=found.converged,
        )
        return tube, found.warning

    def tube(
        self, sets: Sequence[LazySet], bounds: Interval, known: dict[str, Bounds], **found: Any
    ) -> Tube:
        """From sets and bounds that may have one row too many."""
        equations, count = self.equations, self.steps + 1
        for p, span in equations.parameters.items():
            known[name_of(p)] = Bounds(*(np.full(count, end) for end in span.outer))
        symbols = (*equations.outputs, *equations.control, *equations.parameters)
        # A tube outlives the processes that its search used, and may be pickled.
        later = replace(self, limits=replace(self.limits, workers=None, executor=None))
        states = bounds[:count, : len(equations.dynamics)]
        samples = Bounds(states.lo, states.hi)
        return Tube(
            sets,
            equations.signature.states,
            bounds=samples,
            between=later._between(samples) if equations.rates else None,
            simulator=Sampler(equations, self.start.states, self.steps),
            dt=float(equations.dt) if equations.has_dt else None,
            timed=equations.timed,
            quantities=Quantities(
                tuple(map(name_of, symbols)),
                known,
                later._bounds_of,
                outputs=tuple(map(name_of, equations.outputs)),
            ),
            **found,
        )

    def _between(self, samples: Bounds) -> Quantities:
        equations = self.equations
        symbols = (*equations.dynamics, *equations.outputs, *equations.control)
        names, known = tuple(map(name_of, symbols)), {}
        if not self.steps:
            known = dict.fromkeys(names, Bounds(np.zeros(0), np.zeros(0)))
        for p, span in equations.parameters.items():
            known[name_of(p)] = Bounds(*(np.full(self.steps, end) for end in span.outer))
        names += tuple(map(name_of, equations.parameters))
        return Quantities(names, known, partial(self._with_ends, samples), outputs=())

    def _with_ends(
        self, samples: Bounds, names: tuple[str, ...], time_limit: float | None
    ) -> dict[str, Bounds]:
        """A state's row also holds its bounds at both samples: an update acts at the second."""
        found = self._bounds_of(names, time_limit, between=True)
        for name, low, high in zip(
            self.equations.signature.states, samples.lower.T, samples.upper.T, strict=True
        ):
            if name in found:
                found[name] = Bounds(
                    np.min([found[name].lower, low[:-1], low[1:]], axis=0),
                    np.max([found[name].upper, high[:-1], high[1:]], axis=0),
                )
        return found

    def _bounds_of(
        self, names: tuple[str, ...], time_limit: float | None, between: bool = False
    ) -> dict[str, Bounds]:
        """By a search that refines them alone. With `between`, over each step of a flow."""
        equations = self.equations
        symbols = [s for s in (*equations.dynamics, *equations.definitions) if name_of(s) in names]
        limits = replace(self.limits, deadline=Deadline(time_limit))
        own = replace(self, limits=limits, rtol=self.rtol or Exploration.rtol)
        if between:
            problem = flow_problem(
                equations, (Watch.of([]), Watch.of(symbols)), self.start.roots, self.steps
            )
            problem = replace(problem, steps=self.steps)
        else:
            problem = self._problem(symbols)
        found = own._search(
            problem, symbols, np.repeat([np.inf, np.nan], [problem.carried, len(symbols)])
        )
        if found.warning:
            warnings.warn(found.warning, LooseResultWarning, stacklevel=2)
        return self._watched(symbols, found.bounds)

    def _problem(self, watched: list[Any], loop: Schedule | None = None) -> ReachProblem:
        equations, roots = self.equations, self.start.roots
        if equations.rates:
            return flow_problem(equations, (Watch.of(watched), None), roots, self.steps)
        schedules = (loop,) if loop and not watched else equations.watching(watched)
        return problem_of(equations, schedules, roots, self.steps)

    def _search(self, problem: ReachProblem, watched: list[Any], atol: Array) -> Reached:
        names = (*problem.names[: problem.carried], *map(name_of, watched))
        flow = problem.transition
        noise = NOISE * flow.accuracy.floor * problem.steps if isinstance(flow, Flow) else 0.0
        accuracy = Accuracy(self.rtol, atol, names, len(self.equations.dynamics), noise)
        return reach(problem, accuracy, self.steps, self.limits)

    def _watched(self, symbols: list[Any], bounds: Interval) -> dict[str, Bounds]:
        """They are the last outputs."""
        columns = enumerate(map(name_of, symbols), bounds.lo.shape[1] - len(symbols))
        return {name: Bounds(bounds.lo[1:, i], bounds.hi[1:, i]) for i, name in columns}
