"""The checks of `soundness` on `random_plants`. An AssertionError says what was wrong.

Each returns the names of what it could try.
"""

from __future__ import annotations

import contextlib
import io
import math
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import sympy as sp

import symreach as sr
from benchmarks.random_plants import DT, Plant, draw, random_plant
from benchmarks.random_systems import TieError, floats, outside
from symreach.checker import command

LIMITS = {"time_limit": 0.25, "memory_limit": 4_000}
CERTIFY_SECONDS = 120
SOLVER_ERROR = 1e-8  # of `solve_ivp`, generously
EDGE = 1e-6  # `contains` and `nearest` have tolerances, so a state this near an edge is on it


class NotCertifiedError(Exception):
    """A verdict got no certificate, or the checker refused it."""


def certified(verdict: sr.Verdict) -> list[str]:
    if verdict.status == "unknown":
        return []
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()) as said:
        try:
            verdict.certify(path := Path(folder) / "proof.npz", time_limit=CERTIFY_SECONDS)
        except sr.SolverError as error:
            raise NotCertifiedError(f"{verdict.status}: {error}") from None
        if command.main([str(path)]):
            raise NotCertifiedError(said.getvalue())
    return ["certified"]


def _paths(plant: Plant, random: np.random.Generator, steps: int, count: int) -> np.ndarray:
    found = []
    for _ in range(count):
        with contextlib.suppress(TieError):
            found.append(plant.path(draw(random, plant.states), plant.choices(random, steps)))
    return np.array([path for path in found if (np.abs(floats(path)) < 1e3).all()], dtype=object)


def _claim(plant: Plant, random: np.random.Generator, seen: np.ndarray) -> tuple[int, float, Any]:
    """A limit on the first state, close to what was seen, on one side or the other."""
    sign = int(random.choice([-1, 1]))
    limit = (sign * seen).max() + np.ptp(seen) * random.choice([-1e-3, 0.05, 0.5])
    return sign, limit, sign * next(iter(plant.states)) <= sp.Rational(limit)


def _allowed(values: Any, ranges: dict[Any, Any]) -> bool:
    return all(
        x in span if isinstance(span, set) else span[0] <= x <= span[1]
        for row in np.atleast_2d(values)
        for x, span in zip(row, ranges.values(), strict=True)
    )


def _check_choices(plant: Plant, found: Any) -> None:
    for values, ranges in (
        (found.states[0], plant.states),
        (found.parameters, plant.parameters),
        (found.inputs, plant.inputs),
        (found.disturbances, plant.disturbances),
    ):
        assert _allowed(np.asarray(values), ranges), "a counterexample is out of range"


def _check_verdict(
    plant: Plant, random: np.random.Generator, paths: np.ndarray, steps: float
) -> list[str]:
    sign, limit, safe = _claim(plant, random, floats(paths[..., 0]))
    verdict = plant.system().verify(plant.states, steps, safe=safe, **LIMITS)
    if verdict.status == "verified":
        assert not outside(sign * paths[..., 0], -np.inf, limit).any(), "verified, but one fails"
        if math.isinf(steps) and verdict.invariant.dim == len(plant.states):
            visited = floats(paths[:4, ::4]).reshape(-1, len(plant.states))
            assert verdict.invariant.contains(visited).all(), "a trajectory leaves the invariant"
    if found := verdict.counterexample:
        _check_choices(plant, found)
        signals = np.hstack([found.inputs, found.disturbances])[: found.step]
        rows = [[*found.parameters, *row] for row in signals]
        with contextlib.suppress(TieError):
            state = np.asarray(found.states[0])
            for step, row in enumerate(rows):
                state = plant.step(state, row, step)[: len(state)]
            assert not sign * state[0] <= limit, "a false counterexample"
    return [verdict.status, *certified(verdict)]


