"""`System.compile`: the law and the dynamics, each as a pipeline over the domain."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from symreach.algorithms.hybrid_zonotope.compiled_system import CompiledSystem
from symreach.algorithms.hybrid_zonotope.flows.discretising import check_band, discretised
from symreach.algorithms.hybrid_zonotope.graphs import between_values
from symreach.algorithms.hybrid_zonotope.leaves.ranges import BoxTest
from symreach.algorithms.hybrid_zonotope.options import MeshOptions
from symreach.algorithms.hybrid_zonotope.translate import (
    DEFAULT_SHARE,
    Compiled,
    Translator,
    propagate,
    with_advice,
)
from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import upper_bound
from symreach.common.arrays import Array, overlaps
from symreach.common.labels import entries_of
from symreach.common.ranges import name_of
from symreach.dynamics.compiled.pipeline import Pipeline, Stage
from symreach.errors import ModelError
from symreach.kernel.edges import without_margin
from symreach.model.declarations import read_ranges, within_assumptions
from symreach.model.expressions import Expr
from symreach.model.problem import Problem
from symreach.model.programs import law as law_program
from symreach.model.programs import open_loop
from symreach.model.regions import Region
from symreach.model.time import as_typed
from symreach.program.ranges import Range, boxes, hull_of, read_choices, read_range
from symreach.sets import HybridZonotope, as_set, box
from symreach.sets.ranges import as_ranges, is_described, labelled_ranges
from symreach.sets.unions import ZonotopeUnion

LEAST_MESH_SHARE = 0.1  # of a tolerance, where the band of a flow takes the rest


def _extent(
    domain: Any, states: HybridZonotope, names: tuple[str, ...]
) -> tuple[Interval, BoxTest | None]:
    """The box around the domain, and for any other shape a test for boxes that miss it."""
    if isinstance(domain, Mapping):
        sides = [read_choices(span, name) for name, span in domain.items()]
        return boxes(map(hull_of, sides))[0], between_values(sides)
    lower, upper = states.bounds()
    if not np.isfinite(lower).all():
        raise ModelError("The domain is empty or unbounded.")

    def misses(low: Array, high: Array) -> Array:
        low, high, pieces = low[: len(names)].T, high[: len(names)].T, states._structure
        if isinstance(pieces, ZonotopeUnion) and pieces.are_boxes:
            return ~np.isin(np.arange(len(low)), overlaps(low, high, pieces.lower, pieces.upper)[0])
        corners = zip(low, high, strict=True)
        return np.array([(states & box(a, b)).is_empty() for a, b in corners], dtype=bool)

    # The solver's margin must not push an edge such as h = 0 out of a root's domain.
    return Interval(*without_margin(lower, upper)), misses


def _taken(domain: Any, names: tuple[str, ...], symbols: list[Expr]) -> tuple[Any, dict[Expr, Any]]:
    """The domain without the ranges of these symbols, and those ranges."""
    if not (entries_of(domain) is not None or is_described(domain)):
        return domain, {}
    wanted, taken, rest = {s.name: s for s in symbols}, dict[Any, Any](), []
    for part in domain if isinstance(domain, list | tuple) and is_described(domain) else [domain]:
        if isinstance(part := labelled_ranges(part, (*names, *wanted)), Mapping):
            taken |= {wanted[name_of(k)]: v for k, v in part.items() if name_of(k) in wanted}
            if not (part := {k: v for k, v in part.items() if name_of(k) not in wanted}):
                continue
        rest.append(part)
    return rest[0] if len(rest) == 1 else rest or {}, taken


def narrowed(problem: Problem, given: dict[Any, Any]) -> Problem:
    """With other ranges or values for some inputs."""
    finite = {s: values for s, values in problem.finite.items() if s not in given}
    spans = read_ranges(given, finite)
    if limited := [u.name for u in problem.control if u in finite]:
        raise ModelError(
            f"{limited[0]} has a control law, so it takes a range, not a set of values."
        )
    problem = replace(problem, inputs=problem.inputs | spans, finite=finite)
    choices = {u: list(read_choices(value, u.name)) for u, value in given.items()}
    return within_assumptions(problem, choices, "the domain")


def _with_time_as_signal(problem: Problem, given: Any) -> tuple[Problem, int | None]:
    """With the time of the sample over its range, and the most steps whose times lie in that."""
    if problem.time is None or not problem.reads_time:
        return replace(problem, time=None), None
    name = problem.time.name
    if given is None:
        raise ModelError(
            f"The model reads the time {name}, so the domain needs its range: add {name}: (0, end)."
        )
    exact = read_range(given, name)
    # An end such as 0.3 is the decimal that was typed, as dt is.
    span = hull_of([exact, Range(as_typed(float(exact.low)), as_typed(float(exact.high)))])
    horizon = math.floor(span.high / problem.dt) + 1 if span.low <= 0 <= span.high else 0
    return replace(problem, disturbances=problem.disturbances | {problem.time: span}), horizon


def _with_values(pipeline: Pipeline, finite: dict[int, tuple[Fraction, ...]]) -> Pipeline:
    """With a stage that holds each of these inputs to its values: a cell of no width for each."""
    stages = []
    for i, values in finite.items():
        ends = np.array([Range(v, v).outer for v in values])[..., None]
        args, count = pipeline.with_inputs_shown([i]).showing([0]).outputs, len(values)
        stages.append(Stage(args, ends, np.zeros((count, 2, 0)), np.zeros((count, 0)), ("",), ()))
    return replace(pipeline, stages=(*stages, *pipeline.stages))


def _plainest(domain: Any, names: tuple[str, ...]) -> Any:
    """As ranges, if that is all that it says."""
    if not is_described(domain):
        return as_ranges(domain, names, "The domain")
    cases = Region.read(domain, names, "The domain").cases
    if len(cases) == 1 and not cases[0].atoms:
        return dict(zip(names, cases[0].ranges, strict=True))
    return domain


def _sides(problem: Problem, domain: Any, extent: Interval) -> dict[Expr, list[Range]]:
    if isinstance(domain, Mapping):
        return {x: list(read_choices(domain[x.name], x.name)) for x in problem.states}
    ends = zip(problem.states, extent.lo, extent.hi, strict=True)
    return {x: [Range(Fraction(low), Fraction(high))] for x, low, high in ends}


def _variables(
    problem: Problem, extent: Interval, misses: BoxTest | None, products: str
) -> tuple[Translator | None, Interval, list[int]]:
    """The law, the box of all variables, and the inputs whose law may leave their range."""
    others = boxes([*problem.uncertain.values(), *problem.signals.values()])[0]
    lower, upper = np.r_[extent.lo, others.lo], np.r_[extent.hi, others.hi]
    law, unsure, free = None, [], len(lower)
    if problem.control:
        law = Translator(law_program(problem), lower, upper, products, misses)
        for i, u in enumerate(problem.control, free):
            given = law.outputs.lo[i], law.outputs.hi[i]
            low, high = allowed.outer if (allowed := problem.inputs[u]) else given
            lower, upper = np.append(lower, low), np.append(upper, high)
            if given[0] < low or given[1] > high:
                unsure.append(i)
    return law, Interval(lower, upper), unsure


def _banded(compiled: Compiled, band: Array) -> Compiled:
    """With each output widened. Its edge is twice `band` from a true value, at the most."""
    if not band.any():
        return compiled
    rows = compiled.pipeline.outputs
    rows = replace(rows, error=upper_bound(rows.errors + band, 2))
    errors = upper_bound(compiled.errors + 2 * band, 2)
    return compiled._replace(pipeline=replace(compiled.pipeline, outputs=rows), errors=errors)


class Compiler:
    """Reads the domain and checks the formulas over it once, for any number of meshings.

    `tol` is for the formula that stands for a flow, which is within `band` of it.
    """

    def __init__(self, problem: Problem, domain: Any, products: str, tol: Array | None) -> None:
        self._given, time = problem, [] if problem.time is None else [problem.time]
        domain, ranges = _taken(domain, problem.signature.states, [*problem.inputs, *time])
        self.inputs = {symbol: span for symbol, span in ranges.items() if symbol not in time}
        times = ranges.get(time[0]) if time else None
        problem, self._horizon = _with_time_as_signal(narrowed(problem, self.inputs), times)
        names = problem.signature.states
        domain = _plainest(domain, names)
        self._states = as_set(domain, names, len(names), "The domain", strict=True)
        extent, misses = _extent(domain, self._states, names)
        self.sides = _sides(problem, domain, extent)
        problem = within_assumptions(problem, self.sides, "the domain")
        self._law, variables, self._unsure = _variables(problem, extent, misses, products)
        program, self.band = open_loop(problem), np.zeros(len(problem.augmented))
        if problem.is_flow:
            problem, program, self.band = discretised(problem, variables, misses, tol)
            self._law, variables, self._unsure = _variables(problem, extent, misses, products)
        self._problem, self._free = problem, len(variables.lo) - len(problem.control)
        self._dynamics = Translator(program, variables.lo, variables.hi, products, misses)

    @property
    def sizes(self) -> Array:
        """The width of each next state's range, or what stands in for it."""
        return self._dynamics.sizes[: len(self._problem.states)]

    def compile(self, options: MeshOptions) -> CompiledSystem:
        problem, n = self._problem, len(self._problem.states)
        tol = DEFAULT_SHARE * self._dynamics.sizes
        if options.tol is not None:
            tol[:n] = options.tol
        meshes = np.maximum(tol - 2 * self.band, LEAST_MESH_SHARE * tol)
        dynamics = _banded(self._dynamics.compile(replace(options, tol=meshes)), self.band)
        finite = {
            i: values
            for i, symbol in enumerate([*problem.augmented, *problem.signals])
            if len(values := problem.finite.get(symbol, ())) > 1
        }
        law = None
        if self._law:
            allowed = _law_tolerances(self._law, self._free, dynamics, tol)
            law = self._law.compile(replace(options, tol=allowed)).pipeline
            program = law_program(problem)
            laws = program.outputs[self._free :]
            read = program.inputs_behind({v for form in laws for v in form.terms})
            law = _with_values(law, {i: finite[i] for i in read if i in finite})
        return CompiledSystem(
            problem.signature,
            _with_values(dynamics.pipeline, finite),
            law,
            self._states._structure,
            dynamics.errors[:n],
            np.array(self._unsure, dtype=int),
            self._horizon,
        )

    def as_asked(self, options: MeshOptions) -> CompiledSystem:
        """A tolerance that cannot be met is refused, with one that can."""
        if options.tol is not None:
            check_band(self._given, self.band, options.tol)
        return with_advice(self.compile, options, len(self._problem.states))


def _law_tolerances(law: Translator, free: int, dynamics: Compiled, tol: Array) -> Array:
    """So that the laws' errors together move no next state by more than its tolerance."""
    allowed = 4 * DEFAULT_SHARE * law.sizes
    for _ in range(4):  # more than once, for an effect that grows like a root
        effect = propagate(dynamics.plan, dict(enumerate(allowed[free:].tolist(), free)), {})
        allowed = allowed / np.clip((effect / tol).max(), 1.0, 1e6)
    return allowed
