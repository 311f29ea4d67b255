"""A differential equation ẋ = A x + g, with programs for the Taylor coefficients of g in time.

Time is counted in steps. The inputs are the states that move, then values that are held over a
step, then disturbances that may change at any instant.
"""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from symreach.common.arrays import Array
from symreach.common.pickling import PickledByFields
from symreach.dynamics.map import Map
from symreach.kernel.evaluator import Evaluator
from symreach.kernel.exponential import PhiFunctions, phi_functions
from symreach.kernel.flow import input_zonotope
from symreach.program.affine import Affine, Rows
from symreach.program.program import Program
from symreach.program.schedule import Schedule
from symreach.program.series import ZERO, Series

SOON = 256  # sub-steps, over which a rate counts towards a state's scale: a stiff one is soon gone
RESCALE = 32  # sub-steps, after which the scales are found again
MOST_CACHED = 32  # batches of lengths whose responses are kept
CACHED_ENTRIES = 2_000_000
MOST_PARTS = 32  # of a sub-step, each with a factor for each disturbance
PARTS_PER_RADIAN = 50  # that the linear part turns, which keeps their loss near 1 %


@dataclass(frozen=True, eq=False)
class VectorField(PickledByFields):
    rates: Program
    disturbances: int
    whole: tuple[int, ...]  # the inputs that are whole numbers
    order: int = 6  # of Lagrange's term

    @property
    def dim(self) -> int:
        return len(self.rates.outputs)

    @cached_property
    def _linear(self) -> Array:
        rows = Rows.of(self.rates.outputs, self.rates.size)
        return np.asarray(rows.matrix[:, : len(self.rates.inputs)].toarray())

    @property
    def A(self) -> Array:
        return self._linear[:, : self.dim]

    @property
    def E(self) -> Array:
        """The part of g that is linear in the disturbances."""
        return self._linear[:, self._linear.shape[1] - self.disturbances :]

    def _expansion(self, order: int) -> tuple[Series, list[Affine]]:
        """The coefficients of g up to this order, with the disturbances held."""

        def of_input(variable: int, k: int) -> Affine:
            if variable >= self.dim:
                return ZERO
            return series.coefficient(series.outputs[variable], k - 1) * Fraction(1, k)

        series = Series(self.rates, 0, of_input)
        rest = [_without(rate, self.dim) for rate in series.outputs]
        return series, [series.coefficient(g, k) for k in range(order + 1) for g in rest]

    @cached_property
    def _cache(self) -> dict[Any, Any]:
        return {}

    def terms(self, count: int) -> Map:
        """To the states, then so many coefficients of g."""
        if ("terms", count) not in self._cache:
            series, forms = self._expansion(count - 1)
            program = series.finish([*map(Affine.variable, range(self.dim)), *forms])
            self._cache["terms", count] = Map(Schedule(program), discrete=self.whole)
        return self._cache["terms", count]

    @cached_property
    def swing(self) -> Array:
        """About the most that A makes of each state within a step; at its end that may be 0."""
        return np.asarray(np.max([np.abs(self.over(2.0**-k).mid[0]) for k in range(4)], axis=0))

    def within_a_step(self, states: Array, g: Array) -> Array:
        """About how large each state gets, or how wide, from the same of the states and of g.

        It gives a state that starts at 0 a scale in its own unit.
        """
        settled = self.swing @ states + self.over(1.0).absolute[1] @ g
        return np.maximum(states, np.fmin(settled, states + np.abs(self.A) @ states + g))

    def size_of(self, count: int) -> int:
        """Of the program for so many terms."""
        return self.terms(count).schedule.size

    @cached_property
    def _highest(self) -> tuple[Schedule, int, bool]:
        series, forms = self._expansion(self.order)
        states = map(Affine.variable, range(self.dim))
        program = series.finish([*states, *forms, *series.kinks, *series.jumps])
        return Schedule(program), len(series.kinks), series.is_rough

    @cached_property
    def all_terms(self) -> Map:
        """The same up to `order`; then the side of each kink, then of each jump."""
        return Map(self._highest[0], discrete=self.whole)

    @property
    def kinks(self) -> int:
        return self._highest[1]

    @property
    def is_rough(self) -> bool:
        return self._highest[2]

    @cached_property
    def slopes(self) -> Evaluator:
        """From the inputs and a move of each, to the move of the nodes' part of g."""
        count = len(self.rates.inputs)
        series = Series(self.rates, count, lambda variable, _: Affine.variable(count + variable))
        moves = [series.coefficient(_without(rate, count), 1) for rate in series.outputs]
        return Evaluator(Schedule(series.finish([*moves, *series.jumps])), set(self.whole))

    def phi_functions(self, lengths: Array) -> PhiFunctions:
        """A batch asks for the same lengths at every step, so the latest are kept."""
        recent, key = self._cache.setdefault("recent", {}), lengths.tobytes()
        found = recent.pop(key, None) or phi_functions(self.A, lengths, self.order)
        recent[key] = found
        if (
            len(recent) > MOST_CACHED
            or sum(own.mid.size for own in recent.values()) > CACHED_ENTRIES
        ):
            del recent[next(iter(recent))]
        return found

    def over(self, length: float) -> PhiFunctions:
        if length not in self._cache:
            self._cache[length] = phi_functions(self.A, np.array([length]), self.order).take(0)
        return self._cache[length]

    def disturbed(self, length: float) -> tuple[Array, Array]:
        """The `input_zonotope` of a sub-step."""
        if ("disturbed", length) not in self._cache:
            turns = (np.abs(np.linalg.eigvals(self.A)).max() + 0.2) * (self.A @ self.E).any()
            parts = int(
                2 ** np.ceil(np.log2(np.clip(PARTS_PER_RADIAN * turns * length, 1, MOST_PARTS)))
            )
            grid = phi_functions(self.A, np.arange(parts + 1) * (length / parts), 0)
            self._cache["disturbed", length] = input_zonotope(self.A, self.E, grid, length / parts)
        return self._cache["disturbed", length]


def _without(form: Affine, first: int) -> Affine:
    return Affine({v: weight for v, weight in form.terms.items() if v >= first}, form.constant)
