"""A whole domain that would do, for a model whose tube has left its own."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal
from typing import Any, NamedTuple

import numpy as np

from symreach.algorithms.fitting.domains import box_around, times_of
from symreach.algorithms.fitting.reference import Reference
from symreach.algorithms.hybrid_zonotope.compiled_system import CompiledSystem
from symreach.algorithms.hybrid_zonotope.compiling import Compiler, narrowed
from symreach.algorithms.hybrid_zonotope.options import MeshOptions
from symreach.algorithms.initial_set.roots import starting
from symreach.algorithms.limits import Limits
from symreach.common.budget import Deadline
from symreach.errors import DomainError, ModelError, SolverError
from symreach.model.expressions import Expr, variable
from symreach.model.problem import Problem
from symreach.program.ranges import Range, read_choices
from symreach.sets.lazy import Query

SECONDS = 20.0  # the most that an error waits for its advice
RTOL = 0.2  # of the search for the real trajectories
MARGINS = 0.1, 0.5, 2.0  # of the range of those, tried in turn

Check = Callable[[CompiledSystem, Query], object]  # raises a `DomainError` unless the tube stays in


class Advice(NamedTuple):
    text: str
    domain: dict[str, Any] | None = None


NO_ADVICE = Advice("System.compile_for finds a domain that will do, and System.reach needs none.")


@dataclass(frozen=True, eq=False)
class Adviser:
    """How a model was compiled. Each domain that it advises has passed the check that failed."""

    problem: Problem
    options: MeshOptions
    sides: dict[Expr, list[Range]]  # of the domain, if the user chose it
    inputs: dict[Expr, Any]  # the ranges that the domain gave to inputs

    def __call__(self, initial: Any, steps: int, check: Check, deadline: Deadline) -> Advice:
        limits = Limits(Deadline(min(deadline.remaining, SECONDS)), workers=1, progress=False)
        # A range that the domain gave to a law is kept, unless the law leaves it.
        free = {u: span for u, span in self.inputs.items() if u not in self.problem.control}
        for inputs in [self.inputs] + [free] * (len(free) < len(self.inputs)):
            try:
                with warnings.catch_warnings(action="ignore"):  # they are about trial domains
                    return replace(self, inputs=inputs)._advice(initial, steps, check, limits)
            except DomainError as error:
                reason = str(error)
            except (ModelError, SolverError):
                return NO_ADVICE
        return Advice(f"No domain will do, nor will System.compile_for. {reason}")

    def _advice(self, initial: Any, steps: int, check: Check, limits: Limits) -> Advice:
        """It raises a `DomainError` if a real trajectory breaks the model."""
        reference = self._reference(initial, steps - 1, limits)  # the last set may lie outside
        options, times = self.options, times_of(replace(self.problem, steps=steps))
        others = {u.name: span for u, span in self.inputs.items()} | times
        others = {name: _as_floats(span, name) for name, span in others.items()}
        with limits.enforced():
            for ranges in self._candidates(reference):
                with suppress(DomainError, ModelError):
                    domain = ranges | others
                    compiler = Compiler(self.problem, domain, options.products, options.tol)
                    check(compiler.as_asked(options), Query(limits.deadline))
                    return Advice(
                        f"This domain will do for all {steps} steps: {_text(domain)}. "
                        "System.compile_for finds one by itself, and System.reach needs none.",
                        domain,
                    )
        if limits.deadline.passed:
            return NO_ADVICE
        self._reference(initial, steps, limits)
        real = replace(self, sides={})._around(reference, 0.0, everywhere=False)
        return Advice(
            f"The real trajectories stay within {_text(real)}, but no domain around that passed. "
            "If the model's errors are the cause, take a smaller tol, or use System.compile_for."
        )

    def _reference(self, initial: Any, steps: int, limits: Limits) -> Reference:
        problem = replace(narrowed(self.problem, self.inputs), steps=steps)
        atol = np.full(len(problem.states), np.nan)
        with limits.enforced():
            problem, roots = starting(problem, initial)
        searching = replace(limits, deadline=limits.deadline.share(0.3))
        return Reference.of(problem, roots, RTOL, atol, searching)

    def _candidates(self, reference: Reference) -> Iterator[dict[str, Any]]:
        """Past a side that no trajectory crosses, a formula may be undefined."""
        tried = []
        for margin in (*MARGINS, 0.0):
            for everywhere in (True, False):
                if (ranges := self._around(reference, margin, everywhere)) not in tried:
                    tried.append(ranges)
                    yield ranges

    def _around(self, reference: Reference, margin: float, everywhere: bool) -> dict[str, Any]:
        """The present domain, widened `everywhere`; or where it is crossed, and not past 0."""
        names, found = self.problem.signature.states, dict[str, Any]()
        for name, real in box_around(reference, np.zeros(len(names))).items():
            sides = self.sides.get(variable(name), [])
            values = {float(side.low) for side in sides if side.low == side.high}
            is_listed = len(values) == len(sides)
            if isinstance(real, set) and is_listed:
                found[name] = real | {int(v) if v.is_integer() else v for v in values}
                continue
            low, high = min(real), max(real)
            room = margin * (high - low or abs(high) or 1.0)
            ends = _outwards(low - room, high + room)
            if not everywhere and ends[0] <= 0 < low:
                ends = _outwards(low / 2, low)[0], ends[1]
            if not everywhere and high < 0 <= ends[1]:
                ends = ends[0], _outwards(high, high / 2)[1]
            if sides:
                old = min(side.outer[0] for side in sides), max(side.outer[1] for side in sides)
                is_crossed = everywhere or low < old[0], everywhere or high > old[1]
                ends = (
                    min(old[0], ends[0]) if is_crossed[0] else old[0],
                    max(old[1], ends[1]) if is_crossed[1] else old[1],
                )
            found[name] = ends
        return found


def _outwards(low: float, high: float) -> tuple[float, float]:
    """To two digits of the width."""
    if low == high:
        return low, high
    unit = Decimal(10) ** (math.floor(math.log10(high - low)) - 1)
    first = (Decimal(low) / unit).to_integral_value(ROUND_FLOOR) * unit
    last = (Decimal(high) / unit).to_integral_value(ROUND_CEILING) * unit
    return float(first) + 0.0, float(last) + 0.0


def _as_floats(span: Any, name: str) -> set[float] | tuple[float, float]:
    sides = read_choices(span, name)
    if len(sides) > 1:
        return {float(side.low) for side in sides}
    return float(sides[0].low), float(sides[0].high)


def _text(domain: dict[str, Any]) -> str:
    """As it would be typed, with the symbols as keys."""
    return "{" + ", ".join(f"{name}: {span}" for name, span in domain.items()) + "}"
