"""The loop of `System.compile_for`: mesh, measure the drift, and grade the meshes again."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from symreach.algorithms.branch_and_bound.tube_sets import zonotopes_of
from symreach.algorithms.fitting.allocation import graded
from symreach.algorithms.fitting.domains import candidates
from symreach.algorithms.fitting.drift import Drift, Probes
from symreach.algorithms.fitting.ranges import step_ranges
from symreach.algorithms.fitting.reference import Reference
from symreach.algorithms.hybrid_zonotope.compiled_system import CompiledSystem
from symreach.algorithms.hybrid_zonotope.compiling import Compiler
from symreach.algorithms.hybrid_zonotope.meshes.grids import MOST_CELLS
from symreach.algorithms.hybrid_zonotope.options import MeshOptions
from symreach.algorithms.hybrid_zonotope.successors.tightened import Fit, StepRanges
from symreach.algorithms.hybrid_zonotope.translate import ToleranceError
from symreach.algorithms.initial_set.roots import digest_of
from symreach.algorithms.limits import LAST_GRACE, Limits
from symreach.algorithms.propagation.initial import InitialSet
from symreach.arithmetic.interval import quietly
from symreach.common.arrays import Array
from symreach.common.budget import OutOfBudgetError
from symreach.dynamics.compiled.step import CompiledStep
from symreach.errors import DomainError, ModelError
from symreach.model.problem import Problem
from symreach.sets.unions import ZonotopeUnion

PRODUCTS = "squares"  # N cells then leave an error of 1 / N², and a step can cut them exactly
LEAST_SIZE = 1e-30  # of a row: one that is always zero has no scale


@dataclass(frozen=True)
class FitOptions:
    """None of them can make a result unsound."""

    rtol: float
    atol: Array  # for each state; NaN for the default
    encoding: str
    search_share: float = 0.5  # of the time limit
    first_errors: tuple[float, ...] = (0.005, 0.05, 0.5)  # of each row's range, tried in turn
    aim: float = 0.9  # of its room: how far a probe should drift
    rounds: int = 4  # of grading
    fineness: float = 0.4  # of the limit on cells, since the count of a graded mesh is a guess
    flow_share: float = 0.4  # of the room: what the formula that stands for a flow may take


class Meshed(NamedTuple):
    system: CompiledSystem
    ranges: StepRanges
    drift: Drift


@quietly
def compile_for(
    problem: Problem, roots: InitialSet, start: Any, options: FitOptions, limits: Limits
) -> tuple[CompiledSystem, str]:
    """The model, and any warning. `start` is the initial set as the user gave it."""
    searching = replace(limits, deadline=limits.deadline.share(options.search_share))
    reference = Reference.of(problem, roots, options.rtol, options.atol, searching)
    with limits.enforced(LAST_GRACE):
        identity = digest_of(problem.signature.states, start)
        fitting = _Fitting(reference, zonotopes_of(reference.search), options)
    cause = f"Its mesh is as fine as floats and the limit of {MOST_CELLS:,} cells allow."
    try:
        with limits.enforced():
            fitting.refine()
    except OutOfBudgetError as error:
        cause = f"The {error.cause} limit was reached; raise {error.cause}_limit."
    system, ranges, drift = fitting.best
    warning = _shortfall(reference, drift, cause)
    gap = reference.gap[:, : len(problem.states)]
    return replace(system, fit=Fit(identity, ranges, gap, not warning)), warning


class _Fitting:
    """`best` is a whole model from the start, so that a limit can end the refining at any point."""

    def __init__(
        self, reference: Reference, sets: Sequence[ZonotopeUnion], options: FitOptions
    ) -> None:
        self._reference, self._sets, self._options = reference, sets, options
        self._domain, self._compiler = _first_compiler(reference)
        self.best = self._first()

    def _measured(self, system: CompiledSystem) -> Meshed:
        step = CompiledStep.of_loop(system.loop)
        ranges = step_ranges(system, step, self._reference, self._sets)
        return Meshed(system, ranges, Drift.of(system, step, ranges, self._probes))

    def _meshing(self, error: float) -> MeshOptions:
        sizes = np.maximum(self._compiler.sizes, LEAST_SIZE)
        tol = error * sizes + 2 * self._compiler.band[: len(sizes)]
        return MeshOptions(tol, products=PRODUCTS, encoding=self._options.encoding)

    def _first(self) -> Meshed:
        """To one tolerance throughout. It shows the slopes and the curvature of each leaf."""
        for error in self._options.first_errors:
            try:
                system = self._compiler.compile(self._meshing(error))
            except ToleranceError as refusal:
                reason = str(refusal)
            else:
                self._error, self._probes = error, Probes.of(self._reference, system)
                return self._measured(system)
        raise ModelError(f"{reason} Narrow the initial set, or take fewer steps.")

    def refine(self) -> None:
        options = self._options
        if self._reference.problem.is_flow:
            self._refine_flow()
        aim, fineness, latest = options.aim, options.fineness, self.best
        for _ in range(options.rounds if latest.drift.zones else 0):
            meshing = self._meshing(max(options.rtol, self._error))
            meshing = replace(meshing, gradings=graded(latest.drift, aim, fineness))
            try:
                found = self._measured(self._compiler.compile(meshing))
            except ToleranceError:
                fineness /= 4
                continue
            worst, before, latest = found.drift.worst, latest.drift.worst, found
            if worst <= 1 or worst < self.best.drift.worst:
                self.best = found
            if worst <= 1 or 2 < 0.5 * before < worst:  # the second only at a limit
                return
            aim /= min(worst, 2.0)

    def _refine_flow(self) -> None:
        """With a finer formula for the step, if that one takes too much of the room."""
        if (share := self.best.drift.by_rows.max(initial=0.0) / self._options.flow_share) <= 1:
            return
        problem, earlier = self._reference.problem, (self._compiler, self._probes, self._error)
        band = self._compiler.band[: len(problem.states)]
        tol = np.where(band > 0, 2 * band / share, np.inf)
        with suppress(DomainError, ModelError):
            self._compiler = Compiler(problem, self._domain, PRODUCTS, tol)
            if (found := self._first()).drift.by_rows.max() < self.best.drift.by_rows.max():
                self.best = found
                return
        self._compiler, self._probes, self._error = earlier


def _first_compiler(reference: Reference) -> tuple[Any, Compiler]:
    """With the first domain in which the formulas are proven to be defined."""
    for domain in candidates(reference):
        try:
            return domain, Compiler(reference.problem, domain, PRODUCTS, None)
        except DomainError as error:
            reason = str(error)
    raise DomainError(f"No domain around the trajectories could be compiled. {reason}")


def _shortfall(reference: Reference, drift: Drift, cause: str) -> str:
    """Empty if the bounds are within the tolerance, and so is the drift."""
    if not len(drift.total):
        return reference.warning
    probe, probes = int(drift.total.argmax()), drift.probes
    holders = [f"the leaf {text}" for text in drift.leaves]
    shares = list(drift.by_leaf[:, probe])
    if drift.worst <= 1:
        if not (reference.warning and holders):
            return reference.warning
        return f"{reference.warning} Of the meshes, {holders[np.argmax(shares)]} adds most."
    is_flow = reference.problem.is_flow
    holders.append("the formula for the differential equation's step" if is_flow else "rounding")
    holder = int(np.argmax([*shares, drift.by_rows[probe]]))
    name, room = reference.problem.signature.states[probes.states[probe]], probes.room[probe]
    sentences = [
        f"The tolerance was not met: at step {probes.steps[probe]}, the model's errors may move "
        f"{name} by {drift.worst * room:.3g}, where {room:.3g} was asked for.",
        f"It is held open most by {holders[holder]}.",
        cause * (holder < len(shares)),
        "The model is sound. Loosen rtol or atol, take fewer steps, or narrow the initial set.",
        reference.warning,
    ]
    return " ".join(filter(None, sentences))
