"""A differential equation ẋ = A x + g, with programs for the Taylor coefficients of g in time.

Time is counted in steps. The inputs are the states that move, then values that are held over a
step, then disturbances that may change at any instant. A sub-step of *level* k lasts 2^-k steps.
"""

from __future__ import annotations

import operator
import threading
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Annotated, Any, NamedTuple

import numpy as np

from symreach.arithmetic.scalars import greater, lesser
from symreach.common.arrays import Array
from symreach.common.pickling import PickledByFields
from symreach.dynamics.map import Map
from symreach.errors import ModelError
from symreach.jit import Record, routine, view
from symreach.jit.types import ArrayType, Indices, Matrices, Matrix, Vector
from symreach.kernel.evaluator import Evaluator
from symreach.kernel.exponential import MID, Phi, PhiFunctions, PowerSeries, phi_functions, put_phi
from symreach.kernel.flow import Linear, input_zonotope
from symreach.program.affine import Affine
from symreach.program.code import Code
from symreach.program.operations import Jump, Kinked, Within
from symreach.program.program import Node, Program
from symreach.program.schedule import Schedule
from symreach.program.series import ZERO, Series
from symreach.program.smoothing import smoothable, smoothed
from symreach.program.tables import Table

SOON = 256  # sub-steps, over which a rate counts towards a state's scale: a stiff one is soon gone
RESCALE = 32  # sub-steps, after which the scales are found again
LEVELS = 48
STIFF = 50  # time constants of a mode that decays, in one step
CACHED_ENTRIES = 4_000_000  # of the responses that are kept, but for the least few levels
MOST_PARTS = 32  # of a sub-step, each with a factor for each disturbance
MOST_SMOOTHED = 16  # kinks and tables: a network has too many to pay for their series
PARTS_PER_RADIAN = 50  # that the linear part turns, which keeps their loss near 1 %


class Responses(NamedTuple):
    """The φ-functions of some levels and of one other length, for one thread."""

    series: PowerSeries
    lengths: Vector  # of each entry; negative where it has only the `MID`
    entries: Annotated[Array, ArrayType(float, 5)]  # and one to spare


class FieldCode(NamedTuple):
    """A vector field, for compiled loops. Each code gives the states, then coefficients of g."""

    rates: Code  # the first
    series: Code  # all up to `order`; then the side of each kink, then of each jump
    stages: Indices  # of `series`, for 1, 2 and more coefficients, and last for all its outputs
    slopes: Code  # as in `VectorField`, if any input varies
    held: int  # the inputs before the disturbances
    order: int
    kinks: int
    is_rough: bool
    has_corners: bool  # kinks, tables, cases, or a function whose domain has an end
    linear: Phi  # A, as the `MID` and `ERROR` of one matrix
    E: Matrix
    gains: Matrices  # for `within_a_step`: the `swing`, and what a step makes of g
    responses: Responses


class SmoothedPlace(Record):
    """A kink or a table in the code of the rates."""

    stage: int
    node: int
    first_input: int  # of its polynomial, in the smoothed field


class SmoothedField(NamedTuple):
    """With polynomials in some places, as in `program.smoothing`; with none, the field itself."""

    code: FieldCode
    places: Annotated[Array, ArrayType(SmoothedPlace)]


class InputZonotopes(NamedTuple):
    """The `input_zonotope` of each of the first levels."""

    parts: Indices
    generators: Annotated[Array, ArrayType(float, 4)]
    boxes: Matrices


