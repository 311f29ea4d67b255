"""Trajectories of the true model, in floats."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from symreach.algorithms.propagation.floats import Simulation
from symreach.algorithms.propagation.initial import InitialSet
from symreach.algorithms.simulation.solutions import solutions
from symreach.arithmetic.interval import quietly
from symreach.common.arrays import Array
from symreach.common.labels import (
    by_name,
    check_keys,
    entries_of,
    is_list,
    names_any,
    rows_in_order,
    upright,
)
from symreach.common.step_index import by_step, in_step_order
from symreach.dynamics.kinds import dynamics_of
from symreach.dynamics.map import Map
from symreach.dynamics.protocol import Trace, Transition
from symreach.dynamics.request import Request
from symreach.errors import ModelError
from symreach.model.angles import wrapped_floats
from symreach.model.expressions import Expr, variable
from symreach.model.monitors import monitors_of
from symreach.model.problem import Problem, names_of
from symreach.sets import HybridZonotope
from symreach.sets.arguments import numbers_of
from symreach.sets.ranges import product_of
from symreach.sets.unions import Listed

FINE_POINTS = 32


def _by_name(
    given: Any, names: tuple[str, ...], what: str, dt: float | None = None
) -> dict[str, Array]:
    """From labelled input, or an array with one entry of its last axis for each name.

    With `dt`, its rows are steps.
    """
    if given is None:
        return {}
    if (values := by_name(given, names, what, whole=False)) is not None:
        values = values if dt is None else by_step(values, what, dt)
        return {name: numbers_of(value, f"The value of {name}") for name, value in values.items()}
    if dt is not None and hasattr(given, "columns"):
        given = in_step_order(given, what, dt)
    array = np.atleast_1d(numbers_of(rows_in_order(given, names, what), what))
    if array.shape[-1] != len(names):
        raise ModelError(
            f"{what} has shape {array.shape}, but its last axis must have {len(names)} entries: "
            f"{', '.join(names)}."
        )
    return {name: array[..., i] for i, name in enumerate(names)}


def _has_every_input(given: Any, names: tuple[str, ...]) -> bool:
    """Whether it has a column for those with a law too, as a counterexample's inputs do."""
    if given is None or isinstance(given, Mapping):
        return False
    if names_any(given := upright(given, names), names):
        return len(entries_of(given) or ()) == len(names)
    row = given[0] if is_list(given) and given else given
    if isinstance(row, Mapping):
        return False
    return np.shape(row if np.ndim(row) else given)[-1:] == (len(names),)


def _fitted(value: Array, shape: tuple[int, ...], name: str) -> Array:
    try:
        return np.broadcast_to(value.reshape(value.shape + (1,) * (len(shape) - value.ndim)), shape)
    except ValueError:
        raise ModelError(
            f"The values of {name} have shape {value.shape}, but {shape} is needed, or its start."
        ) from None


class Drawn(NamedTuple):
    """What decides some trajectories."""

    augmented: Array  # (states and parameters, trajectories)
    signals: list[Array]  # each (steps, parts of a step, trajectories)
    readings: list[Array]  # of each signal at the samples, (steps, trajectories)
    single: bool  # whether one state was given, and not a list of them


