"""`System.compile`: the law and the dynamics, each as a pipeline over the domain."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from symreach.api.compiling_flows import discretised
from symreach.api.equations import Equations, boxes
from symreach.api.graphs import between_values
from symreach.api.model import Model
from symreach.api.reading import Description
from symreach.common.arrays import Array
from symreach.common.ranges import name_of
from symreach.compiler.analysis import BoxTest
from symreach.compiler.stage import Pipeline, Stage
from symreach.compiler.translate import (
    DEFAULT_SHARE,
    Compiled,
    Options,
    Translator,
    propagate,
    with_advice,
)
from symreach.errors import ModelError
from symreach.kernel.edges import without_margin
from symreach.kernel.interval import Interval
from symreach.kernel.rounding import upper_bound
from symreach.program.ranges import Range, hull_of, read_choices, read_range, read_values
from symreach.sets import HybridZonotope, as_set, box
from symreach.sets.hybrid_zonotope import is_described
from symreach.sets.ranges import corner_ranges, is_corners

LEAST_MESH_SHARE = 0.1  # of a tolerance, where the band of a flow takes the rest


def _extent(
    domain: Any, states: HybridZonotope, names: tuple[str, ...]
) -> tuple[Interval, BoxTest | None]:
    """The box around the domain, and for any other shape a test for boxes that miss it."""
    if isinstance(domain, Mapping):
        given = {name_of(key): span for key, span in domain.items()}
        spans = [given[name] for name in names] if names[0] in given else given.values()
        sides = [read_choices(span, name) for span, name in zip(spans, names, strict=True)]
        return boxes(map(hull_of, sides))[0], between_values(sides)
    lower, upper = states.bounds()
    if not np.isfinite(lower).all():
        raise ModelError("The domain is empty or unbounded.")

    def misses(low: Array, high: Array) -> Array:
        corners = zip(low[: len(names)].T, high[: len(names)].T, strict=True)
        return np.array([(states & box(a, b)).is_empty() for a, b in corners], dtype=bool)

    # The solver's margin must not push an edge such as h = 0 out of a root's domain.
    return Interval(*without_margin(lower, upper)), misses


def _taken(domain: Any, symbols: list[Any]) -> tuple[Any, dict[Any, Any]]:
    """The domain without the ranges of these symbols, and those ranges."""
    if not (isinstance(domain, Mapping) or is_described(domain)):
        return domain, {}
    wanted, taken, rest = {name_of(s): s for s in symbols}, dict[Any, Any](), []
    for part in domain if isinstance(domain, list | tuple) else [domain]:
        if isinstance(part, Mapping):
            taken |= {wanted[name_of(k)]: v for k, v in part.items() if name_of(k) in wanted}
            if not (part := {k: v for k, v in part.items() if name_of(k) not in wanted}):
                continue
        rest.append(part)
    return rest[0] if len(rest) == 1 else rest or {}, taken


def _narrowed(equations: Equations, given: dict[Any, Any]) -> Equations:
    """With other ranges or values for some inputs."""
    spans = {u: hull_of(read_choices(value, name_of(u))) for u, value in given.items()}
    finite = {s: values for s, values in equations.finite.items() if s not in given}
    finite |= {u: found for u, value in given.items() if (found := read_values(value, name_of(u)))}
    if limited := [name_of(u) for u in equations.control if u in finite]:
        raise ModelError(
            f"{limited[0]} has a control law, so it takes a range, not a set of values."
        )
    return replace(equations, inputs=equations.inputs | spans, finite=finite)


def _timeless(equations: Equations, given: Any) -> tuple[Equations, int | None]:
    """With time as a signal over its range, and the most steps whose times lie in that."""
    if not equations.reads_time:
        return replace(equations, time=None), None
    name = name_of(equations.time)
    if given is None:
        raise ModelError(
            f"The model reads the time {name}, so the domain needs its range: add {name}: (0, end)."
        )
    exact = read_range(given, name)
    # An end such as 0.3 is the decimal that was typed, as dt is.
    span = hull_of([exact, Range(*(Fraction(repr(float(end))) for end in exact))])
    horizon = math.floor(span.high / equations.dt) + 1 if span.low <= 0 <= span.high else 0
    return equations.with_time_as_signal(span), horizon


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
    if is_corners(domain):
        return corner_ranges(domain, names, len(names), "The domain")
    if is_described(domain):
        cases = Description.read(domain, names, "The domain").cases
        if len(cases) == 1 and not cases[0].atoms:
            return dict(zip(names, cases[0].ranges, strict=True))
    return domain


def _variables(
    equations: Equations, extent: Interval, misses: BoxTest | None, options: Options
) -> tuple[Translator | None, Interval, list[int]]:
    """The law, the box of all variables, and the inputs whose law may leave their range."""
    others = boxes([*equations.uncertain.values(), *equations.signals.values()])[0]
    lower, upper = np.r_[extent.lo, others.lo], np.r_[extent.hi, others.hi]
    law, unsure, free = None, [], len(lower)
    if equations.control:
        law = Translator(equations.law(), lower, upper, options.products, misses)
        for i, u in enumerate(equations.control, free):
            given = law.outputs.lo[i], law.outputs.hi[i]
            low, high = allowed.outer if (allowed := equations.inputs[u]) else given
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


def compile_model(equations: Equations, domain: Any, options: Options) -> Model:
    time = [] if equations.time is None else [equations.time]
    domain, ranges = _taken(domain, [*equations.inputs, *time])
    times, clock = ranges.pop(equations.time, None), equations.time
    equations, horizon = _timeless(_narrowed(equations, ranges), times)
    signature, n = equations.signature, len(equations.dynamics)
    domain = _plainest(domain, signature.states)
    states = as_set(domain, signature.states, n, "The domain")
    extent, misses = _extent(domain, states, signature.states)
    law, variables, unsure = _variables(equations, extent, misses, options)
    program, band = equations.open_loop(), np.zeros(len(equations.carried))
    if equations.rates:
        equations, program, band = discretised(equations, clock, variables, misses, options.tol)
        law, variables, unsure = _variables(equations, extent, misses, options)
    free = len(variables.lo) - len(equations.control)
    translator = Translator(program, variables.lo, variables.hi, options.products, misses)

    def attempt(options: Options) -> tuple[Compiled, Pipeline | None]:
        tol = DEFAULT_SHARE * translator.sizes
        if options.tol is not None:
            tol[:n] = options.tol
        meshes = np.maximum(tol - 2 * band, LEAST_MESH_SHARE * tol)
        dynamics = _banded(translator.compile(replace(options, tol=meshes)), band)
        if not law:
            return dynamics, None
        law_options = replace(options, tol=_law_tolerances(law, free, dynamics, tol))
        return dynamics, law.compile(law_options).pipeline

    dynamics, pipeline = with_advice(attempt, options, n)
    finite = {
        i: values
        for i, symbol in enumerate([*equations.carried, *equations.signals])
        if len(values := equations.finite.get(symbol, ())) > 1
    }
    if law and pipeline:
        program = equations.law()
        read = program.inputs_behind({v for form in program.outputs[free:] for v in form.terms})
        pipeline = _with_values(pipeline, {i: finite[i] for i in read if i in finite})
    return Model(
        equations.signature,
        _with_values(dynamics.pipeline, finite),
        pipeline,
        states._structure,
        dynamics.errors[:n],
        np.array(unsure, dtype=int),
        _horizon=horizon,
    )


def _law_tolerances(law: Translator, free: int, dynamics: Compiled, tol: Array) -> Array:
    """So that the laws' errors together move no next state by more than its tolerance."""
    allowed = 4 * DEFAULT_SHARE * law.sizes
    for _ in range(4):  # more than once, for an effect that grows like a root
        effect = propagate(dynamics.plan, dict(enumerate(allowed[free:].tolist(), free)), {})
        allowed = allowed / np.clip((effect / tol).max(), 1.0, 1e6)
    return allowed
