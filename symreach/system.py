"""A system, written in SymPy, and the questions that can be asked of it."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import cached_property, partial
from typing import TypeVar

from symreach.algorithms.arguments import (
    absolute_tolerances,
    amount,
    horizon_of,
    search_limits,
    step_count,
)
from symreach.algorithms.estimation.filter import Filter
from symreach.algorithms.fitting.advice import Adviser
from symreach.algorithms.fitting.fit import FitOptions, compile_for
from symreach.algorithms.hybrid_zonotope.compiling import Compiler
from symreach.algorithms.hybrid_zonotope.options import MeshOptions, encoding_of, mesh_options
from symreach.algorithms.initial_set.roots import starting
from symreach.algorithms.invariance.bracket import bracket
from symreach.algorithms.invariance.posing import over_domain, read_condition, read_region
from symreach.algorithms.limits import LAST_GRACE, MEMORY_LIMIT, TIME_LIMIT, Limits
from symreach.algorithms.parameters.loop import safe_parameters
from symreach.algorithms.parameters.space import ParameterSpace
from symreach.algorithms.propagation.initial import InitialSet
from symreach.algorithms.simulation.simulate import Sampler, simulate
from symreach.common import hooks
from symreach.common.arrays import Array
from symreach.common.types import (
    Formula,
    Formulas,
    MappingLike,
    Ranges,
    Requirements,
    RightHandSide,
    Seed,
    StateSpace,
    Tolerance,
    Values,
    Variable,
)
from symreach.dynamics.flow.continuity import check_rates
from symreach.dynamics.map import Map
from symreach.errors import LooseResultWarning, ModelError
from symreach.model.angles import wrapping
from symreach.model.declarations import Source, check_symbols, read_system, rows_of, table
from symreach.model.display import system_latex, system_text
from symreach.model.problem import Problem
from symreach.model.programs import checked_step, define, parser_of, step_program
from symreach.model.regions import Region
from symreach.model.requirements.reading import asked
from symreach.model.state_space import sampled
from symreach.program.program import Program
from symreach.results.bracket import Bracket, bracket_of, bracket_of_parameters
from symreach.results.model import Model
from symreach.results.observer import Observer, estimated
from symreach.results.question import Question
from symreach.results.reaching import Exploration
from symreach.results.tube import Tube
from symreach.results.verdict import Verdict
from symreach.results.verifying import verified
from symreach.sets.hybrid_zonotope import SetLike

Result = TypeVar("Result")


def _warned(result: Result, warning: str) -> Result:
    if warning:
        warnings.warn(warning, LooseResultWarning, stacklevel=3)
    return result


def _starting(problem: Problem, initial: SetLike, limits: Limits) -> tuple[Problem, InitialSet]:
    with limits.enforced(LAST_GRACE):
        return starting(problem, initial)


def _tolerances(rtol: float, atol: Tolerance | None, problem: Problem) -> tuple[float, Array]:
    relative, absolute = amount(rtol, "rtol", zero=True), absolute_tolerances(atol, problem)
    if not relative and not (absolute > 0).all():
        raise ModelError("With rtol=0, atol must be positive.")
    return relative, absolute


def _bracket(
    problem: Problem, domain: SetLike, rtol: float, limits: Limits, target: Region | None = None
) -> tuple[Bracket, str]:
    tolerance = amount(rtol, "rtol")
    with limits.enforced(LAST_GRACE):
        problem, sides, game = over_domain(problem, domain, target)
    found = bracket(problem, sides, game, tolerance, limits)
    return bracket_of(problem, game, found), found.warning


class System:
    """A system in discrete or continuous time, with an optional control law.

    This makes the map x⁺ = f(x, u, w, p). `discretize` and `from_state_space` make a system of a
    differential equation.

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
        `{symbol: (low, high)}`: any value in the range at each step. Here, in `inputs` and in
        `parameters`, a set such as `{0, 1}` is just those values.
    parameters
        `{symbol: number}`, or a range: unknown, but the same at every step.
    states
        The states' symbols, if `dynamics` is a Matrix or a list.
    outputs
        `{symbol: formula}`: values that `reach` bounds like states, and that laws and conditions
        may read. One may read disturbances, as noise.
    time
        A symbol for step × `dt`, which any formula or condition may read. It is not a state.
    dt
        The length of a step, by default 1. It, and constants compared with `time`, are the
        decimals that were typed: with `dt=0.1`, both `t <= 0.3` and `t >= 0.3` hold at step 3.
    angles
        States that live on the circle. Each is read and reported in (-π, π].

    Raises
    ------
    ModelError
        If a symbol is undeclared or declared twice, or a formula or range cannot be used.

    Examples
    --------
    >>> x, v, u = sp.symbols("x v u")
    >>> system = sr.System({x: x + v / 10, v: v + (u - sp.sin(x)) / 10}, control={u: -2 * v})
    >>> system.states
    (x, v)
    """

    def __init__(
        self,
        dynamics: RightHandSide,
        *,
        control: MappingLike[Variable, Formula] | None = None,
        inputs: Ranges | None = None,
        disturbances: Ranges | None = None,
        parameters: Ranges | None = None,
        states: Sequence[Variable] | Variable | None = None,
        outputs: MappingLike[Variable, Formula] | None = None,
        time: Variable | None = None,
        dt: Formula | None = None,
        angles: Sequence[Variable] | Variable | None = None,
    ) -> None:
        given = {
            "dynamics": rows_of(dynamics, states),
            "control": control,
            "inputs": inputs,
            "disturbances": disturbances,
            "parameters": parameters,
            "outputs": outputs,
            "angles": angles,
        }
        self._adopt(*read_system(given, time, dt))

    def _adopt(self, problem: Problem, source: Source) -> None:
        """Every formula is parsed here, so that a bad one fails at once."""
        self._problem, self._source = problem, source
        self._parsed = checked_step(problem)
        parser = parser_of(problem, [*problem.augmented, *problem.signals, *problem.control])
        define(problem, parser, problem.outputs)
        if problem.is_flow:
            check_rates(problem)

    @classmethod
    def discretize(
        cls,
        rhs: RightHandSide,
        dt: Formula,
        *,
        method: str = "euler",
        control: MappingLike[Variable, Formula] | None = None,
        inputs: Ranges | None = None,
        disturbances: Ranges | None = None,
        parameters: Ranges | None = None,
        states: Sequence[Variable] | Variable | None = None,
        outputs: MappingLike[Variable, Formula] | None = None,
        time: Variable | None = None,
        updates: MappingLike[Variable, Formula] | None = None,
        substeps: int = 1,
        angles: Sequence[Variable] | Variable | None = None,
    ) -> System:
        """The system that samples ẋ = rhs, exactly or by a Runge-Kutta method.

        Parameters
        ----------
        rhs
            `{state: rate}`, or a Matrix or list of rates together with `states`.
        dt
            The length of a step: a positive number, or a formula in the parameters.
        method
            "exact" is the differential equation itself, with a proven error. "euler" and "rk4"
            replace it by the formulas of that method.
        control, inputs, disturbances, parameters, states, outputs, time, angles
            As for `System`. Inputs and laws are held over the step. So are disturbances, except
            that with "exact" one in `rhs` may change at any instant.
        updates
            `{state: next state}` for states of the controller, which change only at the samples.
            They come after the other states.
        substeps
            How many steps of "euler" or "rk4" to take within each step, under the same inputs.

        Returns
        -------
        System
            With "exact", its guarantees are about the differential equation, also between samples.
            Otherwise they are about the discretised model alone.

        Raises
        ------
        ModelError
            If `dt` is not positive or `method` is unknown; with "exact", if a rate can jump within
            a step; and as for `System`.

        Examples
        --------
        >>> x = sp.Symbol("x")
        >>> sr.System.discretize({x: -x}, 0.5).simulate([8], 2).tolist()
        [[8.0], [4.0], [2.0]]
        >>> sr.System.discretize({x: -x}, 0.5, method="exact").simulate([8], 2).round(4).tolist()
        [[8.0], [4.8522], [2.943]]
        """
        given = {
            "rhs": rows_of(rhs, states),
            "updates": updates,
            "control": control,
            "inputs": inputs,
            "disturbances": disturbances,
            "parameters": parameters,
            "outputs": outputs,
            "angles": angles,
        }
        system = object.__new__(cls)
        system._adopt(*read_system(given, time, dt, method, substeps))
        return system

    @classmethod
    def from_state_space(
        cls,
        plant: StateSpace,
        x: Sequence[Variable] | Variable,
        u: Formula | Formulas,
        y: Sequence[Variable] | Variable | None = None,
        *,
        dt: Formula | None = None,
        control: MappingLike[Variable, Formula] | None = None,
        inputs: Ranges | None = None,
        disturbances: Ranges | None = None,
        parameters: Ranges | None = None,
        outputs: MappingLike[Variable, Formula] | None = None,
        time: Variable | None = None,
        updates: MappingLike[Variable, Formula] | None = None,
        method: str = "zoh",
    ) -> System:
        """The system around a linear plant ẋ or x⁺ = A x + B u, with y = C x + D u.

        Parameters
        ----------
        plant
            A StateSpace of python-control or SciPy, continuous or discrete.
        x
            A symbol for each state of the plant.
        u
            What drives each input of the plant: a symbol that is declared below, or any formula.
        y
            A symbol for each output of the plant, if any is wanted.
        dt
            The time between samples. A continuous plant needs it; a discrete one has its own.
        control, inputs, disturbances, parameters, outputs, time
            As for `System`. The outputs come besides `y`.
        updates
            `{state: next state}` for states of the controller. They come after `x`.
        method
            "zoh" samples a continuous plant's matrices in floats, with `u` held over each step.
            "exact" keeps its differential equation, as in `discretize`: then inputs and laws are
            held, and the states, time and disturbances that `u` reads are not.

        Returns
        -------
        System
            With "zoh", the guarantees are about the sampled matrices, and about the samples only.

        Raises
        ------
        ModelError
            If the plant is no StateSpace, a size, `dt` or `method` does not fit it, and as for
            `System`.

        Examples
        --------
        >>> from scipy.signal import StateSpace
        >>> x, u, y = sp.symbols("x u y")
        >>> plant = StateSpace(0, 1, 2, 0)
        >>> loop = sr.System.from_state_space(plant, x, u, y, dt=0.25, control={u: -y})
        >>> loop.simulate([8], 2).round(6).tolist()
        [[8.0], [4.0], [2.0]]
        """
        linear = sampled(plant, x, u, y, dt, method)
        discrete, further = table(updates, "updates"), table(outputs, "outputs")
        check_symbols({"x": linear.dynamics, "updates": discrete})
        check_symbols({"y": linear.outputs, "outputs": further})
        make: Callable[..., System] = partial(cls, linear.dynamics | discrete)
        if method == "exact":
            make = partial(cls.discretize, linear.dynamics, method=method, updates=discrete)
        return make(
            control=control,
            inputs=inputs,
            disturbances=disturbances,
            parameters=parameters,
            outputs=linear.outputs | further,
            time=time,
            dt=linear.dt,
        )

    @property
    def states(self) -> tuple[Variable, ...]:
        """The states' symbols, in the order of every array and set."""
        return tuple(self._source.reader.symbols[name] for name in self._problem.signature.states)

    def save(self, path: hooks.Path) -> None:
        """Write it to a file that `load` reads back. Its formulas are stored as trees.

        The loaded system takes conditions in the same symbols. A function from `register_function`
        is saved by name, and must be registered again before the file is loaded.

        Parameters
        ----------
        path
            A .npz file.

        Raises
        ------
        FormatError
            If the suffix is not .npz, or the file would be too large.
        OSError
            If it cannot be written.

        Examples
        --------
        >>> x = sp.Symbol("x")
        >>> sr.System({x: x / 2}).save("system.npz")
        >>> sr.load("system.npz").verify({x: (1, 2)}, 3, safe=x > 0).status
        'verified'
        """
        hooks.write(self, path)

    @cached_property
    def _step(self) -> Map:
        return Map.of(self._problem, step_program(self._problem, searched=False)[0])

    def simulate(
        self,
        x0: Values,
        steps: int,
        *,
        inputs: Values | None = None,
        disturbances: Values | None = None,
        parameters: Values | None = None,
        seed: Seed | None = None,
        readings: Values | None = None,
    ) -> Array:
        """Trajectories of the system's own formulas, in floats; they prove nothing.

        With `method="exact"` the differential equation is solved to about nine digits.

        Parameters
        ----------
        x0
            One state, m states as rows, or `{state: value or m values}`.
        steps
            How many steps to take.
        inputs, disturbances
            `{symbol: number, (steps,) or (steps, m) array}`, or one array with a last axis for the
            symbols. What is not given, and has no law, is drawn evenly from its range. With
            `method="exact"` a disturbance may have k × steps rows, each held for 1 / k of a step.
        parameters
            Likewise for the uncertain parameters, with no axis for the steps.
        seed
            Of the values drawn.
        readings
            With `method="exact"`: the disturbances at the very samples, where laws and updates read
            them. By default each is the value that is held from that sample on.

        Returns
        -------
        ndarray
            Shaped (steps + 1, n) from one state, and (steps + 1, m, n) from m.

        Raises
        ------
        ModelError
            If a state has no value, or a shape does not fit.
        DomainError
            If a trajectory leaves the domain of a function, or a solution blows up.

        Examples
        --------
        >>> x, u = sp.symbols("x u")
        >>> system = sr.System({x: x + u}, inputs={u: (-1, 1)})
        >>> system.simulate({x: 0}, 2, inputs={u: [1, -0.5]}).tolist()
        [[0.0], [1.0], [0.5]]
        """
        if readings is not None and not self._problem.is_flow:
            raise ModelError('readings= is for method="exact". Give disturbances= alone.')
        return simulate(
            self._problem,
            lambda: self._step,
            x0,
            step_count(steps),
            (inputs, disturbances, parameters, readings),
            seed,
        )

    def compile(
        self,
        domain: SetLike,
        *,
        tol: Tolerance | None = None,
        cells: int | None = None,
        error: str = "cell",
        products: str = "auto",
        encoding: str = "sos",
    ) -> Model:
        """The state-update sets over a domain; outer.

        Parameters
        ----------
        domain
            A set of states, `{state: range or set of values}`, or a bounded condition. A model
            that reads the time needs its range here too.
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
        encoding
            How binaries pick one of a mesh's N cells; the set is the same. "sos" is the paper's,
            with N binaries. "incremental" has N - 1 and tends to solve fastest in a MILP.
            "logarithmic" has log₂ N.

        Returns
        -------
        Model
            The sets Ψ̄, Θ and Φ̄, their proven errors, and the steps that use them.

        Raises
        ------
        ModelError
            If the domain or an option cannot be used, or the mesh would be too large.
        DomainError
            If a formula may be undefined somewhere in the domain.

        Examples
        --------
        >>> x = sp.Symbol("x")
        >>> model = sr.System({x: sp.sin(x)}).compile({x: (0, 2)}, tol=0.05)
        >>> bool(model.error[x] <= 0.05)
        True
        """
        names = self._problem.signature.states
        options = mesh_options(names, tol, cells, error, products, encoding)
        compiler = Compiler(wrapping(self._problem), domain, options.products, options.tol)
        adviser = Adviser(wrapping(self._problem), options, compiler.sides, compiler.inputs)
        return Model(compiler.as_asked(options), partial(Sampler, self._problem), adviser)

    def compile_for(
        self,
        initial: SetLike,
        steps: int,
        *,
        rtol: float = 0.05,
        atol: Tolerance | None = None,
        encoding: str = "incremental",
        time_limit: float | None = TIME_LIMIT,
        memory_limit: float | None = MEMORY_LIMIT,
        workers: int | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
        seed: int = 0,
    ) -> Model:
        """The state-update sets, with the domain and the meshes that one tube needs; outer.

        The meshes are finest where their errors would reach the bounds. In the tube of
        `model.reach(initial, steps)`, each step is cut to the proven ranges of real trajectories,
        and so holds only the cells that it can meet.

        Parameters
        ----------
        initial
            A set of states; `{state: range, number or set of values}`; or a bounded condition.
        steps
            How many steps the model is for.
        rtol, atol
            How much wider than real trajectories that tube may be, as for `reach`.
        encoding
            As for `compile`.
        time_limit, memory_limit, workers, executor, progress, seed
            As for `reach`, whose search finds the domain and takes at most half of the time.

        Returns
        -------
        Model
            Its `reach(initial, steps)` has `gap` and `converged`. From any other start, or for more
            steps, it is a model like those of `compile`.

        Raises
        ------
        ModelError
            If the initial set or an option cannot be used.
        DomainError
            As for `reach`; or if a formula may be undefined between the trajectories.
        SolverError
            If a limit is reached before every step is bounded and there is a first model.

        Warns
        -----
        LooseResultWarning
            If it stops short of the tolerance. It names the leaf that holds that open, and the
            model is sound.

        Examples
        --------
        >>> x = sp.Symbol("x")
        >>> model = sr.System({x: sp.sin(x)}).compile_for({x: (1, 2)}, 5)
        >>> model.reach({x: (1, 2)}, 5).converged
        True
        """
        limits = search_limits(time_limit, memory_limit, workers, executor, progress, seed)
        problem = replace(wrapping(self._problem), steps=step_count(steps))
        relative, absolute = _tolerances(rtol, atol, replace(problem, outputs={}))
        options = FitOptions(relative, absolute, encoding_of(encoding))
        fitted, warning = compile_for(
            *_starting(problem, initial, limits), initial, options, limits
        )
        adviser = Adviser(self._problem, MeshOptions(), {}, {})
        return _warned(Model(fitted, partial(Sampler, self._problem), adviser), warning)

    def reach(
        self,
        initial: SetLike,
        steps: int,
        *,
        rtol: float = 0.01,
        atol: Tolerance | None = None,
        time_limit: float | None = TIME_LIMIT,
        memory_limit: float | None = MEMORY_LIMIT,
        workers: int | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
        seed: int = 0,
    ) -> Tube:
        """The reachable sets, refined to a tolerance; outer.

        It stops when each state's bounds at each step are at most `atol + rtol * width` wider than
        the range that real trajectories attain.

        Parameters
        ----------
        initial
            A set of states; `{state: range, number or set of values}`; or a bounded condition.
        steps
            How many steps to take.
        rtol
            The gap allowed, as a share of the state's width at that step.
        atol
            A number, or one for each state and, if wanted, each output. By default rtol / 100 of
            its own greatest width, plus what rounding and an integrator add to its own size.
        time_limit, memory_limit
            Seconds and bytes; None for no limit. The call ends within 3 s of the first, and steps
            that it has not reached by then have infinite bounds.
        workers
            A number of threads, or -1 for one on each core. By default there is one.
        executor
            Instead of `workers`, any `concurrent.futures.Executor` or a Dask client.
        progress
            Whether to show a bar. By default a terminal or notebook gets one after a second.
        seed
            Of the trajectories tried. A run that converges is the same for the same seed.

        Returns
        -------
        Tube
            The sets of steps 0 to `steps`, with `gap` and `converged`. With `method="exact"`,
            its `bounds(between=True)` cover the times between them.

        Raises
        ------
        ModelError
            If the initial set or an option cannot be used.
        DomainError
            If a trajectory leaves the domain of a function or a law the range of its input, or a
            solution blows up.

        Warns
        -----
        LooseResultWarning
            If it stops short of the tolerance. The tube is the best so far, and sound.

        Examples
        --------
        >>> x = sp.Symbol("x")
        >>> system = sr.System({x: x / 2})
        >>> tube = system.reach({x: (4, 8)}, 2)
        >>> tube.converged, tube.bounds().upper[:, 0].round(6).tolist()
        (True, [8.0, 4.0, 2.0])
        """
        limits = search_limits(time_limit, memory_limit, workers, executor, progress, seed)
        problem = replace(self._problem, steps=step_count(steps))
        relative, absolute = _tolerances(rtol, atol, problem)
        exploration = Exploration(*_starting(problem, initial, limits), limits, relative)
        return _warned(*exploration.reach(absolute, self._parsed_for(exploration.problem)))

    def verify(
        self,
        initial: SetLike,
        steps: float,
        *,
        safe: Requirements | None = None,
        goal: Requirements | None = None,
        time_limit: float | None = TIME_LIMIT,
        memory_limit: float | None = MEMORY_LIMIT,
        workers: int | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
        seed: int = 0,
    ) -> Verdict:
        """Prove a claim about every trajectory, or find one that breaks it.

        Parameters
        ----------
        initial
            A set of states; `{state: range, number or set of values}`; or a bounded condition.
        steps
            How many steps to take, or `math.inf` for all time. Then `verdict.invariant` proves
            `safe`. It is a set of states, unless the proof needs the uncertain parameters to be
            constant: then they are its last coordinates.
        safe
            A SymPy condition, or a list of them, that must hold at every step. Step 0 counts.
            It may read any symbol of the system, as in `Implies(t >= 3, abs(y) < 0.1)`. With
            `method="exact"` it must hold between the samples too. With `always`, `eventually` or
            `until`, it is required wherever its windows end by the last step. A set of states will
            do too, and `{"name": condition}` gives each name a verdict of its own.
        goal
            Likewise, but each trajectory must meet it at some step: only the samples count.
        time_limit, memory_limit
            Seconds and bytes; None for no limit. At either, the verdict is "unknown".
        workers
            A number of threads, or -1 for one on each core. By default there is one.
        executor
            Instead of `workers`, any `concurrent.futures.Executor` or a Dask client.
        progress
            Whether to show a bar. By default a terminal or notebook gets one after a second.
        seed
            Of the trajectories tried.

        Returns
        -------
        Verdict
            "verified" is a proof, and "violated" comes with a real trajectory.

        Raises
        ------
        ModelError
            If there is no condition, the initial set or an option cannot be used, a window is
            longer than the steps, or a claim about all time reads the time.
        DomainError
            If a trajectory leaves the domain of a function or a law the range of its input, or a
            solution blows up.

        Examples
        --------
        >>> x = sp.Symbol("x")
        >>> system = sr.System({x: x / 2})
        >>> system.verify({x: (4, 8)}, 3, safe=x > 0, goal=x < 1.5).status
        'verified'
        >>> [4] in system.verify({x: (4, 8)}, float("inf"), safe=x >= 0).invariant
        True
        """
        limits = search_limits(time_limit, memory_limit, workers, executor, progress, seed)
        return verified(self._question(initial, steps, limits, safe=safe, goal=goal), limits)

    def safe_parameters(
        self,
        initial: SetLike,
        steps: int,
        symbols: Sequence[Variable] | Variable,
        *,
        safe: Requirements | None = None,
        goal: Requirements | None = None,
        rtol: float = 0.02,
        time_limit: float | None = TIME_LIMIT,
        memory_limit: float | None = MEMORY_LIMIT,
        workers: int | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
        seed: int = 0,
    ) -> Bracket:
        """The values of some parameters for which `verify` would find the claim true.

        It must hold whatever the start, the disturbances, the free inputs and the other parameters.

        Parameters
        ----------
        initial, safe, goal
            As for `verify`.
        steps
            How many steps to take.
        symbols
            The parameters, each of which has a range or a set of values in `parameters`. For the
            size of a disturbance, write it as `size * w` with `w` in (-1, 1).
        rtol
            The share of the outer set's volume that may be left undecided.
        time_limit, memory_limit, workers, executor, progress, seed
            As for `reach`.

        Returns
        -------
        Bracket
            Over those parameters, with `inner` ⊆ truth ⊆ `outer`.

        Raises
        ------
        ModelError
            If there is no condition, a symbol is no uncertain parameter, or an argument cannot be
            used.
        DomainError
            If a trajectory is found to be undefined, as for `verify`.

        Warns
        -----
        LooseResultWarning
            If it stops short of the tolerance. Both sets are sound.

        Examples
        --------
        >>> x, k = sp.symbols("x k")
        >>> system = sr.System({x: k * x}, parameters={k: (0, 2)})
        >>> gains = system.safe_parameters({x: (0, 1)}, 3, k, safe=x < 3.375)
        >>> [1.4] in gains.inner, [1.6] in gains.outer
        (True, False)
        """
        limits = search_limits(time_limit, memory_limit, workers, executor, progress, seed)
        question = self._question(initial, steps, limits, safe=safe, goal=goal)
        space = ParameterSpace.of(question.problem, self._source, symbols)
        found = safe_parameters(
            question.problem, question.roots, space, amount(rtol, "rtol"), limits
        )
        return _warned(bracket_of_parameters(space, found), found.warning)

    def invariant(
        self,
        domain: SetLike,
        *,
        safe: Requirements | None = None,
        rtol: float = 0.02,
        time_limit: float | None = TIME_LIMIT,
        memory_limit: float | None = MEMORY_LIMIT,
        workers: int | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
        seed: int = 0,
    ) -> Bracket:
        """The states that can stay in `domain`, and `safe`, for ever.

        The controller chooses each input that has no law, knowing the state but not the coming
        disturbance. The property must hold for every disturbance and parameter.

        Parameters
        ----------
        domain
            `{state: range or set of values}`, a bounded condition, or a set of states.
        safe
            A SymPy condition, or a list of them, that must hold at every step.
        rtol
            The share of the outer set's volume that may be left undecided.
        time_limit, memory_limit, workers, executor, progress, seed
            As for `reach`.

        Returns
        -------
        Bracket
            With `inner` ⊆ truth ⊆ `outer`, and `inputs(state)` if there are free inputs.

        Raises
        ------
        ModelError
            If the domain is unbounded, the model reads the time, or an argument cannot be used.
        DomainError
            If the model is found to be undefined at a safe state of the domain.

        Warns
        -----
        LooseResultWarning
            If it stops short of the tolerance. Both sets are sound.

        Examples
        --------
        >>> x = sp.Symbol("x")
        >>> stays = sr.System({x: x**2}).invariant({x: (-2, 2)})
        >>> [0.9] in stays.inner, [1.1] in stays.outer
        (True, False)
        """
        limits = search_limits(time_limit, memory_limit, workers, executor, progress, seed)
        with limits.enforced(LAST_GRACE):
            problem = self._asked(math.inf, safe=safe)
        return _warned(*_bracket(problem, domain, rtol, limits))

    def basin(
        self,
        target: SetLike,
        domain: SetLike,
        *,
        steps: float = math.inf,
        safe: Requirements | None = None,
        rtol: float = 0.02,
        time_limit: float | None = TIME_LIMIT,
        memory_limit: float | None = MEMORY_LIMIT,
        workers: int | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
        seed: int = 0,
    ) -> Bracket:
        """The states that can surely reach `target` without leaving `domain` or `safe`.

        Inputs, disturbances and parameters are as for `invariant`.

        Parameters
        ----------
        target
            Ranges of some states, a condition on the states, or a set of states.
        domain
            `{state: range or set of values}`, a bounded condition, or a set of states.
        steps
            The most steps that it may take.
        safe
            A SymPy condition, or a list of them, that must hold at every step up to arrival.
        rtol
            The share of the outer set's volume that may be left undecided.
        time_limit, memory_limit, workers, executor, progress, seed
            As for `reach`.

        Returns
        -------
        Bracket
            With `inner` ⊆ truth ⊆ `outer`, and `inputs(state)` if there are free inputs.

        Raises
        ------
        ModelError
            If the domain is unbounded, the model reads the time, or an argument cannot be used.
        DomainError
            If the model is found to be undefined at a safe state of the domain.

        Warns
        -----
        LooseResultWarning
            If it stops short of the tolerance. Both sets are sound.

        Examples
        --------
        >>> x = sp.Symbol("x")
        >>> basin = sr.System({x: x**3}).basin(abs(x) <= 0.1, {x: (-2, 2)})
        >>> [0.9] in basin.inner, [1.1] in basin.outer
        (True, False)
        """
        limits = search_limits(time_limit, memory_limit, workers, executor, progress, seed)
        with limits.enforced(LAST_GRACE):
            problem = self._asked(steps, safe=safe)
            region = read_region(problem, target, "The target")
        return _warned(*_bracket(problem, domain, rtol, limits, region))

    def estimate(
        self,
        initial: SetLike,
        log: Values | None = None,
        outliers: int = 0,
        *,
        inputs: Values | None = None,
        rtol: float = 0.05,
        time_limit: float | None = None,
        memory_limit: float | None = MEMORY_LIMIT,
        workers: int | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
        seed: int = 0,
        measured: Values | None = None,
    ) -> Tube:
        """The states that fit a log of measurements; outer.

        Parameters
        ----------
        initial
            A set of states; `{state: range, number or set of values}`; or a bounded condition.
        log
            A DataFrame, a dict of columns or a record array, with a column for some outputs and
            free inputs; others are ignored. Or an array with a column for each output. A `time`
            column, or else the index, puts each row at its step, in the units of `dt`. Step 0 is
            the earliest row, or time 0 if the system reads the time. NaN and missing rows say
            nothing.
        outliers
            How many readings in the whole log may be arbitrary, each of one output at one step. At
            most 100.
        inputs
            Free inputs that are not in the log: one number, or one for each step, of which the last
            may be left out. One that is not given may be anywhere in its range.
        rtol
            What linearising a piece may add, as a share of the noise.
        time_limit, memory_limit
            Seconds, and bytes for one step's pieces. Past the time limit the steps are coarse, and
            those that two more seconds do not reach have infinite bounds.
        workers, executor
            As for `reach`. They share the `outliers + 1` estimates of each step, one for each
            number of readings dropped, so with no outliers they are not used. Threads gain little.
        progress
            As for `reach`.
        seed
            Shifts the grid along which pieces are merged. An estimate of several pieces may then
            differ a little, and is as sound.
        measured
            Another name for `log`.

        Returns
        -------
        Tube
            `tube[k]` holds every state that fits all but `outliers` of the readings up to step k.
            If none does, that is proven, and `tube.conflict` is the step. `tube.bounds([p])`
            narrows for a parameter.

        Raises
        ------
        ModelError
            If there is no output, or a name, a length or a value cannot be used. It names a row
            whose time is missing or a quarter of a step off, or that contradicts another row.
        DomainError
            If the estimate has no finite bounds.

        Warns
        -----
        LooseResultWarning
            If a limit kept the pieces coarser than `rtol` asks. The sets are sound.

        Examples
        --------
        >>> x, y, v = sp.symbols("x y v")
        >>> system = sr.System({x: x + 1}, outputs={y: x + v}, disturbances={v: (-1, 1)})
        >>> tube = system.estimate({x: (0, 10)}, {y: [5, 7.5, 20]})
        >>> tube.bounds().lower[:2, 0].round(6).tolist(), tube.conflict
        ([4.0, 6.5], 2)
        >>> log = {"time": [0, 1, 2, 5], y: [5, 7.5, 20, 10]}
        >>> system.estimate({x: (0, 10)}, log, outliers=1).bounds().lower[5].round(6).tolist()
        [10.5]
        """
        limits = search_limits(time_limit, memory_limit, workers, executor, progress, seed)
        if log is not None and measured is not None:
            raise ModelError("measured is another name for log. Give only one of them.")
        with limits.enforced(LAST_GRACE):
            source = self._filter(initial, rtol, limits.memory, outliers, limits.seed)
        return _warned(*estimated(source, measured if log is None else log, inputs, limits))

    def observer(self, initial: SetLike, outliers: int = 0, *, rtol: float = 0.05) -> Observer:
        """The same as `estimate`, for measurements that come one at a time.

        Parameters
        ----------
        initial, rtol
            As for `estimate`.
        outliers
            How many readings may be arbitrary, of all that it will ever be given.

        Returns
        -------
        Observer
            Call its `update` and `predict` in turn. Each costs the same for ever.

        Raises
        ------
        ModelError
            If there is no output, or an argument cannot be used.

        Examples
        --------
        >>> x, y, v = sp.symbols("x y v")
        >>> system = sr.System({x: x + 1}, outputs={y: x + v}, disturbances={v: (-1, 1)})
        >>> observer = system.observer({x: (0, 10)})
        >>> [4.5] in observer.update({y: 5}), [4.5] in observer.predict()
        (True, False)
        """
        return Observer(self._filter(initial, rtol, MEMORY_LIMIT, outliers))

    def _filter(
        self, initial: SetLike, rtol: float, memory: float, outliers: int, seed: int = 0
    ) -> Filter:
        tolerance, problem = amount(rtol, "rtol"), self._problem
        if not problem.outputs:
            raise ModelError(
                "This system has nothing to measure. Declare each sensor with its noise, as in "
                "outputs={y: x + v}, disturbances={v: (-0.1, 0.1)}."
            )
        return Filter.of(*starting(problem, initial), tolerance, memory, outliers, seed)

    def _asked(self, steps: float, **given: Requirements | None) -> Problem:
        read_set = partial(read_condition, self._problem)
        return asked(self._problem, self._source, horizon_of(steps), read_set, **given)

    def _question(
        self, initial: SetLike, steps: float, limits: Limits, **given: Requirements | None
    ) -> Question:
        if all(own is None for own in given.values()):
            raise ModelError("This call needs a condition: give safe=, goal= or both.")
        with limits.enforced(LAST_GRACE):
            return Question(self, *starting(self._asked(steps, **given), initial))

    def _parsed_for(self, problem: Problem) -> Program | None:
        """The step that is at hand, unless the initial set has changed the checks in it."""
        return self._parsed if problem.assumptions == self._problem.assumptions else None

    def __repr__(self) -> str:
        return system_text(self._problem, self._source)

    def _repr_latex_(self) -> str:
        return system_latex(self._problem, self._source)