def timed(random: np.random.Generator) -> list[str]:
    """Time, modes, finite sets, tables and outputs, through `reach` and `verify`."""
    plant, steps = random_plant(random, timed=True, outputs=1), int(random.integers(1, 5))
    if not len(paths := _paths(plant, random, steps, 30)):
        return []
    tube = plant.system().reach(plant.states, steps, **LIMITS)
    bounds = tube.bounds([*plant.states, *plant.outputs])
    assert not outside(paths, *bounds).any(), "a state or an output leaves the bounds"
    last = floats(paths[:10, -1, : len(plant.states)])
    assert tube[-1].contains(last).all(), "a trajectory leaves the last set"
    return ["tubes", *_check_verdict(plant, random, paths, steps)]


def forever(random: np.random.Generator) -> list[str]:
    """One of `verify` for all time, `invariant` and `basin`."""
    plant, question = random_plant(random), random.integers(3)
    if question:
        return _check_bracket(plant, random, basin=question == 2)
    paths = _paths(plant, random, 12, 12)
    return _check_verdict(plant, random, paths, math.inf) if len(paths) == 12 else []


def _check_bracket(plant: Plant, random: np.random.Generator, basin: bool) -> list[str]:
    system, n, tried = plant.system(), len(plant.states), {"basins" if basin else "invariants"}
    size, steps = random.choice([0.75, 1.5]), (2, 4, math.inf)[random.integers(3)]
    domain, target = (dict.fromkeys(plant.states, (-r, r)) for r in (size, 0.5))
    limits = LIMITS | {"rtol": 0.2}
    if basin:
        found = system.basin(target, domain, steps=steps, **limits)
    else:
        found = system.invariant(domain, **limits)
    starts = random.uniform(-size, size, (16, n))
    inner, outer = found.inner.contains(starts), found.outer.contains(starts)
    assert (outer | ~inner).all(), "the inner set is not within the outer"
    for state in starts[inner][:4]:
        fixed = draw(random, plant.parameters)
        with contextlib.suppress(TieError):
            for step in range(5):
                if basin and np.abs(state).max() <= 0.5 + EDGE:
                    break
                assert not basin or step < steps, "a state of the inner set arrives late"
                chosen = draw(random, plant.inputs)
                if plant.inputs:
                    allowed = found.inputs(state)
                    if step and allowed.is_empty():  # on an edge, after rounding
                        break
                    chosen = list(allowed.nearest(chosen))
                    tried.add("with inputs followed")
                others = [*fixed, *chosen, *draw(random, plant.disturbances)]
                state = floats(np.array(plant.step(state, others), dtype=object))
                assert np.abs(state).max() <= size + EDGE, "the inner set leads out of the domain"
                assert plant.parameters or state in found.outer, "the inner set leads outside"
                tried.add("with inner states followed")
    if not (plant.parameters or plant.disturbances):  # so one trajectory shows that a state belongs
        for state in starts[~outer][:6]:
            with contextlib.suppress(TieError):
                held, path = draw(random, plant.inputs), [state]
                while len(path) <= (min(steps, 20) if basin else 80):
                    if not np.abs(path[-1]).max() < size - EDGE:
                        break
                    path.append(floats(np.array(plant.step(path[-1], held), dtype=object)))
                sizes = np.abs(path).max(axis=1)
                assert not (basin and sizes.min() < 0.5 - EDGE), "an excluded state arrives"
                settled = len(path) > 80 and np.abs(path[-1] - path[-3]).max() < 1e-9
                assert not settled, "an excluded state stays"
                tried.add("with excluded states followed")
    return sorted(tried)


def _solved(plant: Plant, start: Any, fixed: Any, inputs: Any, disturbances: Any) -> np.ndarray:
    """(steps, instants, states). Each step's rows of disturbances are held over equal parts."""
    state, found = np.asarray(start), []
    for step, (held, rows) in enumerate(zip(inputs, disturbances, strict=True)):
        edges, parts = np.linspace(step, step + 1, len(rows) + 1), []
        for row, begin, end in zip(rows, edges, edges[1:], strict=False):
            parts.append(plant.solution(state, [*fixed, *held, *row], begin, end))
            state = parts[-1][-1]
        found.append(np.vstack(parts))
    return np.array(found)