@dataclass(frozen=True, eq=False)
class VectorField(PickledByFields):
    rates: Program
    disturbances: int
    whole: tuple[int, ...]  # the inputs that are whole numbers
    order: int = 6  # of Lagrange's term
    coefficients: int = 0  # the last inputs, of a smoothed field

    @property
    def dim(self) -> int:
        return len(self.rates.outputs)

    @cached_property
    def _linear(self) -> Array:
        matrix = np.zeros((self.dim, self.rates.size))
        for row, form in zip(matrix, self.rates.outputs, strict=True):
            row[list(form.terms)] = form.floats[0]
        return matrix[:, : len(self.rates.inputs) - self.coefficients]

    @cached_property
    def A(self) -> Array:
        return self._linear[:, : self.dim].copy()

    @cached_property
    def E(self) -> Array:
        """The part of g that is linear in the disturbances."""
        return self._linear[:, self._linear.shape[1] - self.disturbances :].copy()

    def _expansion(self, order: int) -> tuple[Series, list[Affine]]:
        """The states, and the coefficients of g up to this order with the disturbances held."""

        def of_input(variable: int, k: int) -> Affine:
            if variable >= self.dim:
                return ZERO
            return series.coefficient(series.outputs[variable], k - 1) * Fraction(1, k)

        series = Series(self.rates, 0, of_input)
        rest = [_without(rate, self.dim) for rate in series.outputs]
        forms = [series.coefficient(g, k) for k in range(order + 1) for g in rest]
        return series, [*map(Affine.variable, range(self.dim)), *forms]

    @cached_property
    def plain(self) -> Map:
        """To the states, then g."""
        series, forms = self._expansion(0)
        return Map(Schedule(series.finish(forms)), discrete=self.whole)

    def at_points(self, inputs: Array) -> Array:
        """ẋ in floats, for columns of inputs; NaN where it is undefined."""
        found, n = self.plain.schedule.evaluate(inputs), self.dim
        return np.where(found.undefined < 0, self.A @ inputs[:n] + found.outputs[n:], np.nan)

    def slopes_at(self, inputs: Array) -> Array:
        """Its Jacobians there, shaped (columns, states, inputs)."""
        schedule, n, count = self.plain.schedule, self.dim, inputs.shape[1]
        directions, points = np.tile(np.eye(2 * n, n, -n), count), np.arange(count).repeat(n)
        slopes = schedule.gradient(schedule.evaluate(inputs), directions, points).T
        slopes = slopes.reshape(count, n, len(inputs))
        slopes[..., :n] += self.A
        return slopes

    def is_stiff_at(self, inputs: Array) -> bool:
        """At any of these columns."""
        slopes = self.slopes_at(inputs)[:, :, : self.dim]
        return bool(np.isfinite(slopes).all() and np.linalg.eigvals(slopes).real.min() < -STIFF)

    @cached_property
    def _highest(self) -> tuple[Evaluator, int, bool]:
        series, forms = self._expansion(self.order)
        program = series.finish([*forms, *series.kinks, *series.jumps])
        schedule = Schedule(program, range(2 * self.dim, len(forms) + 1, self.dim))
        return Evaluator(schedule, set(self.whole)), len(series.kinks), series.is_rough

    @cached_property
    def nodes_of_terms(self) -> list[int]:
        """The most of any `series`, for 1, 2 and more coefficients."""
        codes = self.code, self.smoothed.code
        counts = [own.series.stages["past_node"][own.stages - 1] for own in codes]
        return list(np.max(counts, axis=0).tolist())

    @cached_property
    def slopes(self) -> Evaluator:
        """From the inputs and a move of each, to the move of g less E's part; then jumps."""
        count, linear = len(self.rates.inputs), self._linear.shape[1]
        series = Series(self.rates, count, lambda variable, _: Affine.variable(count + variable))
        moves = [series.coefficient(_without(rate, linear), 1) for rate in series.outputs]
        return Evaluator(Schedule(series.finish([*moves, *series.jumps])), set(self.whole))

    @cached_property
    def has_gaps(self) -> bool:
        operations = (node.operation for node in self.rates.nodes)
        return any(isinstance(own, Within) and own.is_partial for own in operations)

    @cached_property
    def usual_room(self) -> Array:
        """That a piece has lately taken in `PathRecords`. It only saves allocating again."""
        return np.zeros(4, dtype=np.int64)

    @cached_property
    def _powers(self) -> PowerSeries:
        return PowerSeries.of(self.A, self.order)

    @cached_property
    def _cache(self) -> dict[Any, Any]:
        return {}

    def over(self, length: float) -> PhiFunctions:
        if length not in self._cache:
            found = phi_functions(self._powers, np.array([length]), self.order)
            self._cache[length] = found.take(0)
        return self._cache[length]

    @cached_property
    def swing(self) -> Array:
        """About the most that A makes of each state within a step; at its end that may be 0."""
        return np.asarray(np.max([np.abs(self.over(2.0**-k).mid[0]) for k in range(4)], axis=0))

    def within_a_step(self, states: Array, g: Array) -> Array:
        """As the routine of that name, for columns."""
        settled = self.swing @ states + self.over(1.0).absolute[1] @ g
        return np.maximum(states, np.fmin(settled, states + np.abs(self.A) @ states + g))

    @cached_property
    def of_thread(self) -> threading.local:
        return threading.local()

    @property
    def code(self) -> FieldCode:
        """This thread's own, since it keeps the responses that were asked for."""
        if not hasattr(self.of_thread, "code"):
            shape = 3, self.order + 2, self.dim, self.dim
            count = int(np.clip(CACHED_ENTRIES // np.prod(shape), 4, LEVELS)) + 1
            responses = Responses(
                self._powers, np.full(count, np.nan), np.empty((count + 1, *shape))
            )
            self.of_thread.code = FieldCode(
                **self._codes,
                held=self._linear.shape[1] - self.disturbances,
                order=self.order,
                has_corners=any(map(_has_corner, self.rates.nodes)),
                linear=np.array(Linear.rounded(self.A[None])),
                E=self.E,
                gains=np.array([self.swing, self.over(1.0).absolute[1]]),
                responses=responses,
            )
        return self.of_thread.code

    @cached_property
    def _codes(self) -> dict[str, Any]:
        """What of a `FieldCode` comes from the nodes."""
        (series, kinks, is_rough), rates = self._highest, self.plain.evaluator.code
        return {
            "rates": rates,
            "series": series.code,
            "stages": np.array(series.schedule.stages, dtype=np.int64),
            "slopes": self.slopes.code if self.disturbances or self.coefficients else rates,
            "kinks": kinks,
            "is_rough": is_rough,
        }

    @property
    def smoothed(self) -> SmoothedField:
        """This thread's own, with the responses of its `code`."""
        if not hasattr(self.of_thread, "smoothed"):
            codes, places = self._smoothing
            self.of_thread.smoothed = SmoothedField(self.code._replace(**codes), places)
        return self.of_thread.smoothed

    @cached_property
    def _smoothing(self) -> tuple[dict[str, Any], Array]:
        program = self.plain.schedule.program
        variables = smoothable(program, self.dim, self.disturbances)
        if 0 < len(variables) <= MOST_SMOOTHED and not self._codes["is_rough"]:
            # A cubic's series is deeper than a kink's, and has higher powers of the weights.
            with suppress(ModelError, RecursionError):
                return self._smoothed_at(variables)
        return {}, SmoothedPlace.empty(0)

    def _smoothed_at(self, variables: list[int]) -> tuple[dict[str, Any], Array]:
        program, code = self.plain.schedule.program, self.plain.evaluator.code
        linear = (rate - _without(rate, self.dim) for rate in self.rates.outputs)
        outputs = tuple(map(operator.add, linear, program.outputs[self.dim :]))
        rates, first_inputs = smoothed(replace(program, outputs=outputs), variables)
        field = replace(self, rates=rates, coefficients=len(rates.inputs) - len(program.inputs))
        nodes = np.flatnonzero(np.isin(code.nodes["variable"], variables))
        places = SmoothedPlace.array(
            len(nodes),
            stage=code.stages["past_node"].searchsorted(nodes, "right"),
            node=nodes,
            first_input=[first_inputs[v] for v in code.nodes["variable"][nodes].tolist()],
        )
        return field._codes, places

    def disturbed(self, levels: int = 0) -> InputZonotopes:
        """Of at least so many levels."""
        known = self._cache.get("disturbed")
        if known is None or len(known.parts) < levels:
            count = LEVELS if not self.disturbances else min(LEVELS, levels + 3)
            generators = np.zeros((count, MOST_PARTS, *self.E.shape))
            parts, boxes = np.zeros(count, dtype=np.int64), np.zeros((count, *self.E.shape))
            for level in range(count if self.disturbances else 0):
                own, boxes[level] = self._input_zonotope(2.0**-level)
                parts[level], generators[level, : len(own)] = len(own), own
            known = self._cache["disturbed"] = InputZonotopes(parts, generators, boxes)
        return known

    @cached_property
    def _turns(self) -> float:
        """Radians in a step, or 0 if the disturbances drive nothing that A moves."""
        return (np.abs(np.linalg.eigvals(self.A)).max() + 0.2) * (self.A @ self.E).any()

    def _input_zonotope(self, length: float) -> tuple[Array, Array]:
        wanted = np.clip(PARTS_PER_RADIAN * self._turns * length, 1, MOST_PARTS)
        parts = int(2 ** np.ceil(np.log2(wanted)))
        grid = phi_functions(self._powers, np.arange(parts + 1) * (length / parts), 0)
        return input_zonotope(self.A, self.E, grid, length / parts)


def _has_corner(node: Node) -> bool:
    operation = node.operation
    has_end = np.isfinite([operation.domain.low, operation.domain.high]).any()
    return isinstance(operation, Kinked | Table | Jump) or bool(has_end)


def _without(form: Affine, first: int) -> Affine:
    return Affine({v: weight for v, weight in form.terms.items() if v >= first}, form.constant)


@routine
def length_of(level: int) -> float:
    return 1 / (1 << level)


@routine
def is_aligned(done: float, level: int, parts: int) -> bool:
    """What a proof needs of a chosen sub-step: that it lies within one of the disturbances' parts,
    and that its ends have so few bits that sums of them are exact."""
    return 0 <= level < LEVELS and length_of(level) * parts <= 1 and not done % length_of(level)


@view
def phi_of_level(responses: Responses, level: int) -> Array:
    """It holds until that of another level is asked for."""
    place = level % (len(responses.lengths) - 1)
    return responses.entries[_filled(responses, place, length_of(level), True)]


@view
def phi_of_length(responses: Responses, length: float, proves: bool) -> Array:
    """It holds until that of another length is asked for."""
    return responses.entries[_filled(responses, len(responses.lengths) - 1, length, proves)]


@routine
def _filled(responses: Responses, place: int, length: float, proves: bool) -> int:
    key = length if proves else -1 - length
    if responses.lengths[place] != key:
        spare = responses.entries[len(responses.lengths)]
        put_phi(responses.series, length, proves, responses.entries[place], spare)
        responses.lengths[place] = key
    return place


@routine
def within_a_step(gains: Array, linear: Array, i: int, states: Array, g: Array) -> float:
    """About how large a state gets, or how wide, from the same of the states and of g.

    It gives a state that starts at 0 a scale in its own unit.
    """
    settled, straight = 0.0, states[i] + g[i]
    for j in range(gains.shape[1]):
        settled += gains[0, i, j] * states[j] + gains[1, i, j] * g[j]
        straight += abs(linear[MID, 0, i, j]) * states[j]
    return greater(states[i], lesser(settled, straight))
