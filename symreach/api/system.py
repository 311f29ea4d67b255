"""A discrete-time system, written in SymPy."""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from symreach.analyses.reach import reach
from symreach.api.compiling import compile_model
from symreach.api.discretize import one_step
from symreach.api.equations import Equations, rows_of
from symreach.api.exploring import Question, course_of, starting
from symreach.api.latex import latex_of, round_off
from symreach.api.model import Model, step_count
from symreach.api.options import amount, mesh_options, per_row, search_limits
from symreach.api.simulation import Sampler, simulate
from symreach.api.tube import Tube
from symreach.api.verdict import Verdict
from symreach.common.arrays import Array
from symreach.common.display import printable
from symreach.common.errors import DomainError, LooseResultWarning, ModelError
from symreach.common.ranges import name_of
from symreach.program.schedule import Schedule

TIME_LIMIT = 60.0
MEMORY_LIMIT = 2**30


class System:
    """x⁺ = f(x, u, w, p), with an optional control law.

    Parameters
    ----------
    dynamics
        `{state: next state}`, or a Matrix or list of next states together with `states`.
    control
        `{input: law}`. A law may read states, parameters, disturbances and other inputs.
    inputs
        `{input: (low, high)}`. One with no law takes any value in its range at each step; one with
        a law needs no range, and must stay in it if it has one.
    disturbances
        `{symbol: (low, high)}`: any value in the range at each step.
    parameters
        `{symbol: number}`, or a range: unknown, but the same at every step.
    """

    def __init__(
        self,
        dynamics: Any,
        *,
        control: Any = None,
        inputs: Any = None,
        disturbances: Any = None,
        parameters: Any = None,
        states: Any = None,
    ) -> None:
        self._adopt(
            Equations.read(rows_of(dynamics, states), control, inputs, disturbances, parameters)
        )

    def _adopt(self, equations: Equations) -> None:
        self._equations = equations
        self._checked_loop = equations.closed_loop(checked=True)  # so that a bad formula fails here

    @classmethod
    def discretize(
        cls,
        rhs: Any,
        dt: Any,
        *,
        method: str = "euler",
        control: Any = None,
        inputs: Any = None,
        disturbances: Any = None,
        parameters: Any = None,
        states: Any = None,
    ) -> System:
        """The system that one step of "euler" or "rk4" makes of ẋ = rhs.

        Inputs and disturbances are held over the step. Guarantees are about the discretised model.
        """
        dynamics, stages = one_step(rows_of(rhs, states), dt, method)
        system = object.__new__(cls)
        system._adopt(Equations.read(dynamics, control, inputs, disturbances, parameters, stages))
        return system

    @property
    def states(self) -> tuple[Any, ...]:
        """The states' symbols, in the order of every array and set."""
        return tuple(self._equations.dynamics)

    @cached_property
    def _loop(self) -> Schedule:
        return self._equations.closed_loop(checked=False)

    def simulate(
        self,
        x0: Any,
        steps: int,
        *,
        inputs: Any = None,
        disturbances: Any = None,
        parameters: Any = None,
        seed: Any = None,
    ) -> Array:
        """Trajectories of the true model: (steps + 1, n) from one state, (steps + 1, m, n) from m.

        `x0` is an array or `{state: value or values}`. A signal is `{symbol: number, (steps,) or
        (steps, m) array}`, or all of them in one array with a last axis for the symbols. A
        parameter has no axis for the steps. What is not given is drawn evenly from its range.
        """
        return simulate(
            self._equations,
            self._loop,
            x0,
            step_count(steps),
            (inputs, disturbances, parameters),
            seed,
        )

    def compile(
        self,
        domain: Any,
        *,
        tol: Any = None,
        cells: int | None = None,
        error: str = "cell",
        products: str = "auto",
    ) -> Model:
        """The state-update sets over `domain`, a set of states or `{state: (low, high)}`.

        Parameters
        ----------
        tol
            A number, or one for each state: every point of Ψ̄ is this close to the true update,
            away from jumps. By default 0.25 % of the range of each next state.
        cells
            Instead of `tol`, an even grid with this many cells along each axis of each leaf.
        error
            "cell" gives each cell a one-sided band of its own; "uniform" is the paper's one
            symmetric band for each leaf.
        products
            Subtrees of two arguments go on "delaunay" triangles, or are nested, with each product
            as a difference of "squares". "auto" builds both and keeps the better.
        """
        options = mesh_options(self._equations.signature.states, tol, cells, error, products)
        return replace(
            compile_model(self._equations, domain, options),
            _simulate=partial(Sampler, self._equations),
        )

    def reach(
        self,
        initial: Any,
        steps: int,
        *,
        rtol: float = 0.01,
        atol: Any = None,
        time_limit: float | None = TIME_LIMIT,
        memory_limit: float | None = MEMORY_LIMIT,
        workers: int | None = None,
        executor: Any = None,
        progress: bool | None = None,
        seed: int = 0,
    ) -> Tube:
        """The reachable sets, refined until each state's bounds at each step are at most
        `atol + rtol * width` wider than the range that real trajectories attain.

        Parameters
        ----------
        atol
            A number, or one for each state. By default rtol / 100 of the state's greatest width.
        time_limit, memory_limit
            Seconds, and bytes for the regions kept. At either, the best sound tube so far is
            returned with a LooseResultWarning.
        workers, executor
            A number of processes, -1 for one on each core; or any concurrent.futures.Executor.
        progress
            Whether to show a bar. By default a terminal or notebook gets one after a second.
        seed
            Of the trajectories tried. A run that converges is the same for the same seed.
        """
        limits, equations = (
            search_limits(time_limit, memory_limit, workers, executor, progress, seed),
            self._equations,
        )
        names, count = equations.signature.states, step_count(steps)
        relative, absolute = (
            amount(rtol, "rtol", zero=True),
            None if atol is None else per_row(atol, names, "atol", zero=True),
        )
        if not relative and (absolute is None or not absolute.all()):
            raise ModelError("With rtol=0, atol must be positive.")
        states, start = starting(equations, initial)
        course = course_of(equations, (self._checked_loop,), start, count)
        return reach(course, names, relative, absolute, limits, Sampler(equations, states, count))

    def verify(
        self,
        initial: Any,
        steps: int,
        *,
        safe: Any = None,
        goal: Any = None,
        time_limit: float | None = TIME_LIMIT,
        memory_limit: float | None = MEMORY_LIMIT,
        workers: int | None = None,
        executor: Any = None,
        progress: bool | None = None,
        seed: int = 0,
    ) -> Verdict:
        """Whether `safe` holds at every step, and every trajectory meets `goal` at some step.

        Each is a SymPy condition, or a list of them that must all hold. Step 0 counts. The other
        options are those of `reach`; at a limit the verdict is "unknown".
        """
        limits = search_limits(time_limit, memory_limit, workers, executor, progress, seed)
        question = Question.read(self._equations, safe, goal)
        verdict = question.answer(initial, step_count(steps), limits)
        start = starting(self._equations, initial)[0]  # the caller may yet change its mapping
        return replace(verdict, _tube_to_draw=partial(self._sketch, start, verdict.tube))

    def _sketch(self, initial: Any, coarse: Tube) -> Tube:
        """A tube that is tight enough for a picture, if one is quick to find."""
        with warnings.catch_warnings(action="ignore", category=LooseResultWarning):
            try:
                fine = self.reach(initial, len(coarse) - 1, rtol=0.02, time_limit=10)
            except DomainError:  # past a violation
                return coarse
        widths = [np.subtract(*tube.bounds()[::-1]) for tube in (fine, coarse)]
        return fine if np.mean(widths[0] <= widths[1]) >= 0.5 else coarse

    def __repr__(self) -> str:
        equations = self._equations
        lines = [f"{name_of(x)}⁺ = {row}" for x, row in equations.dynamics.items()]
        lines += [f"{s} = {value}" for s, value in (*equations.stages, *equations.control.items())]
        for role, ranges in (
            ("input", equations.inputs),
            ("disturbance", equations.disturbances),
            ("parameter", equations.parameters),
        ):
            for symbol, span in ranges.items():
                if span:
                    low, high = map(round_off, span)
                    lines.append(
                        f"{role} {name_of(symbol)} "
                        + (f"= {low}" if span.low == span.high else f"in [{low}, {high}]")
                    )
        return "\n  ".join(["System", *map(printable, lines)])

    def _repr_latex_(self) -> str:
        return latex_of(self._equations)