def flow(random: np.random.Generator) -> list[str]:
    """`method="exact"`, at the samples and between them, as disturbances switch within steps."""
    plant, steps = (
        random_plant(random, random.random() < 0.3, flow=True),
        int(random.integers(1, 3)),
    )
    paths = []
    for trial in range(6):
        rows = [[draw(random, plant.disturbances) for _ in range(3)] for _ in range(steps)]
        inputs = [draw(random, plant.inputs) for _ in range(steps)]
        given = draw(random, plant.states), draw(random, plant.parameters), inputs
        switches = trial % 2 and plant.disturbances
        paths.append(_solved(plant, *given, rows if switches else [rows[0][:1]] * steps))
    system = plant.system(flow=True)
    if random.random() < 0.6:
        tube = system.reach(plant.states, steps, rtol=0.05, **LIMITS)
        samples, between = tube.bounds(), tube.bounds(between=True, time_limit=LIMITS["time_limit"])
        for path in paths:
            for values, (lower, upper) in (
                (np.vstack([path[0, 0], path[:, -1]]), samples),
                (path.swapaxes(0, 1), between),
            ):
                wide = np.asarray(lower) - SOLVER_ERROR, np.asarray(upper) + SOLVER_ERROR
                assert not outside(values, *wide).any(), "a solution leaves the bounds"
        return ["tubes"]
    seen = np.concatenate([path[..., 0].ravel() for path in paths])
    sign, limit, safe = _claim(plant, random, seen)
    verdict = system.verify(plant.states, steps, safe=safe, **LIMITS)
    if verdict.status == "verified":
        assert (sign * seen).max() <= limit + SOLVER_ERROR, "verified, but a solution fails"
    if found := verdict.counterexample:
        _check_choices(plant, found)
        state, end = np.asarray(found.states[0]), found.time / float(DT)
        rows, inputs = np.asarray(found.disturbances), np.asarray(found.inputs)
        each = len(rows) // max(len(inputs), 1)
        for i, row in enumerate(rows):
            if i / each < end - 1e-12:
                others = [*found.parameters, *inputs[i // each], *row]
                state = plant.solution(state, others, i / each, min(end, (i + 1) / each))[-1]
        assert sign * state[0] > limit - SOLVER_ERROR, "a false counterexample"
    return [verdict.status, *certified(verdict)]


def estimate(random: np.random.Generator) -> list[str]:
    """The true state is never lost, with samples missing and with inputs known or not."""
    plant = random_plant(random, random.random() < 0.4, outputs=int(random.integers(1, 3)))
    n, p, steps = len(plant.states), len(plant.parameters), int(random.integers(2, 6))
    choices = plant.choices(random, steps)
    choices[:, -len(plant.outputs) :] *= 1 - 1e-9  # so that a rounded measurement still fits
    try:
        path = plant.path(draw(random, plant.states), choices)
    except TieError:
        return []
    if not (np.abs(floats(path)) < 1e3).all():
        return []
    measured = floats(path[:, n:])
    measured[random.random(measured.shape) < 0.15] = np.nan
    known = {u: choices[:, p] for u in plant.inputs if random.random() < 0.7}
    limits = LIMITS | {"memory_limit": 100_000, "rtol": 0.2}
    tube = plant.system().estimate(plant.states, measured, inputs=known or None, **limits)
    assert tube.conflict is None, "a false conflict"
    true = np.hstack([path[:, :n], choices[:, :p]])
    bounds = tube.bounds([*plant.states, *plant.parameters])
    assert not outside(true, *bounds).any(), "the true state leaves the bounds"
    assert floats(path[-1, :n]) in tube[-1], "the true state leaves the last set"
    return ["records"]