def _drawn(problem: Problem, x0: Any, steps: int, given: tuple[Any, ...], seed: Any) -> Drawn:
    """`given` has the inputs, the disturbances, the parameters and the disturbances' readings."""
    signature, random = problem.signature, np.random.default_rng(seed)
    values = _by_name(x0, signature.states, "x0")
    check_keys(list(values), signature.states, "x0", "value")
    shape = max((value.shape for value in values.values()), key=len)
    if len(shape) > 1:
        raise ModelError(
            f"x0 must be one state or an array shaped (count, {len(signature.states)})."
        )
    (inputs, disturbances, parameters, readings), dt = given, problem.period
    with_laws = _has_every_input(inputs, signature.inputs)
    values |= _by_name(inputs, signature.inputs if with_laws else signature.free, "inputs", dt)
    values |= _by_name(disturbances, signature.disturbances, "disturbances", dt)
    values |= _by_name(parameters, signature.parameters, "parameters")
    count = shape[0] if shape else 1
    ranges = {s.name: span.inner for s, span in (problem.uncertain | problem.signals).items()}

    sets = {s.name: np.array(found, dtype=float) for s, found in problem.finite.items()}

    def series(name: str, size: tuple[int, ...]) -> Array:
        if name in values:
            return _fitted(values[name], size, name)
        return (
            random.choice(sets[name], size) if name in sets else random.uniform(*ranges[name], size)
        )

    def in_parts(name: str) -> Array:
        rows = len(np.atleast_1d(values.get(name, 0)))
        divided = problem.is_flow and name in signature.disturbances and steps and not rows % steps
        parts = max(rows // steps, 1) if divided else 1
        return series(name, (steps * parts, count)).reshape(steps, parts, count)

    states = np.array([series(name, (count,)) for name in signature.augmented])
    signals = list(map(in_parts, signature.signals))
    read = _by_name(readings, signature.disturbances, "readings", dt)
    at_samples = [
        _fitted(read[name], (steps, count), name) if name in read else signal[:, 0]
        for name, signal in zip(signature.signals, signals, strict=True)
    ]
    return Drawn(states, signals, at_samples, not shape)


@quietly
def simulate(
    problem: Problem,
    step: Callable[[], Map],
    x0: Any,
    steps: int,
    given: tuple[Any, ...],
    seed: Any,
) -> Array:
    """The states. `step` gives that of a map, which takes its signals as they are."""
    states, signals, readings, single = _drawn(problem, x0, steps, given, seed)
    if problem.is_flow:
        paths = solutions(problem, states, signals, readings, steps, None, 1)
    else:
        traces = _traces(lambda _: step(), states, readings, steps)
        paths = np.stack([states, *(trace.outputs for trace in traces)])
        paths = paths[:, : len(problem.states)].swapaxes(1, 2).copy()
    paths = wrapped_floats(paths, problem.signature.states, problem)
    return paths[:, 0] if single else paths


def _traces(
    stage: Callable[[int], Transition], states: Array, readings: list[Array], stages: int
) -> Iterator[Trace]:
    def exogenous(step: int) -> Array:
        return np.reshape([signal[step] for signal in readings], (len(readings), states.shape[1]))

    return Simulation(stage, states).run(stages, exogenous)


def _symbols(problem: Problem, names: Sequence[str] | None) -> list[Expr]:
    return list(map(variable, names)) if names else problem.states


@quietly
def retraced(
    problem: Problem, start: Array, given: tuple[Any, ...], steps: int, names: list[str]
) -> Array:
    """One solution at `FINE_POINTS` of each step, for a counterexample's plot."""
    states, signals, readings, _ = _drawn(problem, start, steps, given, 0)
    signals = [np.concatenate([signal, signal[-1:, ::-1]]) for signal in signals]
    readings = [np.concatenate([reading, reading[-1:]]) for reading in readings]
    shown = _symbols(problem, names)
    paths = solutions(problem, states, signals, readings, steps, shown, FINE_POINTS)[:, 0]
    return wrapped_floats(paths, names_of(shown), problem)


@dataclass(frozen=True)
class Sampler:
    """Random trajectories from a set, for a tube's plot."""

    problem: Problem
    initial: HybridZonotope | InitialSet  # roots are made into a set only when they are drawn from
    steps: int

    @quietly
    def __call__(self, count: int, names: Sequence[str] | None = None, points: int = 1) -> Array:
        """Of a differential equation, at so many `points` of each step."""
        problem, initial = self.problem, self.initial
        if isinstance(initial, InitialSet):
            initial = _initial_states(problem, initial)
        starts = initial.sample(count, seed=0)
        shown = _symbols(problem, names)
        states, signals, readings, _ = _drawn(problem, starts, self.steps + 1, (None,) * 4, 0)
        if problem.is_flow:
            paths = solutions(problem, states, signals, readings, self.steps, shown, points)
            return wrapped_floats(paths, names_of(shown), problem)
        dynamics = dynamics_of(problem, Request(monitors_of(shown), searched=False))
        stages = [*[dynamics.step] * self.steps, dynamics.readout or dynamics.step]
        traces = _traces(stages.__getitem__, states, readings, len(stages))
        paths = np.stack([trace.outputs[-len(shown) :].T for trace in traces])
        return wrapped_floats(paths, names_of(shown), problem)


def _initial_states(problem: Problem, roots: InitialSet) -> HybridZonotope:
    """The initial set, or one close around it."""
    initial, names = problem.initial, problem.signature.states
    if isinstance(initial, HybridZonotope):
        return initial
    if initial and initial.is_box:
        return HybridZonotope._of(product_of(initial.choices), names)
    pieces = Listed(tuple(roots.pieces()), len(problem.augmented))
    return HybridZonotope._of(pieces, problem.signature.augmented).project(names)
