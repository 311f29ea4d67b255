"""For `System.compile`: a formula that stands for the step of a flow, and its proven error."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from functools import partial
from typing import NamedTuple

import numpy as np

from symreach.algorithms.hybrid_zonotope.flows.surrogate import Defect, Surrogate, ladder
from symreach.algorithms.hybrid_zonotope.leaves.ranges import BoxTest
from symreach.algorithms.hybrid_zonotope.meshes.budget import LEAST_WIDTH
from symreach.algorithms.hybrid_zonotope.translate import DEFAULT_SHARE
from symreach.arithmetic.interval import Interval, quietly
from symreach.common.arrays import Array
from symreach.dynamics.flow.building import flow_of
from symreach.dynamics.flow.field import VectorField
from symreach.dynamics.flow.programs import Roles, rates_program
from symreach.dynamics.flow.step import Flow
from symreach.errors import DomainError, ModelError
from symreach.model.expressions import Expr, as_tree, auxiliary, number
from symreach.model.problem import Problem
from symreach.model.programs import open_loop_parser, update
from symreach.model.runge_kutta import checked_outputs, moving_rates
from symreach.program.program import Program
from symreach.program.ranges import Range, boxes

SUBSTEPS = (1, 2, 4, 8, 16, 32, 64)
MOST_STAGES = 64  # evaluations of nonlinear rates in one step
PROBES = 96  # points at which each formula is tried first
BAND_SHARE = 0.25  # of tol. The band is twice as wide, and the meshes get the rest.
LINEAR_SHARE = 0.45  # the same where the rates need no mesh
ROOM = 0.7  # of the band: what the probes may use
STALLED = 0.8  # an error that twice the sub-steps leave so much of is not theirs


class Discretised(NamedTuple):
    """The true next states are within `band` of the program's, for some of its disturbances."""

    problem: Problem  # with the disturbances of each sub-step
    program: Program  # as `open_loop`
    band: Array


class _Plant:
    """The rates alone. Time is a state that moves, and all else that they read is a held input."""

    def __init__(self, problem: Problem) -> None:
        self._length, rates = problem.length or number(1), moving_rates(problem)
        checked = checked_outputs(problem)
        read = problem.behind([*rates.values(), *checked.values(), self._length], problem.control)
        rates |= {problem.time: number(1)} if problem.time and problem.time in read else {}
        symbols = [*problem.augmented, *problem.signals, *problem.control]
        others = [s for s in symbols if s in read and s not in rates]
        self.varying = [w for w in others if w in problem.disturbances and problem.varies(w)]
        self.given = [*rates, *(s for s in others if s not in self.varying)]
        self.places = [symbols.index(s) for s in self.given]
        self.problem = replace(
            problem,
            rates=rates,
            updates={},
            control={},
            inputs=dict.fromkeys(self.given[len(rates) :], Range(Fraction(0), Fraction(1))),
            disturbances={w: problem.disturbances[w] for w in self.varying},
            parameters={p: problem.parameters[p] for p in problem.fixed},
            finite={},
            outputs=checked,
            assumptions={
                s: own for s, own in problem.assumptions.items() if s in {*read, *checked}
            },
            time=None,
        )
        self.spans = boxes(self.problem.disturbances.values())[0]
        program = rates_program(self.problem, Roles.of(self.problem))
        self.field = VectorField(program, len(self.varying), ())
        self._flows: dict[int, Flow] = {}

    def flow(self, parts: int, means: bool = True) -> Flow:
        """Over one part of the step."""
        own = self.problem
        length = self._length / parts
        # A mean is over the length that the field takes, which for a number is dt as typed.
        span = as_tree(own.dt / parts) if own.has_dt else length
        gains = {auxiliary(f"the mean of {w.name}"): w / span for w in self.varying if means}
        own = replace(own, rates=own.rates | gains, length=length, dt=own.dt / parts)
        return flow_of(own)

    def defect(self, formula: Surrogate) -> Defect:
        parts = formula.substeps if self.varying else 1
        if parts not in self._flows:
            self._flows[parts] = self.flow(parts)
        return Defect(formula, self._flows[parts], parts, self.spans)

    def simulate(self, points: Array) -> Array:
        """With the disturbances at each end of their ranges. It raises if a solution is lost."""
        flow, ends = self.flow(1, means=False), (self.spans.lo, self.spans.hi)
        inputs = [np.vstack([points, np.tile(end[:, None], points.shape[1])]) for end in ends]
        return flow.simulate(0, np.hstack(inputs)).outputs


def _missing(misses: BoxTest | None, domain: Interval, places: list[int], parts: Interval) -> Array:
    """For boxes of some of the variables, whether each is proven to miss the domain."""
    if misses is None or not parts.lo.size:
        return np.zeros(parts.lo.shape[1], dtype=bool)
    lower, upper = (np.tile(end[:, None], parts.lo.shape[1]) for end in (domain.lo, domain.hi))
    lower[places], upper[places] = parts.lo, parts.hi
    return misses(lower, upper)


