"""Refuses a right-hand side that jumps within a step.

The search for a jump is a heuristic. One that it misses costs tightness, and not soundness.
"""

from __future__ import annotations

import numpy as np

from symreach.arithmetic.interval import quietly
from symreach.common.arrays import Array
from symreach.dynamics.flow.programs import CLOCK, Roles, rates_program
from symreach.errors import ModelError
from symreach.model.angles import wrapped
from symreach.model.expressions import Expr, parts_of
from symreach.model.monitors import monitors_of
from symreach.model.problem import Problem
from symreach.model.programs import readout_program
from symreach.model.runge_kutta import moving_rates
from symreach.program.operations import Jump
from symreach.program.program import Origin
from symreach.program.schedule import Schedule

SEGMENTS, SEGMENTS_PER_JUMP = 2000, 40
DECADES = 6  # either side of 1, over which the segments' sizes are spread
COARSE, FINE = 34, 48  # bisections: between these a jump keeps its height, and a slope loses it
MISMATCH = 1e-9  # of a rate: pieces with float coefficients meet only to within rounding


@quietly
def check_rates(problem: Problem) -> None:
    """Bisect segments down to where a comparison changes, and see whether a rate does too."""
    roles = Roles.of(problem)
    program = rates_program(problem, roles)  # a bad formula fails here
    first = len(program.inputs)
    varying = {*range(len(roles.moving)), *range(first - len(roles.disturbances), first)}
    jumps = [v for v, node in enumerate(program.nodes, first) if isinstance(node.operation, Jump)]
    cuts = [v for v in jumps if _term(program.node(v).origin).head == "atan2"]
    jumps = [v for v in jumps if v not in cuts and varying & program.behind({v})]
    if not jumps:
        return
    rates, (a, b) = Schedule(program), _segments(problem, roles)
    starts, stops = rates.evaluate(a), rates.evaluate(b)
    changes = starts.values[jumps] != stops.values[jumps]
    which, own = np.nonzero(changes & (changes.cumsum(axis=1) <= SEGMENTS_PER_JUMP))
    nodes, a, b = np.array(jumps)[which], a[:, own], b[:, own]
    side, heights = starts.values[nodes, own], []
    for count in (COARSE, FINE - COARSE):
        for _ in range(count):
            middle = (a + b) / 2
            same = rates.evaluate(middle).values[nodes, np.arange(len(own))] == side
            a, b = np.where(same, middle, a), np.where(same, b, middle)
        left, right = rates.evaluate(a), rates.evaluate(b)
        heights.append(np.abs(left.outputs - right.outputs))
    coarse, fine = heights
    size = np.abs([starts.outputs[:, own], stops.outputs[:, own], left.outputs]).max(axis=0)
    found = ((fine > MISMATCH * size) & (np.abs(fine - coarse) < coarse / 4)).any(axis=0)
    found &= (left.undefined < 0) & (right.undefined < 0)
    found &= (left.values[cuts] == right.values[cuts]).all(axis=0)
    if found.any():
        raise _refusal(problem, program.node(int(nodes[found.argmax()])).origin)


def _segments(problem: Problem, roles: Roles) -> Array:
    """The two ends of each, as inputs of the rates. They share their held values."""
    random = np.random.default_rng(0)
    sizes = 10 ** random.uniform(-DECADES, DECADES, SEGMENTS)
    ranges = problem.uncertain | problem.signals

    def draw(symbol: Expr) -> Array:
        if symbol in problem.finite:
            return random.choice(np.array(problem.finite[symbol], dtype=float), SEGMENTS)
        if symbol in ranges:
            return random.uniform(*ranges[symbol].outer, SEGMENTS)
        if symbol in problem.rates or symbol is CLOCK:
            return sizes * random.uniform(0 if symbol is CLOCK else -1, 1, SEGMENTS)
        return random.integers(0, 8, SEGMENTS).astype(float)  # most likely a mode

    at_sample = [draw(symbol) for symbol in (*problem.augmented, *problem.signals)]
    at_sample += [np.floor(draw(CLOCK))] * (problem.time is not None)
    sample = Schedule(readout_program(problem, monitors_of(roles.held), searched=False))
    held = sample.evaluate(np.array(at_sample)).outputs
    return np.array(
        [[*map(draw, roles.moving), *held, *map(draw, roles.disturbances)] for _ in range(2)]
    )


def _term(origin: Origin) -> Expr:
    assert isinstance(origin.expression, Expr)
    return origin.expression


def _refusal(problem: Problem, origin: Origin) -> ModelError:
    term = _term(origin)
    for h in problem.angles:
        if term in parts_of(wrapped(h)):
            return ModelError(
                f'The angle {h} in {origin.place} jumps at π, and method="exact" needs rates that '
                f"are continuous between samples. Read it as sin({h}) or cos({h}), or through a "
                "law in control=, which is held over a step."
            )
    if term.is_condition:
        parts = (part for rate in moving_rates(problem).values() for part in parts_of(rate))
        term = next((p for p in parts if p.head == "Piecewise" and term in parts_of(p)), term)
    return ModelError(
        f'{term!s:.200} in {origin.place} can jump within a step, and method="exact" needs rates '
        "that are continuous between samples. Move it to a law in control= or to updates=, which "
        "are held over a step, or smooth it, as tanh(v / v0) does sign(v)."
    )
