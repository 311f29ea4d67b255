"""What compiling gives: the dynamics and the law as pipelines, and their graphs Ψ̄, Θ and Φ̄."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from symreach.algorithms.hybrid_zonotope.successors.iteration import Iteration
from symreach.algorithms.hybrid_zonotope.successors.sets import Graph
from symreach.algorithms.hybrid_zonotope.successors.tightened import Fit
from symreach.common.arrays import Array
from symreach.dynamics.compiled.pipeline import Pipeline
from symreach.model.signature import Signature
from symreach.sets import Bounds, HybridZonotope, matrices
from symreach.sets.lazy import LazySet, Plain


@dataclass(frozen=True, eq=False)
class CompiledSystem:
    signature: Signature
    dynamics: Pipeline  # from every variable to the next states and parameters
    law: Pipeline | None  # from the variables that have no law to every variable
    domain: LazySet
    errors: Array
    unsure: Array  # the controlled inputs whose law may leave their range
    horizon: int | None = None  # the most steps whose times lie in the domain
    fit: Fit | None = None

    @cached_property
    def loop(self) -> Pipeline:
        """Theorem 2: Ψ̄ ∩ Θ, with each input that has a law substituted rather than constrained."""
        if self.law is None:
            return self.dynamics
        lower, upper = self.dynamics.lower[self.unsure], self.dynamics.upper[self.unsure]
        return self.law.limiting(self.unsure.tolist(), lower, upper).then(self.dynamics)

    @cached_property
    def fenced_loop(self) -> Pipeline:
        """For sets that are not checked: it drops what lies outside the domain's box, as Φ̄ does."""
        states, box = range(self.domain.dim), self.box(self.signature.states)
        fenced = self.loop.with_inputs_shown(states).limiting(states, *box)
        return replace(fenced, outputs=self.loop.outputs)

    def graph(
        self, pipeline: Pipeline, shown: tuple[str, ...], updated: tuple[str, ...]
    ) -> HybridZonotope:
        """Over the `shown` inputs of a pipeline, and then its first outputs."""
        inputs = self.signature.indices(shown).tolist()
        pipeline = pipeline.showing(range(len(updated))).with_inputs_shown(inputs)
        return self.image(pipeline, (*shown, *(f"{name}⁺" for name in updated)))

    def image(self, pipeline: Pipeline, names: tuple[str, ...]) -> HybridZonotope:
        """Of the domain."""
        iteration = Iteration(pipeline, np.arange(self.domain.dim), self.domain)
        return HybridZonotope._of(Graph(iteration), names)

    def box(self, names: tuple[str, ...]) -> Bounds:
        places = self.signature.indices(names)
        return Bounds(self.dynamics.lower[places], self.dynamics.upper[places])

    def box_set(self, names: tuple[str, ...]) -> HybridZonotope:
        return HybridZonotope._of(Plain(matrices.box(*self.box(names))), names)

    @cached_property
    def reachable_box(self) -> Bounds:
        """Around the domain and its successors: no other part of a target matters."""
        states = self.signature.states
        after = self.graph(self.loop, states, states).project(slice(len(states), None))._frame()
        before = self.box(states)
        return Bounds(np.minimum(before.lower, after.lower), np.maximum(before.upper, after.upper))

    def with_parameters(self, states: HybridZonotope) -> HybridZonotope:
        names = self.signature.parameters
        return states.product(self.box_set(names)) if names else states

    def without_parameters(self, augmented: LazySet) -> HybridZonotope:
        signature = self.signature
        return HybridZonotope._of(augmented, signature.augmented).project(signature.states)