def _probes(box: Interval, missing: Callable[[Interval], Array]) -> Array:
    """Many lie at corners, where a formula tends to be worst."""
    shares = np.random.default_rng(0).uniform(-1, 1, (len(box.lo), PROBES))
    shares[:, ::2] = np.sign(shares[:, ::2])
    points = np.clip(box.mid + box.radius * shares.T, box.lo, box.hi).T
    return points[:, ~missing(Interval.of(points))]


def _cheapest(plant: _Plant, points: Array, allowed: Array) -> tuple[Defect, Array]:
    """The first formula that will do at these points, or else the best; and its error there."""
    field, tried = plant.field, list[tuple[float, Defect, Array]]()
    finest: dict[int, float] = {}
    for formula in ladder(field, SUBSTEPS):
        if field.rates.nodes and formula.order * formula.substeps > MOST_STAGES:
            break
        defect = plant.defect(formula)
        errors = defect.over(Interval.of(points), allowed).sizes.max(axis=1, initial=0.0)
        if (excess := float((errors / allowed).max())) <= ROOM:
            return defect, errors
        tried.append((excess, defect, errors))
        if formula.order == 4 or not field.rates.nodes:
            if formula.substeps > 4 and excess >= STALLED * finest[formula.substeps // 2]:
                break
            finest[formula.substeps] = excess
    least = min(excess for excess, *_ in tried)
    return next(found[1:] for found in tried if STALLED * found[0] <= least)


@quietly
def discretised(
    problem: Problem, domain: Interval, misses: BoxTest | None, tol: Array | None
) -> Discretised:
    """`domain` has the open loop's variables, among which is any time that the model reads."""
    plant, n = _Plant(problem), len(problem.rates)
    box, missing = domain[plant.places], partial(_missing, misses, domain, plant.places)
    points = _probes(box, missing)
    ends = plant.simulate(points) if points.size else box.mid[: plant.field.dim, None]
    sizes = np.maximum(np.ptp(ends, axis=1), LEAST_WIDTH * (1 + np.abs(ends).max(axis=1)))
    wanted = DEFAULT_SHARE * sizes
    if tol is not None:
        wanted[:n] = tol[:n]
    allowed = wanted * (BAND_SHARE if plant.field.rates.nodes else LINEAR_SHARE)
    defect, seen = _cheapest(plant, points if points.size else box.mid[:, None], allowed)
    goal = np.where(np.isfinite(seen), np.maximum(allowed, seen / ROOM), allowed)
    band, lost = defect.bound(box, goal, missing)
    if not np.isfinite(band).all():
        if len(middles := lost.mid[:, :: 1 + lost.lo.shape[1] // PROBES].T):
            plant.simulate(middles[~missing(Interval.of(middles.T))].T)
        raise DomainError(_unproven(plant.given, lost))
    band = np.pad(band[:n], (0, len(problem.augmented) - n))
    return Discretised(*_open_loop(problem, plant, defect.formula), band)


def check_band(problem: Problem, band: Array, tol: Array) -> None:
    """That it leaves the meshes some of the tolerance."""
    if (band[: len(tol)] > LINEAR_SHARE * tol).any():
        worst = int((band[: len(tol)] / tol).argmax())
        read = problem.behind(problem.rates.values(), problem.control)
        is_disturbed = any(w in read and problem.varies(w) for w in problem.disturbances)
        raise ModelError(
            f"tol={tol[worst]:.3g} cannot be reached for {problem.signature.states[worst]}: the "
            f"best formula for one step of the differential equation is proven only to within "
            f"{band[worst]:.3g}, and tol should be {1 / BAND_SHARE:g} times that. Raise tol, "
            f"shorten dt, or narrow the domain{' or the disturbances' * is_disturbed}."
        )


def _unproven(symbols: list[Expr], lost: Interval) -> str:
    where = "somewhere in the domain"
    if lost.lo.size:
        sides = zip(symbols, lost.lo.min(axis=1), lost.hi.max(axis=1), strict=True)
        where = "from " + ", ".join(f"{s.name} in [{a:.6g}, {b:.6g}]" for s, a, b in sides)
    return (
        f"Within one step {where}, a solution may blow up or leave the domain of a function. "
        "Narrow the domain, shorten dt, or guard the term with Max."
    )


def _open_loop(problem: Problem, plant: _Plant, formula: Surrogate) -> tuple[Problem, Program]:
    """What a law or an update reads of a disturbance, at the sample, stays a variable apart."""
    means = {
        auxiliary(f"the mean of {w.name} in part {k + 1}"): problem.disturbances[w]
        for k in range(formula.substeps)
        for w in plant.varying
    }
    problem = replace(problem, disturbances=problem.disturbances | means)
    parser = open_loop_parser(problem)
    rows, n = update(problem, parser, kept=False), len(problem.rates)
    moved = formula.build(parser.builder, [parser.bound[s] for s in (*plant.given, *means)])
    return problem, parser.builder.finish([*moved[:n], *rows[n:]])
