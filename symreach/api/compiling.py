"""`System.compile`: the law and the dynamics, each as a pipeline over the domain."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from symreach.api.equations import Equations, boxes
from symreach.api.model import Model
from symreach.common.arrays import Array
from symreach.common.ranges import name_of
from symreach.compiler.analysis import BoxTest
from symreach.compiler.stage import Pipeline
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
from symreach.program.ranges import read_range
from symreach.sets import HybridZonotope, as_set, box


def _extent(
    domain: Any, states: HybridZonotope, names: tuple[str, ...]
) -> tuple[Interval, BoxTest | None]:
    """The box around the domain, and for any other shape a test for boxes that miss it."""
    if isinstance(domain, Mapping):
        given = {name_of(key): span for key, span in domain.items()}
        spans = [given[name] for name in names] if names[0] in given else given.values()
        return boxes(read_range(span, name) for span, name in zip(spans, names, strict=True))[
            0
        ], None
    lower, upper = states.bounds()
    if not np.isfinite(lower).all():
        raise ModelError("The domain is empty or unbounded.")

    def misses(low: Array, high: Array) -> Array:
        corners = zip(low[: len(names)].T, high[: len(names)].T, strict=True)
        return np.array([(states & box(a, b)).is_empty() for a, b in corners], dtype=bool)

    # The solver's margin must not push an edge such as h = 0 out of a root's domain.
    return Interval(*without_margin(lower, upper)), misses


def compile_model(equations: Equations, domain: Any, options: Options) -> Model:
    if isinstance(domain, Mapping):  # it may narrow the inputs too
        narrowed = {u: read_range(domain[u], name_of(u)) for u in equations.inputs if u in domain}
        equations = replace(equations, inputs=equations.inputs | narrowed)
        domain = {key: span for key, span in domain.items() if key not in narrowed}
    signature, n = equations.signature, len(equations.dynamics)
    states = as_set(domain, signature.states, n, "The domain")
    extent, misses = _extent(domain, states, signature.states)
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
    translator = Translator(equations.open_loop(), lower, upper, options.products, misses)

    def attempt(options: Options) -> tuple[Compiled, Pipeline | None]:
        tol = DEFAULT_SHARE * translator.sizes
        if options.tol is not None:
            tol[:n] = options.tol
        dynamics = translator.compile(replace(options, tol=tol))
        if not law:
            return dynamics, None
        law_options = replace(options, tol=_law_tolerances(law, free, dynamics, tol))
        return dynamics, law.compile(law_options).pipeline

    dynamics, pipeline = with_advice(attempt, options, n)
    return Model(
        signature,
        dynamics.pipeline,
        pipeline,
        states._structure,
        dynamics.errors[:n],
        np.array(unsure, dtype=int),
    )


def _law_tolerances(law: Translator, free: int, dynamics: Compiled, tol: Array) -> Array:
    """So that the laws' errors together move no next state by more than its tolerance."""
    allowed = 4 * DEFAULT_SHARE * law.sizes
    for _ in range(4):  # more than once, for an effect that grows like a root
        effect = propagate(dynamics.plan, dict(enumerate(allowed[free:].tolist(), free)), {})
        allowed = allowed / np.clip((effect / tol).max(), 1.0, 1e6)
    return allowed
